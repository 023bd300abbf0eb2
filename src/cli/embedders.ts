import { type CollectionInfo, type Embedder, hashEmbedder, RagError } from '../index.js';
import { type Args, UsageError } from './command.js';
import { defaultLocalModel, loadShowingDownload, multilingualModel } from './local-model.js';
import { note, withCause } from './output.js';
import { chooseRoute, modelOf, type Recorded, recordOf } from './servers.js';

/**
 * The flag's embedder, else the collection's newest, else OpenAI if there is a key, else the hash embedder. Work that
 * `canDoWithout` the model, such as a search by keyword, goes on if a recorded one cannot be loaded.
 */
export async function chooseEmbedder(
  args: Args,
  collection: CollectionInfo | undefined,
  embeds: boolean,
  canDoWithout = args.text('mode') === 'keyword' || args.has('dry-run'),
): Promise<CommandEmbedder | undefined> {
  const recorded = collection?.embedders.findLast(({ state }) => state === 'ready');
  const unrecorded = collection ? 'none' : process.env.OPENAI_API_KEY ? 'openai' : 'hash';
  const name = args.text('embedder') ?? recorded?.id ?? unrecorded;
  const dimensions = args.number('dimensions') ?? recordedDimensions(name, collection?.embedders ?? []);
  const embedder = await createEmbedder(args, name, dimensions, collection?.embedders ?? []).catch((error: unknown) => {
    if (name !== recorded?.id || !canDoWithout || !isLoadFailure(error)) throw error;
    return { id: name, dimensions: dimensions!, embed: () => Promise.reject(error) };
  });
  if (!embedder && name !== 'none') {
    if (args.has('embedder')) throw new UsageError(`Unknown embedder ${JSON.stringify(name)}. See --help.`);
    return unavailable(name, dimensions!);
  }
  if (embeds) note(`Embedder: ${describe(embedder)}`);
  return embedder;
}

const isLoadFailure = (error: unknown): error is RagError =>
  error instanceof RagError && ['DEPENDENCY_MISSING', 'PROVIDER_FAILED'].includes(error.code);

/** For a collection that is about to be made. Without a key, the default local model comes before the hash embedder. */
export async function chooseFirstEmbedder(args: Args, embeds: boolean): Promise<CommandEmbedder | undefined> {
  // The local model's dimensions cannot be chosen.
  if (args.has('embedder') || args.has('dimensions') || process.env.OPENAI_API_KEY)
    return chooseEmbedder(args, undefined, embeds);
  try {
    const embedder = await requireEmbedder(args, 'local', undefined, []);
    if ((args.number('max-tokens') ?? 0) > embedder.maxInputTokens!) {
      note(
        `Warning: ${embedder.id} is not used, because it needs a --max-tokens of ${embedder.maxInputTokens} or less.`,
      );
      return chooseEmbedder(args, undefined, embeds);
    }
    if (embeds)
      note(
        `Embedder: ${describe(embedder)} It is for English. For other languages, use --embedder '${multilingualModel}'.`,
      );
    return embedder;
  } catch (error) {
    if (!isLoadFailure(error)) throw error;
    // If the package is merely absent, the line about the hash embedder says how to get it.
    if (!error.message.startsWith('Local models need')) note(`Warning: ${withCause(error)}`);
    return chooseEmbedder(args, undefined, embeds);
  }
}

/** The size recorded for this id, or else for its model with other options. */
export const recordedDimensions = (name: string, recorded: Recorded): number | undefined =>
  (recorded.findLast(({ id }) => id === name) ?? recorded.findLast(({ id }) => id.startsWith(`${name}?`)))?.dimensions;

/** For work on one recorded space: the recipe that has exactly this id. */
export const exactly = (id: string, embedder: Embedder): Embedder =>
  embedder.previous?.id === id ? embedder.previous : { ...embedder, previous: undefined };

/** An embedder that may not be sent text has a `refusal`, and rejects with it. Work that embeds nothing can still use it. */
export type CommandEmbedder = Embedder & { refusal?: RagError };

export async function createEmbedder(
  args: Args,
  name: string,
  dimensions: number | undefined,
  recorded: Recorded,
): Promise<CommandEmbedder | undefined> {
  if (name === 'local') return createEmbedder(args, defaultLocalModel, dimensions, recorded);
  // A recorded id has its options after the model's name.
  const [, provider, model, query] = /^([^:]*)(?::([^?]+)(?:\?(.*))?)?$/s.exec(name) ?? [];
  if (name === 'hash' || name === 'hash:v1') return hashEmbedder({ dimensions });
  const recipe = {
    ...Object.fromEntries(new URLSearchParams(query)),
    ...(args.has('query-prefix') && { queryPrefix: args.text('query-prefix') }),
    ...(args.has('document-prefix') && { documentPrefix: args.text('document-prefix') }),
  };
  if (provider === 'openai') {
    const { openaiEmbedder } = await import('../providers/openai.js');
    // An id comes from the database, so it may set the prefixes and nothing else, such as a server.
    const { queryPrefix, documentPrefix } = recipe;
    const options = { queryPrefix, documentPrefix, dimensions, maxInputTokens: args.number('max-input-tokens') };
    const usual = openaiEmbedder(model, options);
    const { baseURL, refusal } = await chooseRoute(args, 'base-url', findRecord(recorded, usual));
    if (!refusal) return openaiEmbedder(model, { ...options, baseURL });
    return { ...refusing(usual, refusal), refusal };
  }
  if (provider !== 'local' || !model) return undefined;
  const { transformersEmbedder } = await import('../providers/transformers.js');
  const maxInputTokens = args.number('max-input-tokens');
  return loadShowingDownload(transformersEmbedder, model, { ...recipe, maxInputTokens }, args.signal);
}

function findRecord(recorded: Recorded, { id, dimensions, previous }: Embedder): ReturnType<typeof recordOf> {
  const has = (wanted: string): boolean => recorded.some((one) => one.id === wanted && one.dimensions === dimensions);
  return recordOf(recorded, previous && !has(id) && has(previous.id) ? previous.id : id, dimensions);
}

const refusing = (embedder: Embedder, refusal: RagError): Embedder => ({
  ...embedder,
  server: undefined,
  embed: () => Promise.reject(refusal),
  previous: embedder.previous && refusing(embedder.previous, refusal),
});

export async function requireEmbedder(
  args: Args,
  name: string,
  dimensions: number | undefined,
  recorded: Recorded,
): Promise<Embedder> {
  const embedder = await createEmbedder(args, name, dimensions, recorded);
  if (embedder?.refusal) throw embedder.refusal;
  if (!embedder)
    throw new UsageError(`The command cannot run the embedder ${JSON.stringify(name)}. It has openai, local and hash.`);
  return embedder;
}

/** A collection that records no server may have been embedded elsewhere than at OpenAI, under the same model's name. */
export function unlessServerUnknown(args: Args, embedder: Embedder, collection: CollectionInfo | undefined): Embedder {
  const isKnown = args.has('base-url') || findRecord(collection?.embedders ?? [], embedder).server;
  const without = ({ id, dimensions, previous }: Embedder): Embedder => ({
    ...unavailable(id, dimensions),
    previous: previous && without(previous),
  });
  return isKnown || !modelOf(embedder.id) ? embedder : without(embedder);
}

// An app's own embedder cannot be rebuilt here, but work that embeds nothing needs only its name.
function unavailable(id: string, dimensions: number): Embedder {
  const message = `This collection is embedded with ${id}, which the command cannot run. Search it with --mode keyword.`;
  return { id, dimensions, embed: () => Promise.reject(new RagError('EMBEDDER_REQUIRED', message)) };
}

function describe(embedder: Embedder | undefined): string {
  if (!embedder) return 'none; searches go by keyword.';
  if (!embedder.id.startsWith('hash:'))
    return `${embedder.id}, ${embedder.dimensions} dimensions${embedder.server ? `, at ${embedder.server}` : ''}.`;
  return 'hashEmbedder, which matches spelling, not meaning. To search by meaning, run `ONNXRUNTIME_NODE_INSTALL=skip npm install @huggingface/transformers` or set OPENAI_API_KEY. If the collection exists, also run `pg-rag reembed --to openai`, or `pg-rag reconfigure --max-tokens 368` and then `pg-rag reembed --to local`, with the same --collection.';
}

import { type CollectionInfo, type Embedder, hashEmbedder, RagError } from '../index.js';
import { type Args, UsageError } from './command.js';
import { note } from './output.js';

/** The flag's embedder, else the collection's newest, else OpenAI if there is a key, else the hash embedder. */
export async function chooseEmbedder(
  args: Args,
  collection: CollectionInfo | undefined,
  embeds: boolean,
): Promise<Embedder | undefined> {
  const recorded = collection?.embedders.findLast(({ state }) => state === 'ready');
  const unrecorded = collection ? 'none' : process.env.OPENAI_API_KEY ? 'openai' : 'hash';
  const name = args.text('embedder') ?? recorded?.id ?? unrecorded;
  const dimensions = args.number('dimensions') ?? collection?.embedders.findLast(({ id }) => id === name)?.dimensions;
  const embedder = await createEmbedder(name, dimensions);
  if (!embedder && name !== 'none') {
    if (args.has('embedder')) throw new UsageError(`Unknown embedder ${JSON.stringify(name)}. See --help.`);
    return unavailable(name, dimensions!);
  }
  if (embeds) note(`Embedder: ${describe(embedder)}`);
  return embedder;
}

export async function createEmbedder(name: string, dimensions: number | undefined): Promise<Embedder | undefined> {
  const [, provider, model] = /^([^:]*)(?::(.+))?$/s.exec(name) ?? [];
  if (name === 'hash' || name === 'hash:v1') return hashEmbedder({ dimensions });
  if (provider === 'openai') return (await import('../providers/openai.js')).openaiEmbedder(model, { dimensions });
  if (provider !== 'local' || !model) return undefined;
  // A recorded id has its options after the model's name.
  const [path, options] = model.split('?');
  const { transformersEmbedder } = await import('../providers/transformers.js');
  return transformersEmbedder(path!, Object.fromEntries(new URLSearchParams(options)));
}

export async function requireEmbedder(name: string, dimensions: number | undefined): Promise<Embedder> {
  const embedder = await createEmbedder(name, dimensions);
  if (!embedder)
    throw new UsageError(`The command cannot run the embedder ${JSON.stringify(name)}. It has openai, local and hash.`);
  return embedder;
}

// An app's own embedder cannot be rebuilt here, but work that embeds nothing needs only its name.
function unavailable(id: string, dimensions: number): Embedder {
  const message = `This collection is embedded with ${id}, which the command cannot run. Search it with --mode keyword.`;
  return { id, dimensions, embed: () => Promise.reject(new RagError('EMBEDDER_REQUIRED', message)) };
}

function describe(embedder: Embedder | undefined): string {
  if (!embedder) return 'none; searches go by keyword.';
  if (!embedder.id.startsWith('hash:')) return `${embedder.id}, ${embedder.dimensions} dimensions.`;
  return 'hashEmbedder, which matches spelling, not meaning. To use OpenAI, set OPENAI_API_KEY; for a collection that exists, then run `pg-rag reembed --to openai`.';
}

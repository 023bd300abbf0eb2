import { existsSync } from 'node:fs';
import {
  type Collection,
  type CollectionInfo,
  type CollectionOptions,
  createRag,
  type Rag,
  RagError,
} from '../index.js';
import type { Args, Flag } from './command.js';
import { openEmbedded } from './embedded.js';
import { type CommandEmbedder, chooseEmbedder, chooseFirstEmbedder, unlessServerUnknown } from './embedders.js';
import { note } from './output.js';
import { type Recorded, serverFlags } from './servers.js';

export const databaseFlags: Record<string, Flag> = {
  'database-url': { value: 'url', help: 'Postgres to use (default: DATABASE_URL, else the embedded database)' },
  'data-dir': { value: 'folder', help: 'where the embedded database is kept (default: .pg-rag)' },
  json: { help: 'print the result as JSON' },
};

export const namedFlags: Record<string, Flag> = {
  collection: { value: 'name', help: 'the collection (default: default)' },
  ...databaseFlags,
};

export const collectionFlags: Record<string, Flag> = {
  embedder: {
    value: 'name',
    help: 'openai[:model], local[:model], hash (matches spelling, not meaning) or none (default: the recorded one)',
  },
  dimensions: { value: 'n', help: "the length of the embedder's vectors" },
  'query-prefix': { value: 'text', help: 'for a new embedder: what its model wants before a query' },
  'document-prefix': { value: 'text', help: 'for a new embedder: what its model wants before a document' },
  'max-input-tokens': {
    value: 'n',
    help: "the longest text that the model reads (default: 8192, or a local model's own limit)",
  },
  ...serverFlags,
  ...namedFlags,
};

export const namespaceFlags: Record<string, Flag> = {
  namespace: { value: 'tenant', help: 'the namespace' },
  ...collectionFlags,
};

export interface Connection {
  rag: Rag;
  isEmbedded: boolean;
  close(): Promise<void>;
}

/** Undefined for the embedded database. */
export const serverUrl = (args: Args): string | undefined =>
  args.text('database-url') ?? (args.has('data-dir') ? undefined : process.env.DATABASE_URL);

/** Opens the database. The embedded one is migrated, and made only if `creates`. */
export async function connect(args: Args, use: Use): Promise<Connection> {
  const { creates = false, queries = 0 } = use;
  const url = serverUrl(args);
  const folder = args.text('data-dir') ?? '.pg-rag';
  if (!url && !creates && !existsSync(folder)) {
    throw new RagError(
      'NOT_FOUND',
      `DATABASE_URL is not set, and there is no embedded database in ${folder}. Run \`pg-rag ingest\` first.`,
    );
  }
  // A dry run must not leave a new folder behind.
  const place = args.has('dry-run') && !existsSync(folder) ? undefined : folder;
  const embedded = url ? undefined : await openEmbedded(place, args.signal, use.waits ?? true);
  const rag = createRag({
    db: embedded ?? url!,
    directDb: (!embedded && !args.has('database-url') && process.env.DIRECT_DATABASE_URL) || undefined,
    embeddingCache: { maxEntries: queries },
    onEvent(event) {
      if (event.type === 'warning') note(`Warning: ${event.message}`);
      if (event.type === 'embed') use.onEmbedded?.(event);
    },
  });
  const close = async (): Promise<void> => {
    await rag.close();
    await embedded?.close();
  };
  try {
    if (embedded) {
      if (!use.isQuiet) note(`Database: embedded, in ${folder}. Set DATABASE_URL to use a server.`);
      // The doctor must get to repair that fault, and any other work meets it again.
      await rag.migrate().catch((error: RagError) => {
        if (error.code !== 'VECTORS_LOST') throw error;
      });
    }
    return { rag, isEmbedded: embedded !== undefined, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** Opens the database for the length of `work`. */
export async function withRag<T>(args: Args, use: Use, work: (rag: Rag) => Promise<T>): Promise<T> {
  const { rag, close } = await connect(args, use);
  try {
    return await work(rag);
  } finally {
    await close();
  }
}

interface Use {
  /** Whether a missing database or collection may be made. */
  creates?: boolean;
  /** Whether to say which embedder is used. */
  embeds?: boolean;
  /** For work that can do without the embedder: it is not used unless its server is recorded or named. */
  needsKnownServer?: boolean;
  defaultName?: string | undefined;
  /** How many queries will be asked more than once. */
  queries?: number;
  /** Whether to wait for an embedded database that another process has open. Default true. */
  waits?: boolean;
  /** Leaves out the line that says which database is used. */
  isQuiet?: boolean;
  /** Hears of each finished call to the embedder. */
  onEmbedded?: (call: { tokens: number; durationMs: number }) => void;
}

/** The name that the flags give, and that collection, which must be there unless it may be made. */
async function lookUp(
  args: Args,
  rag: Rag,
  { creates, defaultName = 'default' }: Use,
): Promise<{ name: string; recorded: CollectionInfo | undefined }> {
  const [name, all] = [args.text('collection') ?? defaultName, await rag.collections()];
  const recorded = all.find((collection) => collection.name === name);
  if (recorded || creates) return { name, recorded };
  const others =
    all.length > 0 ? `There is ${all.map((other) => other.name).join(', ')}.` : 'Run `pg-rag ingest` first.';
  throw new RagError('NOT_FOUND', `There is no collection ${JSON.stringify(name)}. ${others}`);
}

export async function findCollection(args: Args, rag: Rag): Promise<CollectionInfo> {
  return (await lookUp(args, rag, {})).recorded!;
}

/** Opens the collection and namespace that the flags name, with the recorded embedder unless they name another. */
export function withCollection<T>(
  args: Args,
  use: Use,
  work: (docs: Collection, embedder: CommandEmbedder | undefined, recorded: Recorded) => Promise<T>,
): Promise<T> {
  return withRag(args, use, async (rag) => {
    const { name, recorded } = await lookUp(args, rag, use);
    const { embeds = true } = use;
    const chosen = await (recorded
      ? chooseEmbedder(args, recorded, embeds, use.needsKnownServer)
      : chooseFirstEmbedder(args, embeds));
    const embedder = use.needsKnownServer && chosen ? unlessServerUnknown(args, chosen, recorded) : chosen;
    const docs = rag.collection(name, { embedder, ...settings(args) });
    return work(inNamespace(args, docs), embedder, recorded?.embedders ?? []);
  });
}

export const settingFlags: Record<string, Flag> = {
  language: { value: 'name', help: 'for a new collection: a Postgres text-search configuration (default: english)' },
  'max-tokens': {
    value: 'n',
    help: 'for a new collection: the size of chunks (default: 512, or less for a small model)',
  },
  'overlap-tokens': { value: 'n', help: 'for a new collection: their overlap (default: 50)' },
};

export const settings = (args: Args): CollectionOptions => ({
  language: args.text('language'),
  chunking: { maxTokens: args.number('max-tokens'), overlapTokens: args.number('overlap-tokens') },
});

export const inNamespace = (args: Args, docs: Collection): Collection =>
  args.has('namespace') ? docs.namespace(args.text('namespace')!) : docs;

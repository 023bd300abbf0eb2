import { checkOptions, is } from './check.js';
import { type ChunkingOptions, chunkingChecks, resolveChunking } from './chunk/chunk.js';
import { Collection, checkName } from './collection.js';
import { Catalog } from './db/catalog.js';
import { detectDatabase } from './db/drivers/detect.js';
import type { Metadata } from './db/filter-types.js';
import { migrate } from './db/migrate.js';
import type { Metric } from './db/pgvector.js';
import { type Database, defaultNamespace } from './db/scope.js';
import { checkEmbedder } from './embed/validate.js';
import { RagError } from './errors.js';
import { createEmitter, type RagEvent } from './events.js';
import { dropIndexesOf } from './indexes/leftovers.js';
import { type CollectionInfo, dropCollection, listCollections } from './ingest/collections.js';
import type { Embedder } from './models.js';

/** Options of `createRag`. */
export interface RagOptions {
  /** A connection string, a `pg` Pool, a Drizzle Postgres database or PGlite. */
  db: string | object;
  /** Hears of timings, token counts and warnings. */
  onEvent?: (event: RagEvent) => void;
}

/** The first write records these. Later handles may leave them out, and get an error if they disagree. */
export interface CollectionOptions {
  /** Without one, the handle is keyword-only. */
  embedder?: Embedder;
  /** A Postgres text-search configuration. Default `english`. */
  language?: string;
  /** Default `cosine`. */
  metric?: Metric;
  chunking?: ChunkingOptions;
  /** Keeps this handle's questions and hits in Postgres, for `queryLog`. It is not recorded. */
  queryLog?: boolean;
}

/** pg-rag on one database. Get one from `createRag()`. */
export class Rag {
  readonly #database: Database;

  /** @internal */
  constructor(options: RagOptions) {
    checkOptions('createRag', options, { db: { accepts: () => true, expected: 'a database' }, onEvent: is.function });
    this.#database = { ...detectDatabase(options.db), catalog: new Catalog(), emit: createEmitter(options.onEvent) };
  }

  /** Applies the pending migrations, and tells how many. Any number of processes may call it at once. */
  async migrate(): Promise<{ applied: number }> {
    return { applied: await migrate(this.#database.driver) };
  }

  /** A handle on a collection, which its first write creates. No I/O. */
  collection<Meta = Metadata>(name: string, options: CollectionOptions = {}): Collection<Meta> {
    checkName('A collection name', name);
    checkOptions('collection', options, {
      embedder: is.object,
      language: is.string,
      metric: is.oneOf('cosine', 'dot', 'l2'),
      chunking: is.object,
      queryLog: is.boolean,
    });
    const { embedder, language, metric, chunking = {} } = options;
    if (embedder) checkEmbedder('embedder', embedder);
    checkOptions('chunking', chunking, chunkingChecks);
    const inputLimit = embedder?.maxInputTokens ?? Number.POSITIVE_INFINITY;
    if ((chunking.maxTokens ?? 0) > inputLimit) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `maxTokens is ${chunking.maxTokens}, but ${embedder!.id} reads at most ${inputLimit}.`,
      );
    }
    // By default, a fifth of a small model's input is left for the title and headings.
    const defaultMaxTokens = Math.min(512, Math.floor(inputLimit * 0.8));
    return new Collection({
      ...this.#database,
      name,
      namespace: defaultNamespace,
      embedder,
      asked: { language, metric, ...chunking },
      initial: {
        language: language ?? 'english',
        metric: metric ?? 'cosine',
        chunking: resolveChunking(chunking, defaultMaxTokens),
      },
      joined: false,
      logsQueries: options.queryLog ?? false,
    });
  }

  /** Every collection, by name. */
  async collections(): Promise<CollectionInfo[]> {
    return listCollections(this.#database);
  }

  /** Deletes a collection with all its namespaces and indexes. False if there was none. */
  async dropCollection(name: string): Promise<boolean> {
    checkName('A collection name', name);
    const dropped = await dropCollection(this.#database, name);
    if (dropped) await dropIndexesOf(this.#database, name, dropped.spaces);
    return dropped !== undefined;
  }

  /** Ends the pool that pg-rag opened for a connection string. A database that the app gave stays open. */
  async close(): Promise<void> {
    await this.#database.driver.close?.();
  }
}

/** The entry to pg-rag. No I/O. */
export function createRag(options: RagOptions): Rag {
  return new Rag(options);
}

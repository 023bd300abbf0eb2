import type { CollectionStats } from './admin/collections.js';
import {
  type CollectionInfo,
  collectionStats,
  dropCollection,
  listCollections,
  swapCollections,
} from './admin/collections.js';
import { distribute, setRowSecurity } from './admin/database.js';
import { exportCollection } from './admin/export.js';
import { type ImportResult, importCollection } from './admin/import.js';
import { type ChunkingOptions, chunkingChecks, resolveChunking } from './chunk/chunk.js';
import { Collection } from './collection.js';
import { detectDatabase } from './db/drivers/detect.js';
import { findSchemaOnPath, migrate } from './db/migrate.js';
import type { Metric } from './db/pgvector.js';
import { transact } from './db/transaction.js';
import type { Query } from './embed/query.js';
import { checkEmbedder, tokensFitting } from './embed/validate.js';
import { RagError } from './errors.js';
import { createEmitter, type RagEvent } from './events.js';
import type { Embedder } from './models.js';
import { type DoctorOptions, type DoctorReport, doctor } from './quality/doctor.js';
import type { SearchOptions } from './search/options.js';
import { searchChecks } from './search/options.js';
import type { CollectionHit } from './search/search.js';
import { searchMany } from './search/search.js';
import type { CacheOptions } from './store/caches.js';
import { Caches } from './store/caches.js';
import type { Distribution } from './store/catalog.js';
import { Catalog } from './store/catalog.js';
import type { Metadata } from './store/filter-types.js';
import type { Database } from './store/handle.js';
import { defaultNamespace } from './store/handle.js';
import { checkName, checkNoOptions, checkOptions, checkValue, is, isPlainObject } from './support/check.js';
import { limits } from './support/limits.js';

/** Options of `createRag`. */
export interface RagOptions extends CacheOptions {
  /** A connection string, a `pg` Pool, a Drizzle Postgres database or PGlite. */
  db: string | object;
  /** A connection past any transaction pooler, for index work. Like `db`, and needed only if that goes through one. */
  directDb?: string | object;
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
  /** Those of this instance's handles, for the doctor. */
  readonly #embedders = new Map<string, Embedder>();

  /** @internal */
  constructor(options: RagOptions) {
    const database = { accepts: () => true, expected: 'a database' };
    checkOptions('createRag', options, {
      db: database,
      directDb: database,
      onEvent: is.function,
      embeddingCache: is.object,
      resultCache: is.object,
    });
    const source = detectDatabase(options.db);
    this.#database = {
      ...source,
      pool: source.driver.isShared ? undefined : source.driver,
      syncs: new Set(),
      direct: options.directDb === undefined ? undefined : detectDatabase(options.directDb).driver,
      isAppTransaction: false,
      catalog: new Catalog(),
      caches: new Caches(options),
      emit: createEmitter(options.onEvent),
    };
  }

  /** Applies the pending migrations, and tells how many. Any number of processes may call it at once. */
  async migrate(...extra: []): Promise<{ applied: number }> {
    checkNoOptions('migrate', extra);
    const { driver, emit } = this.#database;
    const applied = await migrate(driver);
    const problem = await transact(driver, 'read', undefined, findSchemaOnPath);
    if (problem)
      emit({ type: 'warning', code: 'SCHEMA_ON_PATH', collection: '', message: `${problem.cause} ${problem.remedy}` });
    return { applied };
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
    if (embedder) this.#embedders.set(`${embedder.dimensions} ${embedder.id} ${embedder.server}`, embedder);
    const inputLimit = embedder?.maxInputTokens ?? Number.POSITIVE_INFINITY;
    if ((chunking.maxTokens ?? 0) > inputLimit) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `maxTokens is ${chunking.maxTokens}, but ${embedder!.id} reads at most ${inputLimit}.`,
      );
    }
    return new Collection({
      database: this.#database,
      name,
      namespace: defaultNamespace,
      embedder,
      asked: { language, metric, ...chunking },
      initial: {
        language: language ?? 'english',
        metric: metric ?? 'cosine',
        chunking: resolveChunking(chunking, tokensFitting(embedder)),
      },
      logsQueries: options.queryLog ?? false,
    });
  }

  /** One search over several collections or namespaces, with scores that compare. */
  async search<Meta = Metadata>(
    collections: readonly Collection<Meta>[],
    query: Query,
    options: SearchOptions<Meta> = {},
  ): Promise<CollectionHit<Meta>[]> {
    checkValue(
      'search: collections',
      collections,
      is.arrayOf({
        accepts: (one) => Collection.handleOf(one)?.database.catalog === this.#database.catalog,
        expected: "a handle from this instance's collection()",
      }),
    );
    checkOptions('search', options, searchChecks);
    if (collections.length > limits.searchedHandles) {
      throw new RagError('LIMIT_EXCEEDED', `search takes at most ${limits.searchedHandles} collections or namespaces.`);
    }
    return collections.length === 0
      ? []
      : searchMany(
          collections.map((one) => Collection.handleOf(one)!),
          query,
          options,
        );
  }

  /** Every collection, by name. */
  async collections(...extra: []): Promise<CollectionInfo[]> {
    checkNoOptions('collections', extra);
    return listCollections(this.#database);
  }

  /** A collection's counts and sizes. It reads every document's row. */
  async stats(name: string, ...extra: []): Promise<CollectionStats> {
    checkNoOptions('stats', extra);
    checkName('A collection name', name);
    return collectionStats(this.#database, name);
  }

  /** A collection, with all its namespaces and vectors, as lines of JSON that each end in a newline. */
  exportCollection(name: string, ...extra: []): AsyncIterable<string> {
    checkNoOptions('exportCollection', extra);
    checkName('A collection name', name);
    return exportCollection(this.#database, name);
  }

  /** Stores the lines of `exportCollection`, under the exported name or another. Nothing is embedded. */
  async importCollection(
    lines: Iterable<string> | AsyncIterable<string>,
    options: { name?: string } = {},
  ): Promise<ImportResult> {
    checkValue('importCollection: lines', lines, {
      accepts: (value) => typeof value === 'object' && value !== null,
      expected: 'an iterable of lines',
    });
    checkOptions('importCollection', options, { name: is.string });
    return importCollection(this.#database, lines, options.name);
  }

  /** Deletes a collection with all its namespaces and indexes. False if there was none. */
  async dropCollection(name: string, ...extra: []): Promise<boolean> {
    checkNoOptions('dropCollection', extra);
    checkName('A collection name', name);
    return dropCollection(this.#database, name);
  }

  /** Exchanges two collections' names, atomically. Running processes follow at their next call. */
  async swapCollections(a: string, b: string, ...extra: []): Promise<void> {
    checkNoOptions('swapCollections', extra);
    for (const name of [a, b]) checkName('A collection name', name);
    await swapCollections(this.#database, a, b);
  }

  /** Looks for faults, and says what to do about each. It reads every chunk and vector once. */
  async doctor(options: DoctorOptions = {}): Promise<DoctorReport> {
    checkOptions('doctor', options, {
      embedders: is.arrayOf(is.objectWith('embed')),
      repair: is.boolean,
      signal: is.signal,
    });
    return doctor(this.#database, {
      ...options,
      embedders: [...(options.embedders ?? []), ...this.#embedders.values()],
    });
  }

  /** Turns row-level security on or off. With it, even raw SQL from a role that owns no table sees one namespace. */
  async setRowSecurity(enabled: boolean, ...extra: []): Promise<void> {
    checkNoOptions('setRowSecurity', extra);
    checkValue('setRowSecurity: enabled', enabled, is.boolean);
    await setRowSecurity(this.#database, enabled);
  }

  /** Spreads the tables over the workers of a Citus cluster. It cannot be undone. */
  async distribute(options: { by: Distribution }): Promise<void> {
    checkOptions('distribute', options, { by: is.required(is.oneOf('namespace', 'document')) });
    await distribute(this.#database, options.by);
  }

  /** Ends the pool that pg-rag opened for a connection string. A database that the app gave stays open. */
  async close(...extra: []): Promise<void> {
    // As a listener, it is passed an error or a server.
    checkNoOptions('close', extra.filter(isPlainObject));
    await Promise.all([this.#database.driver.close?.(), this.#database.direct?.close?.()]);
  }
}

/** The entry to pg-rag. No I/O. */
export function createRag(options: RagOptions): Rag {
  return new Rag(options);
}

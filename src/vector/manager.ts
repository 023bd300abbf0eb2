import { withSession } from '../db/session.js';
import { identifier, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import { parsePath, rangeKey } from '../store/filter.js';
import type { Metadata, MetadataPath } from '../store/filter-types.js';
import type { Database, Handle } from '../store/handle.js';
import { outsideTransaction, requireEmbedder } from '../store/handle.js';
import { CollectionStore } from '../store/store.js';
import { checkNoOptions, checkOptions, checkValue, is } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { dropIndex, dropLeftovers } from './build.js';
import type { IndexOptions } from './definition.js';
import { indexChecks } from './definition.js';
import type { EnsureResult } from './ensure.js';
import { ensureIndex, recordIndex } from './ensure.js';
import type { RecallReport } from './recall.js';
import { measureRecall } from './recall.js';
import { dropSketches } from './sketches.js';
import type { IndexStatus } from './status.js';
import { describeIndex, inspect, toStatus } from './status.js';

/** The indexes of a collection: `docs.index`. They cover every namespace. */
export class IndexManager<Meta = Metadata> {
  readonly #handle: Handle;

  /** @internal */
  constructor(handle: Handle) {
    const { database } = handle;
    // Index work takes the role that owns the tables, which only the direct connection may have.
    const driver = database.isAppTransaction ? database.driver : (database.direct ?? database.driver);
    this.#handle = { ...handle, database: { ...database, driver } };
  }

  /** Builds and tunes the vector index if that is needed, without blocking writes. Cheap when it is not. */
  async ensure(options: IndexOptions = {}): Promise<EnsureResult> {
    checkOptions('index.ensure', options, indexChecks);
    return ensureIndex(this.#forVectorDdl(), options, false);
  }

  /** Builds a new index, then drops the old one, which serves until then. */
  async rebuild(options: IndexOptions = {}): Promise<EnsureResult> {
    checkOptions('index.rebuild', options, indexChecks);
    return ensureIndex(this.#forVectorDdl(), options, true);
  }

  /** Drops the vector index. Searches become exact. */
  async drop(...extra: []): Promise<void> {
    checkNoOptions('index.drop', extra);
    const store = this.#forVectorDdl();
    await withSession(store.database, {}, async (session) => {
      const held = store.through(session.driver);
      await recordIndex(held, null);
      await dropLeftovers(session);
      const space = (await held.state())?.space;
      if (space) await dropSketches(held, space.id);
    });
  }

  /** The vector index as it is now. It reads no chunk or vector. */
  async status(...extra: []): Promise<IndexStatus> {
    checkNoOptions('index.status', extra);
    requireEmbedder(this.#handle, 'A vector index');
    return toStatus(await inspect(new CollectionStore(this.#handle)));
  }

  /** Measures recall at ten against exact search, on `queries` or as `ensure` does. It is 1 without an index. */
  recall(options: Pick<IndexOptions, 'queries' | 'signal'> & { details: true }): Promise<RecallReport>;
  recall(options?: Pick<IndexOptions, 'queries' | 'signal'>): Promise<number>;
  async recall(
    options: Pick<IndexOptions, 'queries' | 'signal'> & { details?: boolean } = {},
  ): Promise<number | RecallReport> {
    checkOptions('index.recall', options, { queries: indexChecks.queries, details: is.boolean, signal: is.signal });
    requireEmbedder(this.#handle, 'A vector index');
    const report = await measureRecall(new CollectionStore(this.#handle), options.queries, options.signal);
    return options.details ? report : report.recall;
  }

  /** Indexes a metadata field for `$gt`, `$gte`, `$lt` and `$lte`. Dates are strings. All collections share it. */
  async ensureField(field: MetadataPath<Meta>, type: FieldType, ...extra: []): Promise<void> {
    checkNoOptions('index.ensureField', extra);
    checkField(field, type);
    await ensureFieldIndex(this.#forDdl(), field, type);
  }

  /** Drops the index of `ensureField`. */
  async dropField(field: MetadataPath<Meta>, type: FieldType, ...extra: []): Promise<void> {
    checkNoOptions('index.dropField', extra);
    checkField(field, type);
    await dropFieldIndex(this.#forDdl(), field, type);
  }

  #forDdl(): Database {
    return outsideTransaction(this.#handle, 'Index work').database;
  }

  #forVectorDdl(): CollectionStore {
    requireEmbedder(this.#handle, 'A vector index');
    return new CollectionStore(outsideTransaction(this.#handle, 'Index work'));
  }
}

function checkField(field: string, type: FieldType): void {
  checkValue('The field', field, is.string);
  checkValue("The field's type", type, is.oneOf('number', 'string'));
}

// Btree indexes for range filters. Equality and containment already have the GIN index on metadata.

export type FieldType = 'number' | 'string';

const indexName = (field: string, type: FieldType): string => `documents_field_${hashToUuid(type, field).slice(-12)}`;

async function ensureFieldIndex(database: Database, field: string, type: FieldType): Promise<void> {
  const key = rangeKey(parsePath(field), type);
  const name = indexName(field, type);
  const existing = await transact(database.driver, 'read', undefined, async (tx) => {
    await database.catalog.verify(tx);
    return describeIndex(tx, name);
  });
  if (existing?.valid) return;
  await withSession(database, {}, async (session) => {
    await dropLeftovers(session);
    // Not partial: Postgres keeps statistics on the expression only for an index of the whole table.
    await session.query(sql`
      create index ${session.concurrently} if not exists ${identifier(name)} on rag.documents (${key}, collection_id, namespace)`);
    await session.query(sql`analyze rag.documents`);
  });
}

async function dropFieldIndex(database: Database, field: string, type: FieldType): Promise<void> {
  await withSession(database, {}, (session) => session.query(dropIndex(session, indexName(field, type))));
}

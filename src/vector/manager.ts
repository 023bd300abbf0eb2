import { withSession } from '../db/session.js';
import { identifier, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import type { Scope } from '../store/access.js';
import { outsideTransaction, requireEmbedder, resolve } from '../store/access.js';
import { parsePath, rangeKey } from '../store/filter.js';
import type { Metadata, MetadataPath } from '../store/filter-types.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { dropIndex, dropLeftovers } from './build.js';
import type { IndexOptions } from './definition.js';
import { indexChecks } from './definition.js';
import type { EnsureResult } from './ensure.js';
import { ensureIndex, recordIndex } from './ensure.js';
import { measureRecall } from './recall.js';
import type { IndexStatus } from './status.js';
import { describeIndex, inspect, toStatus } from './status.js';

/** The indexes of a collection: `docs.index`. They cover every namespace. */
export class IndexManager<Meta = Metadata> {
  readonly #scope: Scope;

  /** @internal */
  constructor(scope: Scope) {
    // Under row-level security, even reading an index's state takes the owner, whom only the direct connection may be.
    const driver = scope.joined ? scope.driver : (scope.direct ?? scope.driver);
    this.#scope = { ...scope, driver, spansNamespaces: true };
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
  async drop(): Promise<void> {
    await withSession(this.#forVectorDdl(), {}, async (session) => {
      const held = { ...this.#scope, driver: session.driver };
      const target = await resolve(held);
      if (target) await recordIndex(held, target, null);
      await dropLeftovers(session);
    });
  }

  /** The vector index as it is now. It reads no table. */
  async status(): Promise<IndexStatus> {
    requireEmbedder(this.#scope, 'A vector index');
    return toStatus(await inspect(this.#scope));
  }

  /** Measures recall at ten against exact search, on `queries` or on stored vectors. It is 1 without an index. */
  async recall(options: Pick<IndexOptions, 'queries' | 'signal'> = {}): Promise<number> {
    checkOptions('index.recall', options, { queries: indexChecks.queries, signal: is.signal });
    requireEmbedder(this.#scope, 'A vector index');
    return measureRecall(this.#scope, options.queries, options.signal);
  }

  /** Indexes a metadata field for `$gt`, `$gte`, `$lt` and `$lte`. Dates are strings. All collections share it. */
  async ensureField(field: MetadataPath<Meta>, type: FieldType): Promise<void> {
    checkField(field, type);
    await ensureFieldIndex(this.#forDdl(), field, type);
  }

  /** Drops the index of `ensureField`. */
  async dropField(field: MetadataPath<Meta>, type: FieldType): Promise<void> {
    checkField(field, type);
    await dropFieldIndex(this.#forDdl(), field, type);
  }

  #forDdl(): Scope {
    return outsideTransaction(this.#scope, 'Index work');
  }

  #forVectorDdl(): Scope {
    requireEmbedder(this.#scope, 'A vector index');
    return this.#forDdl();
  }
}

function checkField(field: string, type: FieldType): void {
  checkValue('The field', field, is.string);
  checkValue("The field's type", type, is.oneOf('number', 'string'));
}

// Btree indexes for range filters. Equality and containment already have the GIN index on metadata.

export type FieldType = 'number' | 'string';

const indexName = (field: string, type: FieldType): string => `documents_field_${hashToUuid(type, field).slice(-12)}`;

export async function ensureFieldIndex(scope: Scope, field: string, type: FieldType): Promise<void> {
  const key = rangeKey(parsePath(field), type);
  const name = indexName(field, type);
  const existing = await transact(scope.driver, 'read', undefined, async (tx) => {
    await scope.catalog.verify(tx);
    return describeIndex(tx, name);
  });
  if (existing?.valid) return;
  await withSession(scope, {}, async (session) => {
    await dropLeftovers(session);
    // Not partial: Postgres keeps statistics on the expression only for an index of the whole table.
    await session.query(sql`
      create index ${session.concurrently} if not exists ${identifier(name)} on rag.documents (${key}, collection_id, namespace)`);
    await session.query(sql`analyze rag.documents`);
  });
}

export async function dropFieldIndex(scope: Scope, field: string, type: FieldType): Promise<void> {
  await withSession(scope, {}, (session) => session.query(dropIndex(session, indexName(field, type))));
}

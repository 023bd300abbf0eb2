import { checkOptions, checkValue, is } from '../check.js';
import type { Metadata, MetadataPath } from '../db/filter-types.js';
import { outsideTransaction, requireEmbedder, resolve, type Scope } from '../db/scope.js';
import { type EnsureResult, ensureIndex, recordIndex } from './ensure.js';
import { dropFieldIndex, ensureFieldIndex, type FieldType } from './fields.js';
import { dropLeftovers } from './leftovers.js';
import { type IndexOptions, indexChecks } from './options.js';
import { measureRecall } from './recall.js';
import { withSession } from './session.js';
import { type IndexStatus, inspect, toStatus } from './status.js';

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

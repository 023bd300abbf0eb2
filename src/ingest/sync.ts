import { RagError } from '../errors.js';
import type { UpsertResult } from '../events.js';
import type { Scope } from '../store/access.js';
import { pinned } from '../store/access.js';
import { compileFilter } from '../store/filter.js';
import type { Filter, Metadata } from '../store/filter-types.js';
import { deleteDocuments, findUnclaimed } from './delete.js';
import type { DocumentSource, UpsertOptions } from './upsert.js';
import { upsert, withStored } from './upsert.js';

/** Options of `sync`. */
export interface SyncOptions<Meta = Metadata> extends UpsertOptions {
  /** Only stored documents that match it may be deleted. */
  filter?: Filter<Meta>;
}

/** What a `sync` did. */
export interface SyncResult extends UpsertResult {
  deleted: number;
}

/** Nothing is deleted unless the whole source was read and stored. */
export async function sync<Meta>(
  given: Scope,
  source: DocumentSource<Meta>,
  options: SyncOptions<Meta>,
): Promise<SyncResult> {
  const { signal } = options;
  // A source may know of documents that it could not give this time, such as those of a file that failed to read.
  const { retains } = Object(source) as { retains?(id: string): boolean };
  const condition = compileFilter(options.filter);
  if (options.filter && !condition) {
    throw new RagError('INVALID_FILTER', 'sync: filter is empty. To let it delete any document, leave the filter out.');
  }
  // After a swap, it would delete from a collection that it has not filled.
  const scope = await pinned(given, signal).catch((error: unknown) => {
    throw withStored(error, new Set());
  });
  const { result, stored } = await upsert(scope, source, options);
  try {
    const ids = await findUnclaimed(
      scope,
      condition,
      (id) => stored.has(id) || retains?.call(source, id) === true,
      signal,
    );
    if (options.dryRun) return { ...result, deleted: ids.length };
    return { ...result, deleted: ids.length === 0 ? 0 : await deleteDocuments(scope, { ids, condition, signal }) };
  } catch (error) {
    throw withStored(error, stored);
  }
}

import { RagError } from '../errors.js';
import type { UpsertResult } from '../events.js';
import { compileFilter } from '../store/filter.js';
import type { Filter, Metadata } from '../store/filter-types.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { withSyncLease } from '../store/lease.js';
import { refuseIfFollowing } from '../store/removals.js';
import type { NamespaceStore } from '../store/store.js';
import { deleteByIds, findIds } from './delete.js';
import { sweepIfEmpty } from './sweep.js';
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

/** Nothing is deleted unless the whole source was read and stored, and no other sync has had a turn meanwhile. */
export async function sync<Meta>(
  store: NamespaceStore,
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
  let stored = new Set<string>();
  const findStale = async (tx: NamespaceTransaction): Promise<string[]> =>
    (await findIds(tx, condition)).filter((id) => !stored.has(id) && retains?.call(source, id) !== true);
  const storeThen = async (finish: () => Promise<number | undefined>): Promise<SyncResult> => {
    const outcome = await upsert(store, source, options, 'fail');
    stored = outcome.stored;
    return { ...outcome.result, deleted: (await finish()) ?? 0 };
  };
  try {
    if (options.dryRun) return await storeThen(() => store.read(signal, async (tx) => (await findStale(tx)).length));
    const result = await withSyncLease(store.handle, signal, (confirm) =>
      storeThen(() =>
        store.write({ signal }, async (tx) => {
          refuseIfFollowing(tx);
          await confirm(tx);
          return deleteByIds(tx, await findStale(tx), condition);
        }),
      ),
    );
    // Even if it stored documents, since a delete may have emptied the namespace while the lease was held.
    await sweepIfEmpty(store, signal);
    return result;
  } catch (error) {
    throw error instanceof RagError && error.stored ? error : withStored(error, options.dryRun ? new Set() : stored);
  }
}

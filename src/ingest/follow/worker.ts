// Passes over a follower's queue.
import { sqlState } from '../../db/errors.js';
import { notify, RagError } from '../../errors.js';
import type { Handle } from '../../store/handle.js';
import type { CollectionStore } from '../../store/store.js';
import { followingSwaps } from '../../store/store.js';
import { sleep, withGrace } from '../../support/abort.js';
import { settleAll } from '../../support/concurrency.js';
import { checkCanWrite } from '../batch.js';
import type { EmbedResult } from '../pending.js';
import { embedPending, emptyResult } from '../pending.js';
import { batchDocuments, batchesAtOnce } from '../upsert.js';
import { SharedEmbedding } from '../vectors.js';
import { adoptEmbedder } from './adopt.js';
import type { Pass } from './apply.js';
import { applyEntries } from './apply.js';
import { followerStats, requireFollower, Superseded } from './follower.js';
import { collectChanges, Lease } from './queue.js';
import { rescan } from './rescan.js';
import type { CatchUpResult } from './result.js';

export type { CatchUpResult };

/** Options of `catchUp`. */
export interface CatchUpOptions {
  /** Ends the call early, with no error. What is left stays queued. */
  signal?: AbortSignal;
  /** Called with the running totals after each batch. */
  onProgress?: (progress: CatchUpResult) => void;
  /** Compares every row with its document, as after writes that fire no triggers. */
  rescan?: boolean;
}

/** Options of `watch`. `onProgress` gets the totals of the present pass. */
export interface WatchOptions extends Omit<CatchUpOptions, 'rescan'> {
  /** The pause between passes. Default 1,000. */
  intervalMs?: number;
}

export const nothingApplied = (): CatchUpResult => ({
  added: 0,
  updated: 0,
  unchanged: 0,
  deleted: 0,
  embedded: 0,
  tokens: 0,
  failed: [],
  remaining: 0,
});

// A batch that a signal cuts short is lost, so batches start small and grow only while they are quick.
const firstBatch = 25;
const quickBatchMs = 2000;
// Looking for chunks without a vector reads them all, so a watcher does it only this often, or after a failure.
const pendingIntervalMs = 60_000;
const longestPauseMs = 30_000;

const lastingFaults = [
  'NOT_FOUND',
  'FOLLOWER_BROKEN',
  'PERMISSION_DENIED',
  'NOT_MIGRATED',
  'SCHEMA_TOO_NEW',
  'SETTINGS_MISMATCH',
  'EMBEDDER_MISMATCH',
  'EMBEDDER_REQUIRED',
  'EMBEDDER_NOT_READY',
  'CALLBACK_FAILED',
];

export async function catchUp(handle: Handle, options: CatchUpOptions): Promise<CatchUpResult> {
  const result = nothingApplied();
  try {
    await runPass(handle, options, result, 'all');
  } catch (error) {
    if (!options.signal?.aborted) throw error;
  }
  return { ...result, remaining: await countRemaining(handle, options.signal) };
}

/** After the signal, a server that does not answer at once leaves the count unknown, which is reported as 1. */
export async function countRemaining(handle: Handle, signal: AbortSignal | undefined): Promise<number> {
  const counting = followingSwaps(handle, (store) =>
    store.allNamespaces().read(undefined, async (tx) => tx.collection.follower && followerStats(tx)),
  );
  try {
    const stats = await withGrace(counting, signal, 2000);
    return stats ? Math.max(stats.queued, Number(stats.isBackfilling)) : 0;
  } catch (error) {
    if (signal?.aborted) return 1;
    throw error;
  }
}

/** Outlasts failures of the database and the embedder. A broken follower is waited for too, once it has worked. */
export async function watch(handle: Handle, options: WatchOptions): Promise<void> {
  const { signal, intervalMs = 1000 } = options;
  let pendingDue = 0;
  let hasWorked = false;
  for (let failures = 0; !signal?.aborted; ) {
    try {
      const isDue = performance.now() >= pendingDue;
      await runPass(handle, options, nothingApplied(), isDue ? 'new' : 'own');
      if (isDue) pendingDue = performance.now() + pendingIntervalMs;
      [failures, hasWorked] = [0, true];
    } catch (error) {
      if (signal?.aborted) return;
      if (!(error instanceof RagError)) throw error;
      // A server is read-only for a moment during a failover.
      const mayPass = sqlState(error) === '25006' || (hasWorked && error.code === 'FOLLOWER_BROKEN');
      if (lastingFaults.includes(error.code) && !mayPass) throw error;
      const message = `A pass failed, and will be tried again. ${error.message}`;
      handle.database.emit({ type: 'warning', code: 'WATCH_FAILED', collection: handle.name, message, cause: error });
      [failures, pendingDue] = [failures + 1, 0];
    }
    await sleep(Math.max(intervalMs, Math.min(longestPauseMs, intervalMs * 2 ** failures)), signal).catch(() => {});
  }
}

/** Which chunks without a vector a pass embeds: all, those not refused lately, or none unless it has left some itself. */
type Pending = 'all' | 'new' | 'own';

async function runPass(
  handle: Handle,
  options: CatchUpOptions,
  result: CatchUpResult,
  pending: Pending,
): Promise<void> {
  await adoptEmbedder(handle, options.signal);
  for (;;) {
    try {
      return await followingSwaps(handle, (store) => passOver(store.allNamespaces(), options, result, pending));
    } catch (error) {
      if (!(error instanceof Superseded)) throw error;
    }
  }
}

async function passOver(
  store: CollectionStore,
  options: CatchUpOptions,
  result: CatchUpResult,
  pending: Pending,
): Promise<void> {
  const { signal, onProgress } = options;
  const follower = await requireFollower(store, signal);
  const located = (await store.cachedState(signal))!;
  checkCanWrite({ store, embedsNow: true }, located);
  const embedding = new SharedEmbedding();
  const pass: Pass = { store, follower, metric: located.collection.metric, signal, result, embedsNow: true, embedding };
  const before = { ...result };
  let late = emptyResult();
  const count = (): void => {
    result.embedded = before.embedded + embedding.embedded + late.embedded;
    result.tokens = before.tokens + embedding.tokens + late.tokens;
  };
  const report = (): void => {
    count();
    notify(onProgress, { ...result, failed: [...result.failed] });
  };
  try {
    await rescan(store, follower, options.rescan ?? false, signal);
    if (options.rescan || follower.needsRescan || follower.isScanning || follower.hasWork)
      await drain(pass, await collectChanges(store, follower, signal), report);
    if (!store.embedder || (pending === 'own' && pass.embedsNow)) return;
    const onEmbedded = (progress: EmbedResult): void => {
      late = progress;
      report();
    };
    await embedPending(store, { signal, retryFailed: pending === 'all', onProgress: onEmbedded });
  } finally {
    count();
    const refused = new Map(
      late.failed.map(({ chunkIndex: _, ...row }) => [`${row.documentId}\0${row.namespace}`, row]),
    );
    for (const row of refused.values()) result.failed.push(row);
  }
}

async function drain(pass: Pass, bound: string, report: () => void): Promise<void> {
  const { store, follower, signal } = pass;
  let size = firstBatch;
  let hasFailed = false;
  const work = async (): Promise<void> => {
    while (!hasFailed) {
      const lease = new Lease(store, follower, signal);
      const started = performance.now();
      const entries = await lease.take(size, bound);
      if (entries.length === 0) return;
      await lease.holding(entries, () => applyEntries(pass, lease, entries));
      const speed = quickBatchMs / (performance.now() - started);
      size = Math.max(firstBatch, Math.min(batchDocuments, Math.floor(entries.length * Math.min(4, speed))));
      report();
    }
  };
  const stopOthers = (error: unknown): never => {
    hasFailed = true;
    throw error;
  };
  await settleAll(
    Array.from({ length: store.database.driver.isShared ? 1 : batchesAtOnce }, () => work().catch(stopOthers)),
  );
}

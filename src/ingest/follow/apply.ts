// Making the documents of some queue entries equal to their rows.

import pLimit from 'p-limit';
import type { Metric } from '../../db/pgvector.js';
import { RagError } from '../../errors.js';
import { publicNamespace } from '../../store/handle.js';
import type { CollectionStore, NamespaceStore } from '../../store/store.js';
import { quote } from '../../support/check.js';
import { halves, settleAll } from '../../support/concurrency.js';
import { yieldIfBusy } from '../../support/event-loop.js';
import type { BatchContext } from '../batch.js';
import { storeBatch } from '../batch.js';
import { deleteByIds } from '../delete.js';
import type { CleanDocument } from '../input.js';
import { cleanDocument } from '../input.js';
import { sweepIfEmpty } from '../sweep.js';
import type { SharedEmbedding } from '../vectors.js';
import type { Follower } from './follower.js';
import type { Entry, Lease } from './queue.js';
import type { CatchUpResult } from './result.js';
import type { Reading } from './rows.js';
import { isDataError, isWhereError, readRemovals, readRows } from './rows.js';

/** What the batches of one pass share. */
export interface Pass {
  store: CollectionStore;
  follower: Follower;
  metric: Metric;
  signal: AbortSignal | undefined;
  result: CatchUpResult;
  /** False after the embedder has failed. The rest is then stored without vectors, which `embedPending` makes. */
  embedsNow: boolean;
  embedding: SharedEmbedding;
}

const embedderFaults = ['PROVIDER_FAILED', 'QUOTA_EXHAUSTED', 'INVALID_VECTOR'];

const isRowFault = (error: unknown): error is RagError =>
  error instanceof RagError &&
  (['INVALID_ARGUMENT', 'LIMIT_EXCEEDED', 'FILE_UNREADABLE'].includes(error.code) || isDataError(error));

export async function applyEntries(pass: Pass, lease: Lease, entries: Entry[]): Promise<void> {
  for (let left = entries; left.length > 0; ) {
    const read = (follower: Follower): Promise<Reading> => readRows(pass.store, follower, left, pass.signal);
    let reading: Reading;
    try {
      reading = await read(pass.follower);
    } catch (error) {
      // `where` can raise an error on one row, as by dividing by zero.
      if (!isDataError(error) && !(await isWhereError(error, pass.follower, read))) throw error;
      if (left.length > 1) {
        for (const half of halves(left)) await applyEntries(pass, lease, half);
        return;
      }
      const errors = new Map([[left[0]!, (error as RagError).message]]);
      reading = {
        entries: left,
        documents: new Map(),
        errors,
        removals: await readRemovals(pass.store, left, pass.signal),
      };
    }
    await applyReading(pass, lease, reading);
    const done = new Set(reading.entries);
    left = left.filter((entry) => !done.has(entry));
  }
}

const namespacesAtOnce = 4;

async function applyReading(
  pass: Pass,
  lease: Lease,
  { entries, documents, errors, removals }: Reading,
): Promise<void> {
  const { signal, result } = pass;
  const byNamespace = new Map<string, Entry[]>();
  for (const entry of entries) {
    if (!byNamespace.has(entry.namespace)) byNamespace.set(entry.namespace, []);
    byNamespace.get(entry.namespace)!.push(entry);
  }
  const applyTo = async (store: NamespaceStore, own: Entry[]): Promise<void> => {
    const clean = new Map<CleanDocument, Entry>();
    for (const entry of own.filter((one) => documents.has(one))) {
      await yieldIfBusy(signal);
      try {
        clean.set(await cleanDocument(store.handle, pass.metric, documents.get(entry)), entry);
      } catch (error) {
        if (!isRowFault(error)) throw error;
        errors.set(entry, error.message);
      }
    }
    await storeAround(pass, store, lease, clean, errors);
    // The last good version of a row that fails goes too, or its old metadata would decide who finds it for ever.
    const absent = own.filter((entry) => !documents.has(entry) || errors.has(entry));
    if (absent.length === 0) return;
    const deleted = await store.write({ signal }, async (tx) => {
      await lease.confirm(tx, absent);
      return deleteByIds(
        tx,
        absent.map(({ id }) => id),
        undefined,
      );
    });
    result.deleted += deleted!;
    // Before the entries leave the queue, so that the next worker does it if this one dies.
    await sweepIfEmpty(store, signal);
  };
  const limit = pLimit(pass.store.database.driver.isShared ? 1 : namespacesAtOnce);
  await settleAll([...byNamespace].map(([name, own]) => limit(() => applyTo(pass.store.namespace(name), own))));
  await lease.finish(entries, errors, removals);
  for (const [{ namespace, id }, message] of errors) {
    result.failed.push({ namespace: publicNamespace(namespace), documentId: id, message });
    pass.store.warn('ROW_FAILED', `The row ${quote(id)} of ${pass.follower.table} could not be stored. ${message}`);
  }
}

/** Halves a failing batch until the documents at fault stand alone. */
async function storeAround(
  pass: Pass,
  store: NamespaceStore,
  lease: Lease,
  documents: Map<CleanDocument, Entry>,
  errors: Map<Entry, string>,
): Promise<void> {
  if (documents.size === 0) return;
  const { metric, signal, embedding, embedsNow, result } = pass;
  const left = new Map(documents);
  const context: BatchContext = {
    ...{ store, metric, signal, embedding, embedsNow },
    dryRun: false,
    confirmLease: (tx) => lease.confirm(tx, [...documents.values()]),
    onStored(document, change) {
      left.delete(document);
      result[change === 'new' ? 'added' : change === 'none' ? 'unchanged' : 'updated']++;
    },
  };
  try {
    await storeBatch(context, [...documents.keys()]);
  } catch (error) {
    if (embedsNow && error instanceof RagError && embedderFaults.includes(error.code)) {
      pass.embedsNow = false;
      return storeAround(pass, store, lease, left, errors);
    }
    if (!isRowFault(error)) throw error;
    if (left.size > 1)
      for (const half of halves([...left])) await storeAround(pass, store, lease, new Map(half), errors);
    else for (const entry of left.values()) errors.set(entry, error.message);
  }
}

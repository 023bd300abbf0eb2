// The doctor's check of the BM25 statistics against a recount.

import { sql } from '../db/sql.js';
import { findEmptiedNamespaces, sweepEmptiedNamespaces } from '../ingest/sweep.js';
import { applyTermChanges, TermChanges } from '../keyword/statistics.js';
import type { CollectionTransaction } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { type Finding, finding } from './findings.js';

/** For each namespace, what must be added to its statistics. One statement, so both sides are of one moment. */
async function findDrift(tx: CollectionTransaction): Promise<Map<string, TermChanges>> {
  const { collection } = tx;
  const rows = await tx.query<{ namespace: string; term: string; chunks: number; length: number }>(sql`
    select namespace, term, sum(chunks)::float8 as chunks, sum(length)::float8 as length from (
      select namespace, term::text collate "default", -sum(chunk_count) as chunks, -sum(term_count) as length
      from rag.terms where collection_id = ${collection.id} group by 1, 2
      union all
      select namespace, term, count(*), 0
      from rag.chunks, unnest(tsvector_to_array(tsv)) as term where collection_id = ${collection.id} and term not like '#%' group by 1, 2
      union all
      select namespace, '', count(*), sum(term_count) from rag.chunks where collection_id = ${collection.id} group by 1) parts
    group by 1, 2 having sum(chunks) <> 0 or sum(length) <> 0`);
  const drift = new Map<string, TermChanges>();
  for (const { namespace, term, chunks, length } of rows) {
    if (!drift.has(namespace)) drift.set(namespace, new TermChanges());
    drift.get(namespace)!.add(term, chunks, length);
  }
  return drift;
}

export async function checkTerms(
  store: CollectionStore,
  repairs: boolean,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  const drift = await store.read(signal, findDrift);
  if (repairs) await compactTerms(store, signal);
  if (!drift?.size) return [];
  const message = `The keyword statistics of ${drift.size} namespace(s) differ from a recount, as after rows were changed by hand.`;
  if (!repairs) return [finding(store.name)('error', 'TERMS_DRIFTED', message, 'Run `pg-rag doctor --repair`.')];
  // Counted again with writers kept out, so that two repairs cannot both add the difference.
  await store.alter({ signal }, async (tx) => {
    for (const [namespace, changes] of await findDrift(tx))
      await tx.query(applyTermChanges({ ...tx, namespace }, changes, true));
  });
  return [finding(store.name)('warning', 'TERMS_DRIFTED', message, 'Nothing: they have been repaired.')];
}

/** Merges the rows of terms that have several, which writes in serializable transactions can leave. */
async function compactTerms(store: CollectionStore, signal: AbortSignal | undefined): Promise<void> {
  const scattered = await store.read(signal, (tx) =>
    tx.query<{ namespace: string }>(sql`
      select distinct namespace from rag.terms where collection_id = ${tx.collection.id}
      group by namespace, term having count(*) > 1`),
  );
  for (const { namespace } of scattered ?? []) {
    await store.namespace(namespace).write({ signal }, (tx) => tx.query(applyTermChanges(tx, new TermChanges(), true)));
  }
}

export async function checkLeftWords(
  store: CollectionStore,
  repairs: boolean,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  const { length } = await findEmptiedNamespaces(store, signal);
  if (length === 0) return [];
  if (repairs) await sweepEmptiedNamespaces(store, signal);
  const message = `${length} namespace(s) have no documents, but their words are still stored.`;
  const fix = repairs ? 'Nothing: they have been deleted.' : 'Run `pg-rag doctor --repair`.';
  return [finding(store.name)('warning', 'WORDS_LEFT', message, fix)];
}

// The doctor's check of the BM25 statistics against a recount.

import { sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { applyTermChanges, TermChanges } from '../keyword/statistics.js';
import type { Scope, Target } from '../store/access.js';
import { read, write } from '../store/access.js';
import { type Finding, finding } from './findings.js';

/** For each namespace, what must be added to its statistics. One statement, so both sides are of one moment. */
async function findDrift(db: Queryable, { collection }: Target): Promise<Map<string, TermChanges>> {
  const rows = await db.query<{ namespace: string; term: string; chunks: number; length: number }>(sql`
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

export async function checkTerms(scope: Scope, repairs: boolean, signal: AbortSignal | undefined): Promise<Finding[]> {
  const drift = await read(scope, signal, async (tx, target) => target && findDrift(tx, target));
  if (!drift?.size) return [];
  const message = `The keyword statistics of ${drift.size} namespace(s) differ from a recount, as after rows were changed by hand.`;
  if (!repairs) return [finding(scope.name)('error', 'TERMS_DRIFTED', message, 'Run `pg-rag doctor --repair`.')];
  // Counted again with writers kept out, so that two repairs cannot both add the difference.
  await write(scope, { signal, exclusive: true }, async (tx, target) => {
    for (const [namespace, changes] of target ? await findDrift(tx, target) : [])
      await tx.query(applyTermChanges({ ...target!, namespace }, changes));
  });
  return [finding(scope.name)('warning', 'TERMS_DRIFTED', message, 'Nothing: they have been repaired.')];
}

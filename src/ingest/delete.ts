import type { Sql } from '../db/sql.js';
import { sql } from '../db/sql.js';
import { applyTermChanges, countTerms, TermChanges } from '../keyword/statistics.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { documentKeys, inScope, matchesDocument } from '../store/keys.js';
import { refuseIfFollowing } from '../store/removals.js';
import type { NamespaceStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { deleteSketches } from '../vector/sketches.js';
import { deleteOrphanedClaims } from './claims.js';
import { sweepIfEmpty } from './sweep.js';
import { lockDocuments } from './write.js';

const documentsPerStatement = 1000;

export async function findIds(tx: NamespaceTransaction, condition: Sql | undefined): Promise<string[]> {
  const rows = await tx.query<{ id: string }>(sql`
    select id from rag.documents where ${inScope('documents', tx)} and ${condition ?? sql`true`}`);
  return rows.map(({ id }) => id);
}

/** Deletes, in one transaction, the documents that have one of `ids` (if given) and meet `condition` (if given). */
export async function deleteDocuments(
  store: NamespaceStore,
  ids: string[] | undefined,
  condition: Sql | undefined,
): Promise<number> {
  const deleted = await store.write({}, async (tx) => {
    refuseIfFollowing(tx);
    return deleteByIds(tx, ids ?? (await findIds(tx, condition)), condition);
  });
  await sweepIfEmpty(store, undefined);
  return deleted ?? 0;
}

export async function deleteByIds(
  tx: NamespaceTransaction,
  ids: string[],
  condition: Sql | undefined,
): Promise<number> {
  if (ids.length === 0) return 0;
  // The condition is checked again under the lock, in case another writer changed the metadata.
  const locked = await lockDocuments(tx, [...new Set(ids)], condition);
  const changes = new TermChanges();
  for (const some of slices(locked, documentsPerStatement)) {
    const keys = documentKeys(tx, some);
    const chunks = sql`delete from rag.chunks using ${keys} where ${matchesDocument('chunks')} returning tsv, term_count`;
    await Promise.all([
      countTerms(tx, chunks, -1, changes),
      deleteSketches(tx, keys, matchesDocument('sketches')),
      tx.query(sql`delete from rag.documents using ${keys} where ${matchesDocument('documents')}`),
    ]);
  }
  if (locked.length > 0) await Promise.all([tx.query(applyTermChanges(tx, changes)), deleteOrphanedClaims(tx)]);
  return locked.length;
}

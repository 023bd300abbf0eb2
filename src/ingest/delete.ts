import { type Sql, sql } from '../db/sql.js';
import type { Queryable, Transaction } from '../db/transaction.js';
import { applyTermChanges, countTerms, TermChanges } from '../keyword/statistics.js';
import type { Scope, Target } from '../store/access.js';
import { read, write } from '../store/access.js';
import { documentKeys, inScope, matchesDocument } from '../store/keys.js';
import { slices } from '../support/concurrency.js';
import { lockDocuments } from './write.js';

const documentsPerStatement = 1000;

async function findIds(db: Queryable, target: Target, condition: Sql | undefined): Promise<string[]> {
  const rows = await db.query<{ id: string }>(sql`
    select id from rag.documents where ${inScope('documents', target)} and ${condition ?? sql`true`}`);
  return rows.map(({ id }) => id);
}

/** Deletes, in one transaction, the documents that have one of `ids` (if given) and meet `condition` (if given). */
export function deleteDocuments(
  scope: Scope,
  { ids, condition, signal }: { ids?: string[]; condition?: Sql | undefined; signal?: AbortSignal | undefined },
): Promise<number> {
  return write(scope, { signal }, async (tx, target) =>
    target ? deleteIn(tx, target, ids ?? (await findIds(tx, target, condition)), condition) : 0,
  );
}

async function deleteIn(tx: Transaction, target: Target, ids: string[], condition?: Sql): Promise<number> {
  // The condition is checked again under the lock, in case another writer changed the metadata.
  const locked = await lockDocuments(tx, target, [...new Set(ids)], condition);
  const changes = new TermChanges();
  for (const some of slices(locked, documentsPerStatement)) {
    const keys = documentKeys(target, some);
    const chunks = sql`delete from rag.chunks using ${keys} where ${matchesDocument('chunks')} returning tsv, term_count`;
    await Promise.all([
      countTerms(tx, chunks, -1, changes),
      tx.query(sql`delete from rag.documents using ${keys} where ${matchesDocument('documents')}`),
    ]);
  }
  if (locked.length > 0) await tx.query(applyTermChanges(target, changes));
  return locked.length;
}

/** The stored documents that meet `condition` and that `keeps` does not claim. */
export function findUnclaimed(
  scope: Scope,
  condition: Sql | undefined,
  keeps: (id: string) => boolean,
  signal: AbortSignal | undefined,
): Promise<string[]> {
  return read(scope, signal, async (tx, target) =>
    (target ? await findIds(tx, target, condition) : []).filter((id) => !keeps(id)),
  );
}

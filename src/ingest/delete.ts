import type { Sql } from '../db/sql.js';
import { sql } from '../db/sql.js';
import { saveTerms, TermChanges } from '../keyword/terms.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { chunkKeyColumns, documentKeys, inScope, keyed, matchesChunk, matchesDocument } from '../store/keys.js';
import { lockDocuments } from '../store/locking.js';
import { refuseIfFollowing } from '../store/removals.js';
import type { NamespaceStore } from '../store/store.js';
import { slices, slicesBySize } from '../support/concurrency.js';
import { deleteOrphanedClaims } from './claims.js';
import { saveIfMany } from './keywords.js';
import { sweepIfEmpty } from './sweep.js';
import { deleteChunks } from './write.js';

const rowsPerStatement = 1000;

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
  for (const some of slicesBySize(locked, rowsPerStatement, ({ chunkCount }) => Math.max(1, chunkCount))) {
    const keys = documentKeys(
      tx,
      some.map(({ id }) => id),
    );
    // The words of a long document are read back in parts.
    const many =
      some[0]!.chunkCount > rowsPerStatement
        ? await tx.query<ChunkKey>(sql`
            select chunks.document_id as "documentId", id as "chunkId" from ${keys}, rag.chunks where ${matchesDocument('chunks')}`)
        : [];
    for (const part of slices(many, rowsPerStatement)) {
      await deleteChunks(tx, keyed(tx, part, chunkKeyColumns), matchesChunk, changes);
      await saveIfMany(tx, changes);
    }
    await Promise.all([
      deleteChunks(tx, keys, matchesDocument, changes),
      tx.query(sql`delete from rag.documents using ${keys} where ${matchesDocument('documents')}`),
    ]);
    await saveIfMany(tx, changes);
  }
  if (locked.length > 0) await Promise.all([(await saveTerms(tx, changes)).saved, deleteOrphanedClaims(tx)]);
  return locked.length;
}

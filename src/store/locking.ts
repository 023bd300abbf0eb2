import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import type { NamespaceTransaction } from './keys.js';
import { documentKeys, matchesDocument } from './keys.js';

export interface LockedDocument {
  id: string;
  chunkCount: number;
  number: number | null;
}

/** Every writer locks documents in the same order, so two of them cannot deadlock. Returns those that exist. */
export async function lockDocuments(
  tx: NamespaceTransaction,
  ids: string[],
  condition?: Sql,
): Promise<LockedDocument[]> {
  const keys = documentKeys(tx, ids);
  const find = (statement: Sql): Promise<LockedDocument[]> => tx.query(statement);
  const columns = raw('documents.id, documents.chunk_count as "chunkCount", documents.number::float8');
  const matching = sql`
    select ${columns} from ${keys} join rag.documents on ${matchesDocument('documents')} where ${condition ?? sql`true`}`;
  if (tx.collection.distribution !== 'document') {
    return find(sql`${matching} order by documents.id collate "C" for update of documents`);
  }
  // Citus has no FOR UPDATE across shards, but an update that changes nothing takes the same locks. It refuses an
  // update that reads dates, so the condition is checked afterwards.
  const [locked, kept] = await Promise.all([
    find(sql`
      update rag.documents set chunk_count = chunk_count from ${keys}
      where ${matchesDocument('documents')} returning ${columns}`),
    condition && find(matching).then((found) => new Set(found.map(({ id }) => id))),
  ]);
  return kept ? locked.filter(({ id }) => kept.has(id)) : locked;
}

import { type Database, read, wholeCollection } from '../db/scope.js';
import { sql } from '../db/sql.js';
import { describeIndex } from '../indexes/status.js';
import { findCollection } from './collections.js';

/** A collection's counts and sizes, over all its namespaces. */
export interface CollectionStats {
  namespaces: number;
  documents: number;
  chunks: number;
  /** Of the documents' text. */
  textBytes: number;
  /** Stored vectors, of every embedder, and their size. */
  vectors: number;
  vectorBytes: number;
  indexBytes: number;
}

export async function collectionStats(database: Database, name: string): Promise<CollectionStats> {
  const collection = await findCollection(database, name);
  return read(wholeCollection(database, collection), undefined, async (tx) => {
    const [texts] = await tx.query<CollectionStats>(sql`
      select count(distinct namespace)::float8 as namespaces, count(*)::float8 as documents,
        coalesce(sum(chunk_count), 0)::float8 as chunks, coalesce(sum(octet_length(text)), 0)::float8 as "textBytes"
      from rag.documents where collection_id = ${collection.id}`);
    const stats = { ...texts!, vectors: 0, vectorBytes: 0, indexBytes: 0 };
    for (const { id, dimensions, index } of collection.spaces) {
      const [row] = await tx.query<{ count: number }>(sql`
        select count(*)::float8 as count from rag.embeddings where collection_id = ${collection.id} and space_id = ${id}`);
      stats.vectors += row!.count;
      stats.vectorBytes += row!.count * (2 * dimensions + 8);
      stats.indexBytes +=
        (index && (await describeIndex(tx, index.name, collection.distribution !== null))?.sizeBytes) ?? 0;
    }
    return stats;
  });
}

import { type ChunkKey, chunkKeyColumns, keyed, keyOf, matchesChunk, matchesDocument } from '../db/keys.js';
import { toSimilarity } from '../db/pgvector.js';
import type { Target } from '../db/scope.js';
import { raw, type Sql, sql } from '../db/sql.js';
import type { Queryable, Transaction } from '../db/transaction.js';
import type { Candidate } from './candidates.js';
import type { Ranked } from './fusion.js';
import type { Hit } from './options.js';

/** A hit that still knows its chunk. */
export type Found<Meta> = Hit<Meta> & ChunkKey;

/** Gives a similarity to the candidates that only the keyword side found. */
export async function fillSimilarity(
  db: Queryable,
  target: Target,
  vector: Float32Array,
  candidates: Candidate[],
): Promise<void> {
  const missing = new Map(candidates.filter(({ similarity }) => similarity === null).map((one) => [keyOf(one), one]));
  if (missing.size === 0) return;
  const { pgvector, metric } = target.collection;
  const rows = await db.query<ChunkKey & { distance: number }>(sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId",
      ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as distance
    from ${keyed(target, [...missing.values()], chunkKeyColumns)}, rag.embeddings
    where ${matchesChunk('embeddings')} and space_id = ${target.space!.id}`);
  for (const row of rows) missing.get(keyOf(row))!.similarity = toSimilarity(metric, row.distance);
}

/**
 * Reads the chunks and ends the transaction. One statement, with the condition checked again, so that even without a
 * snapshot a hit is of one version of its document, and one that the caller may see.
 */
export async function fetchChunks<Meta>(
  tx: Transaction,
  target: Target,
  condition: Sql | undefined,
  keys: ChunkKey[],
): Promise<Map<string, Omit<Found<Meta>, keyof Ranked>>> {
  const rows = await tx.queryAndFinish<Found<Meta>>(sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId", position as "chunkIndex", chunks.text, title, metadata,
      start_offset as start, end_offset as end, headings, page
    from ${keyed(target, keys, chunkKeyColumns)}
    join rag.chunks on ${matchesChunk('chunks')}
    cross join lateral (
      select title, metadata from rag.documents where ${matchesDocument('documents')} and ${condition ?? sql`true`} offset 0) documents`);
  return new Map(rows.map((row) => [keyOf(row), row]));
}

export function toHit<Meta>({ chunkId: _, ...hit }: Found<Meta>): Hit<Meta> {
  return hit;
}

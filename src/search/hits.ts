import { type ChunkKey, chunkKeyColumns, keyed, keyOf, matchesChunk, matchesDocument } from '../db/keys.js';
import { toSimilarity } from '../db/pgvector.js';
import type { Target } from '../db/scope.js';
import { nothing, raw, type Sql, sql } from '../db/sql.js';
import type { Queryable, Transaction } from '../db/transaction.js';
import type { Candidate, StoredChunk } from './candidates.js';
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
 * The chunks of `keys`, a table `k`. One statement, with the condition checked again, so that even without a snapshot
 * a hit is of one version of its document, and one that the caller may see.
 */
function selectChunks(keys: Sql, condition: Sql | undefined, more: Sql = nothing): Sql {
  return sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId", position as "chunkIndex", text, title, metadata,
      start_offset as start, end_offset as end, headings, page ${more}
    from ${keys},
      lateral (select * from rag.chunks where ${matchesChunk('chunks')} offset 0) chunks,
      lateral (
        select title, metadata from rag.documents
        where ${matchesDocument('documents')} and ${condition ?? sql`true`} offset 0) documents`;
}

/** Ends the transaction too. */
export async function fetchChunks(
  tx: Transaction,
  target: Target,
  condition: Sql | undefined,
  keys: ChunkKey[],
): Promise<Map<string, StoredChunk>> {
  const rows = await tx.queryAndFinish<StoredChunk>(selectChunks(keyed(target, keys, chunkKeyColumns), condition));
  return new Map(rows.map((row) => [keyOf(row), row]));
}

/** The best `count` rows of a statement that gives neighbours, each with its chunk and the number of all the rows. */
export function withChunks(
  { collection, namespace }: Target,
  condition: Sql | undefined,
  neighbors: Sql,
  count: number,
): Sql {
  const best = sql`(
    select ${collection.id}::int as collection_id, ${namespace}::text as namespace, "documentId" as document_id,
      "chunkId" as chunk_id, distance, count(*) over ()::int as found
    from (${neighbors}) neighbors order by distance + 0, 3, 4 limit ${count}) k`;
  return selectChunks(best, condition, raw(', distance, found'));
}

export function toHit<Meta>({ chunkId: _, ...hit }: Found<Meta>): Hit<Meta> {
  return hit;
}

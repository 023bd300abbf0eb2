import { type ChunkKey, chunkKeyColumns, forEachRow, keyed, keyOf, matchesChunk, sameDocument } from '../db/keys.js';
import { toSimilarity } from '../db/pgvector.js';
import type { Target } from '../db/scope.js';
import { nothing, raw, type Sql, sql } from '../db/sql.js';
import type { Queryable, Settings, Transaction } from '../db/transaction.js';
import type { Candidate, SideRequest, StoredChunk } from './candidates.js';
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
function selectChunks(target: Target, keys: Sql, condition: Sql | undefined, more: Sql = nothing): Sql {
  return sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId", position as "chunkIndex", text, title, metadata,
      start_offset as start, end_offset as end, headings, page ${more}
    from ${keys},
      lateral (select * from rag.chunks where ${matchesChunk('chunks')} ${forEachRow(target)}) chunks,
      lateral (
        select title, metadata from rag.documents
        where ${sameDocument('documents', 'chunks')} and ${condition ?? sql`true`} ${forEachRow(target)}) documents`;
}

/** Ends the transaction too. */
export async function fetchChunks(
  tx: Transaction,
  target: Target,
  condition: Sql | undefined,
  keys: ChunkKey[],
): Promise<Map<string, StoredChunk>> {
  const rows = await tx.queryAndFinish<StoredChunk>(
    selectChunks(target, keyed(target, keys, chunkKeyColumns), condition),
  );
  return new Map(rows.map((row) => [keyOf(row), row]));
}

/** A row of a side's statement. `found` counts the rows before the limit. */
export type Best = ChunkKey & { cost: number; found: number };

/**
 * Runs a statement that gives "documentId", "chunkId" and `cost`, for its rows of least cost. When those will be the
 * hits, their chunks come along and the transaction ends, all in one round trip.
 */
export async function findBest(
  request: SideRequest,
  rows: Sql,
  settings?: Settings,
): Promise<(Best & Pick<Candidate, 'chunk'>)[]> {
  const { db, target, condition, depth, isOnlySide } = request;
  // `+ 0`, because Postgres takes an index scan to be in order already.
  const best = sql`
    select "documentId", "chunkId", cost, count(*) over ()::int as found from (${rows}) candidates
    order by cost + 0, 1, 2 limit ${depth}`;
  const keys = sql`(
    select ${target.collection.id}::int as collection_id, ${target.namespace}::text as namespace,
      "documentId" as document_id, "chunkId" as chunk_id, cost, found from (${best}) best) k`;
  const statement = isOnlySide ? selectChunks(target, keys, condition, raw(', cost, found')) : best;
  await request.inspect?.(statement, settings);
  if (!isOnlySide) return db.query<Best>(statement, settings);
  const hits = await db.queryAndFinish<Best & StoredChunk>(statement, settings);
  return hits
    .map(({ cost, found, ...chunk }) => ({ documentId: chunk.documentId, chunkId: chunk.chunkId, cost, found, chunk }))
    .sort((a, b) => a.cost - b.cost);
}

export function toHit<Meta>({ chunkId: _, ...hit }: Found<Meta>): Hit<Meta> {
  return hit;
}

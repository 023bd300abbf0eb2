// What the two sides of a search share: counting what a condition keeps, and reading the chunks that they rank.

import { toSimilarity } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import { nothing, raw, sql } from '../db/sql.js';
import type { Queryable, Settings, Transaction } from '../db/transaction.js';
import { hashToUuid } from '../support/hash.js';
import { Lru } from '../support/lru.js';
import type { Target } from './access.js';
import type { CollectionState } from './catalog.js';
import { namespaceSize } from './catalog.js';
import type { ChunkKey } from './keys.js';
import { chunkKeyColumns, forEachRow, inScope, keyed, keyOf, matchesChunk, sameDocument } from './keys.js';

/** A chunk with its document's title and metadata. */
export interface ChunkRow extends ChunkKey {
  chunkIndex: number;
  text: string;
  title: string | null;
  metadata: unknown;
  start: number;
  end: number;
  headings: string[];
  page: number | null;
}

export interface Candidate extends ChunkKey {
  /** Set if the side read it in passing. */
  chunk?: ChunkRow;
  similarity: number | null;
  keywordScore: number | null;
}

/** What the namespace, filter and `where` keep. */
export interface Matching {
  namespaceChunks: number;
  /** Exact, unless `capped`: then at least this many. */
  chunks: number;
  capped: boolean;
  /** Every matching document, when a condition keeps few. */
  documentIds: string[] | undefined;
}

export interface SideRequest {
  db: Transaction;
  target: Target;
  /** The filter and `where`, as a condition on `rag.documents`. */
  condition: Sql | undefined;
  matching: Promise<Matching>;
  /** How many hits the caller needs, and how many candidates to bring for them. */
  limit: number;
  depth: number;
  exact: boolean;
  /** True when this side's candidates are the hits. */
  isOnlySide: boolean;
  /** Given by `explain()`, to see each statement before it runs. */
  inspect: ((statement: Sql, settings?: Settings) => Promise<void>) | undefined;
}

export interface Side<Report> {
  /** Best first. */
  candidates: Candidate[];
  report: Omit<Report, 'indexes'>;
}

// A count over the cap only picks between two plans that are both right, so a recent one saves a round trip.
const recentCounts = new WeakMap<CollectionState, Lru<Matching>>();

/** Counts matches up to `cap` chunks, which is all that choosing a plan needs. */
export async function countMatching(
  db: Queryable,
  target: Target,
  condition: Sql | undefined,
  cap: number,
): Promise<Matching> {
  const recent = recentCounts.get(target.collection) ?? new Lru<Matching>(1000, 5000);
  recentCounts.set(target.collection, recent);
  const key = hashToUuid(target.namespace, condition?.fingerprint() ?? '');
  const known = recent.get(key);
  if (known && known.chunks > cap) return known;
  const matching = await count(db, target, condition, cap);
  if (matching.chunks > cap) recent.set(key, matching);
  return matching;
}

async function count(db: Queryable, target: Target, condition: Sql | undefined, cap: number): Promise<Matching> {
  const [[size], kept] = await Promise.all([
    db.query<{ chunks: number }>(namespaceSize(target)),
    condition &&
      db.query<{ chunks: number; ids: string[] | null }>(sql`
        select coalesce(sum(chunk_count), 0)::float8 as chunks,
          case when sum(chunk_count) <= ${cap} then json_agg(id) end as ids
        from (
          select id, chunk_count from rag.documents
          where ${inScope('documents', target)} and chunk_count > 0 and ${condition} limit ${cap + 1}) kept`),
  ]);
  const namespaceChunks = size!.chunks;
  if (!kept) return { namespaceChunks, chunks: namespaceChunks, capped: false, documentIds: undefined };
  const { chunks, ids } = kept[0]!;
  return { namespaceChunks, chunks, capped: chunks > cap, documentIds: chunks > cap ? undefined : (ids ?? []) };
}

/** Whether the document of each row meets the condition. */
export function documentMeets(target: Target, table: 'chunks' | 'embeddings', condition: Sql | undefined): Sql {
  if (!condition) return sql`true`;
  return sql`exists (select from rag.documents where ${sameDocument('documents', table)} and ${condition} ${forEachRow(target)})`;
}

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
): Promise<Map<string, ChunkRow>> {
  const rows = await tx.queryAndFinish<ChunkRow>(selectChunks(target, keyed(target, keys, chunkKeyColumns), condition));
  return new Map(rows.map((row) => [keyOf(row), row]));
}

/** A row of a side's statement. `found` counts the rows before the limit. */
export type CostRow = ChunkKey & { cost: number; found: number };

/**
 * Runs a statement that gives "documentId", "chunkId" and `cost`, for its rows of least cost. When those will be the
 * hits, their chunks come along and the transaction ends, all in one round trip.
 */
export async function findCheapest(
  request: SideRequest,
  rows: Sql,
  settings?: Settings,
): Promise<(CostRow & Pick<Candidate, 'chunk'>)[]> {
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
  if (!isOnlySide) return db.query<CostRow>(statement, settings);
  const hits = await db.queryAndFinish<CostRow & ChunkRow>(statement, settings);
  return hits
    .map(({ cost, found, ...chunk }) => ({ documentId: chunk.documentId, chunkId: chunk.chunkId, cost, found, chunk }))
    .sort((a, b) => a.cost - b.cost);
}

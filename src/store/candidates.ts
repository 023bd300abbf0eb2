// What the two sides of a search share: counting what a condition keeps, and reading the chunks that they rank.

import { LRUCache } from 'lru-cache';
import { toSimilarity } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { hashToUuid } from '../support/hash.js';
import type { CollectionState } from './catalog.js';
import { MetadataCondition } from './filter.js';
import type { ChunkKey, NamespaceTransaction } from './keys.js';
import {
  chunkKeyColumns,
  existsForEachRow,
  inScope,
  keyed,
  keyOf,
  matchesChunk,
  namespaceSize,
  sameDocument,
} from './keys.js';

export interface Candidate extends ChunkKey {
  similarity: number | null;
}

/** What the namespace, filter and `where` keep. */
export interface Matching {
  namespaceChunks: number;
  /** Exact, unless `capped`: then at least this many. */
  chunks: number;
  capped: boolean;
  /** Every matching chunk, when a phrase keeps few. */
  chunkKeys?: ChunkKey[];
  /** Every matching document, when a condition keeps few. */
  documentIds: string[] | undefined;
}

export interface SideRequest {
  tx: NamespaceTransaction;
  /** The filter and `where`, as a condition on `rag.documents`. */
  condition: Sql | undefined;
  matching: Promise<Matching>;
  /** How many hits the caller needs, and how many candidates to bring for them. */
  limit: number;
  depth: number;
  exact: boolean;
  /** Given by `explain()`, to see each statement before it runs. */
  inspect: ((statement: Sql, settings?: Settings) => Promise<void>) | undefined;
}

// A count over the cap only picks between two plans that are both right, so a recent one saves a round trip.
const recentCounts = new WeakMap<CollectionState, LRUCache<string, Matching>>();

/** Counts matches up to `cap` chunks, which is all that choosing a plan needs. */
export async function countMatching(
  tx: NamespaceTransaction,
  condition: Sql | undefined,
  cap: number,
): Promise<Matching> {
  const recent = recentCounts.get(tx.collection) ?? new LRUCache<string, Matching>({ max: 1000, ttl: 5000 });
  recentCounts.set(tx.collection, recent);
  const key = hashToUuid(tx.namespace, String(cap), condition?.fingerprint() ?? '');
  const known = recent.get(key);
  if (known) return known;
  const matching = await count(tx, condition, cap);
  if (matching.chunks > cap) recent.set(key, matching);
  return matching;
}

async function count(tx: NamespaceTransaction, condition: Sql | undefined, cap: number): Promise<Matching> {
  const [[size], kept] = await Promise.all([
    tx.query<{ chunks: number }>(namespaceSize(tx)),
    condition &&
      tx.query<{ chunks: number; ids: string[] | null }>(sql`
        select coalesce(sum(chunk_count), 0)::float8 as chunks,
          case when sum(chunk_count) <= ${cap} then json_agg(id) end as ids
        from (
          select id, chunk_count from rag.documents
          where ${inScope('documents', tx)} and chunk_count > 0 and ${condition} limit ${cap + 1}) kept`),
  ]);
  const namespaceChunks = size!.chunks;
  if (!kept) return { namespaceChunks, chunks: namespaceChunks, capped: false, documentIds: undefined };
  const { chunks, ids } = kept[0]!;
  return { namespaceChunks, chunks, capped: chunks > cap, documentIds: chunks > cap ? undefined : (ids ?? []) };
}

/** Whether the document of each row meets the condition. */
export function documentMeets(
  tx: NamespaceTransaction,
  table: 'chunks' | 'embeddings' | 'sketches',
  condition: Sql | undefined,
): Sql {
  if (!condition) return sql`true`;
  const test = condition instanceof MetadataCondition ? condition.forOneRow : condition;
  return existsForEachRow(tx, sql`rag.documents where ${sameDocument('documents', table)} and ${test}`);
}

/** Gives a similarity to the candidates that only the keyword side found. */
export async function fillSimilarity(
  tx: NamespaceTransaction,
  vector: Float32Array,
  candidates: Candidate[],
): Promise<void> {
  const missing = new Map(candidates.filter(({ similarity }) => similarity === null).map((one) => [keyOf(one), one]));
  if (missing.size === 0) return;
  const { pgvector, metric } = tx.collection;
  const rows = await tx.query<ChunkKey & { distance: number }>(sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId",
      ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as distance
    from ${keyed(tx, [...missing.values()], chunkKeyColumns)}, rag.embeddings
    where ${matchesChunk('embeddings')} and space_id = ${tx.space!.id}`);
  for (const row of rows) missing.get(keyOf(row))!.similarity = toSimilarity(metric, row.distance);
}

/** A row of a scan. `found` counts the rows that it chose from. */
export type CostRow = ChunkKey & { cost: number; found: number };

/** The rows of least cost from a statement that gives "documentId", "chunkId", `cost` and `found`. */
export const cheapest = (rows: Sql, depth: number): Sql => sql`
  select "documentId", "chunkId", cost, found from (${rows}) candidates
  order by cost + 0, 1, 2 limit ${depth}`;

export async function findCheapest(request: SideRequest, rows: Sql, settings?: Settings): Promise<CostRow[]> {
  const statement = cheapest(rows, request.depth);
  await request.inspect?.(statement, settings);
  return request.tx.query<CostRow>(statement, settings);
}

// What the two sides of a search share.

import type { CollectionState } from '../db/catalog.js';
import { type ChunkKey, forEachRow, inScope, sameDocument } from '../db/keys.js';
import type { Target } from '../db/scope.js';
import { type Sql, sql } from '../db/sql.js';
import { namespaceSize } from '../db/terms.js';
import type { Queryable, Settings, Transaction } from '../db/transaction.js';
import { hashToUuid } from '../hash.js';
import { Lru } from '../lru.js';
import type { Hit } from './options.js';

export type StoredChunk = ChunkKey & Omit<Hit<unknown>, 'score' | 'similarity' | 'keywordScore'>;

export interface Candidate extends ChunkKey {
  /** Set if the side read it in passing. */
  chunk?: StoredChunk;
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

// What the two sides of a search share.
import type { CollectionState } from '../db/catalog.js';
import { type ChunkKey, inScope, sameDocument } from '../db/keys.js';
import type { Target } from '../db/scope.js';
import { type Sql, sql } from '../db/sql.js';
import { namespaceSize } from '../db/terms.js';
import type { Queryable, Settings, Transaction } from '../db/transaction.js';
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

// The size of a large namespace only picks between two plans that are both right, so a recent one saves a round trip.
const recentSizes = new WeakMap<CollectionState, Map<string, { chunks: number; until: number }>>();
const recentMs = 5000;
const mostRemembered = 1000;

async function countNamespace(db: Queryable, target: Target, cap: number): Promise<number> {
  const sizes = recentSizes.get(target.collection) ?? new Map();
  recentSizes.set(target.collection, sizes);
  const recent = sizes.get(target.namespace);
  if (recent && recent.chunks > 2 * cap && recent.until > Date.now()) return recent.chunks;
  const { chunks } = (await db.query<{ chunks: number }>(namespaceSize(target)))[0]!;
  if (sizes.size >= mostRemembered) sizes.clear();
  sizes.set(target.namespace, { chunks, until: Date.now() + recentMs });
  return chunks;
}

/** Counts matches up to `cap` chunks, which is all that choosing a plan needs. */
export async function countMatching(
  db: Queryable,
  target: Target,
  condition: Sql | undefined,
  cap: number,
): Promise<Matching> {
  const [namespaceChunks, kept] = await Promise.all([
    countNamespace(db, target, cap),
    condition &&
      db.query<{ chunks: number; ids: string[] | null }>(sql`
        select coalesce(sum(chunk_count), 0)::float8 as chunks,
          case when sum(chunk_count) <= ${cap} then json_agg(id) end as ids
        from (
          select id, chunk_count from rag.documents
          where ${inScope('documents', target)} and chunk_count > 0 and ${condition} limit ${cap + 1}) kept`),
  ]);
  if (!kept) return { namespaceChunks, chunks: namespaceChunks, capped: false, documentIds: undefined };
  const { chunks, ids } = kept[0]!;
  return { namespaceChunks, chunks, capped: chunks > cap, documentIds: chunks > cap ? undefined : (ids ?? []) };
}

/** Whether the document of each row meets the condition. `offset 0` keeps it a lookup for each row. */
export function documentMeets(table: 'chunks' | 'embeddings', condition: Sql | undefined): Sql {
  if (!condition) return sql`true`;
  return sql`exists (select from rag.documents where ${sameDocument('documents', table)} and ${condition} offset 0)`;
}

import type { SQL } from 'drizzle-orm';
import type { SearchMode } from '../events.js';
import type { Reranker } from '../models.js';
import type { ChunkRow } from '../store/chunks.js';
import type { Filter, Metadata, Stored } from '../store/filter-types.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import { limits } from '../support/limits.js';

/** Options of `search`. */
export interface SearchOptions<Meta = Metadata> {
  /** Default 10. */
  limit?: number;
  /** Default `hybrid`; `keyword` without an embedder; `vector` for a query without text. */
  mode?: SearchMode;
  filter?: Filter<Meta>;
  /** A Drizzle condition on `documents` from `pg-rag/schema`. It may consult the app's own tables. */
  where?: SQL;
  /** The weight of the vector side in a hybrid search, from 0 to 1. Default 0.5. */
  alpha?: number;
  /** How a hybrid search joins its sides: by scaled scores (the default), or by reciprocal rank. */
  fusion?: 'score' | 'rrf';
  /** Drops every hit whose `similarity` is lower, in any mode. */
  minSimilarity?: number;
  /** At most this many hits from one document. */
  perDocument?: number;
  /** Overrides the tuned `hnsw.ef_search`. */
  efSearch?: number;
  /** Overrides the tuned `ivfflat.probes`. */
  probes?: number;
  /** Compares every vector and scores every keyword match, however long that takes. */
  exact?: boolean;
  /** Orders a deeper list with a reranker, whose score becomes `score`. */
  rerank?: Reranker;
  /** From 0 to 1: how much a hit's being unlike those before it counts against its relevance. */
  diversity?: number;
  /** How many chunks `rerank` and `diversity` choose from. Default 50, or three times `limit`. */
  candidates?: number;
  /** Widens each hit by this many chunks on each side. Hits that then touch become one. */
  neighbors?: number;
  /** Stops the search, and its statement, after this long. */
  timeoutMs?: number;
  /** If the embedder is down, searches by keyword; if the reranker is, goes without. Each raises a warning event. */
  fallback?: boolean;
  signal?: AbortSignal;
}

/** A chunk that a search found. */
export interface Hit<Meta = Metadata> {
  documentId: string;
  chunkIndex: number;
  text: string;
  title: string | null;
  metadata: Stored<Meta>;
  /** What the hits are ordered by; higher is better. */
  score: number;
  /** The cosine, the dot product, or 1 / (1 + distance) for L2. Null without a query vector or an embedding. */
  similarity: number | null;
  /** BM25. Null if the keyword side did not find this chunk. */
  keywordScore: number | null;
  /** `document.text.slice(start, end)` equals `text`. */
  start: number;
  end: number;
  headings: string[];
  page: number | null;
}

export const searchChecks: Record<keyof SearchOptions, Check> = {
  limit: is.integer(1),
  mode: is.oneOf('hybrid', 'vector', 'keyword'),
  // Checked as it is compiled.
  filter: { accepts: () => true, expected: 'a filter' },
  where: { ...is.objectWith('getSQL'), expected: "a fragment made with Drizzle's sql tag or operators" },
  alpha: is.between(0, 1),
  fusion: is.oneOf('score', 'rrf'),
  minSimilarity: is.finite,
  perDocument: is.integer(1),
  efSearch: is.integer(1, 1000),
  probes: is.integer(1, 32_768),
  exact: is.boolean,
  rerank: is.objectWith('rerank'),
  diversity: is.between(0, 1),
  candidates: is.integer(1, limits.results),
  neighbors: is.integer(0, 20),
  timeoutMs: is.integer(1, 2 ** 31 - 1),
  fallback: is.boolean,
  signal: is.signal,
};

/** A hit that still knows its chunk, and the version of its document. */
export type KeyedHit<Meta> = Hit<Meta> & Pick<ChunkRow, 'chunkId' | 'version' | 'chunkCount'>;

export function toHit<Meta>({
  chunkId: _id,
  version: _version,
  chunkCount: _count,
  ...hit
}: KeyedHit<Meta>): Hit<Meta> {
  return hit;
}

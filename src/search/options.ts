import type { SQL } from 'drizzle-orm';
import type { SearchMode } from '../events.js';
import type { Highlight, Snippet } from '../keyword/highlight.js';
import type { Reranker } from '../models.js';
import type { ChunkRow } from '../store/chunks.js';
import type { Filter, Metadata, MetadataPath, Stored } from '../store/filter-types.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import { limits } from '../support/limits.js';

/** Favours documents that match a filter, or whose date is recent. A negative weight, down to -1, demotes them. */
export type Boost<Meta = Metadata> =
  { filter: Filter<Meta>; weight: number } | { field: MetadataPath<Meta>; halfLifeDays: number; weight: number };

/** Options of `search`. */
export interface SearchOptions<Meta = Metadata> {
  /** Default 10. */
  limit?: number;
  /** Skips this many hits. On unchanged data, successive pages neither repeat nor skip one. */
  offset?: number;
  /** Whether the keyword side needs `any` of the words (the default), or `all`. */
  match?: 'any' | 'all';
  /** With `web`, `"a phrase"` must occur in every hit and `-word` must not. Default `plain`. */
  syntax?: 'plain' | 'web';
  /** The last word may be unfinished. */
  prefix?: boolean;
  /** A word that the namespace lacks also matches its nearest spellings, which rank below exact matches. */
  typos?: boolean;
  /** Each multiplies the score by 1 + weight × (1 if its filter holds; its date's decay), before the limit. */
  boost?: readonly Boost<Meta>[];
  /** Adds `highlights`, `titleHighlights` and `snippet` to each hit. */
  highlight?: boolean;
  /** Default `hybrid`; `keyword` without an embedder; `vector` for a query without text. */
  mode?: SearchMode;
  filter?: Filter<Meta>;
  /** A Drizzle condition on `documents` from `pg-rag/schema`. It may consult the app's own tables. */
  where?: SQL;
  /** The weight of the vector side in a hybrid search, from 0 to 1. Default 0.5, or the embedder's own. */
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
  /** Orders a deeper list with a reranker. */
  rerank?: Reranker;
  /** From 0 to 1: how much the reranker counts beside the search's own score. At 1, the default, its score is `score`. */
  rerankWeight?: number;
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
  /** BM25, with the title and headings weighted. Null if the keyword side did not find this chunk. */
  keywordScore: number | null;
  /** `document.text.slice(start, end)` equals `text`. */
  start: number;
  end: number;
  headings: string[];
  page: number | null;
  /** The table's header row, when `text` starts below it. */
  tableHeader?: string;
  /** With `highlight`: where the query's words stand in `text`, and in `title`. */
  highlights?: Highlight[];
  titleHighlights?: Highlight[];
  snippet?: Snippet;
}

export const searchChecks: Record<keyof SearchOptions, Check> = {
  limit: is.integer(1),
  offset: is.integer(0),
  match: is.oneOf('any', 'all'),
  syntax: is.oneOf('plain', 'web'),
  prefix: is.boolean,
  typos: is.boolean,
  boost: is.arrayOf(is.object),
  highlight: is.boolean,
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
  rerankWeight: is.between(0, 1),
  diversity: is.between(0, 1),
  candidates: is.integer(1, limits.results),
  neighbors: is.integer(0, 20),
  timeoutMs: is.integer(1, 2 ** 31 - 1),
  fallback: is.boolean,
  signal: is.signal,
};

/** A hit that still knows its chunk, and the version of its document. */
export type KeyedHit<Meta> = Hit<Meta> &
  Pick<ChunkRow, 'chunkId' | 'version' | 'chunkCount'> & {
    /** Which of the searched namespaces it is from. */
    source: number;
    /** What the boosts multiply its score by. */
    factor: number;
    /** For a page of documents: the next best hits of its document. */
    others?: KeyedHit<Meta>[];
  };

export function toHit<Meta>(keyed: KeyedHit<Meta>): Hit<Meta> {
  const {
    chunkId: _id,
    version: _version,
    chunkCount: _count,
    source: _source,
    factor: _factor,
    others: _others,
    ...hit
  } = keyed;
  return hit;
}

/** Tells documents apart across the namespaces of one search. */
export const documentKey = ({ source, documentId }: { source: number; documentId: string }): string =>
  `${source} ${documentId}`;

/** Gives a test that passes the first `perDocument` items of each document. */
export function documentQuota(perDocument = Infinity): (item: { source: number; documentId: string }) => boolean {
  const counts = new Map<string, number>();
  return (item) => {
    const count = (counts.get(documentKey(item)) ?? 0) + 1;
    counts.set(documentKey(item), count);
    return count <= perDocument;
  };
}

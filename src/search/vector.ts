import { documentKeys, forEachRow, inScope, matchesDocument, sameDocument } from '../db/keys.js';
import { toSimilarity } from '../db/pgvector.js';
import { raw, type Sql, sql } from '../db/sql.js';
import type { SearchEffort, VectorIndex } from '../db/vector-index.js';
import { documentMeets, type Matching, type Side, type SideRequest } from './candidates.js';
import { findBest } from './hits.js';
import { type IndexScan, indexScan } from './index-scan.js';

/** How the vector side of a search ran. */
export interface VectorReport {
  /** `index-then-exact`: the index scan came back short, so every match was compared. */
  plan: 'exact' | 'index' | 'index-then-exact';
  /** The Postgres settings of the index scan. */
  settings: Record<string, string | number>;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

export interface VectorRequest extends SideRequest {
  vector: Float32Array;
  /** Overrides the tuned effort. */
  effort: Partial<SearchEffort>;
}

/** Past this, a search without an index takes tens of milliseconds. */
export const largeCollection = 10_000;

/** Up to this many vectors, comparing them all is about as fast as an index scan. */
export const exactFloor = 1000;

/**
 * The most matches for which filter-first exact search beats an index scan. Its cost grows with the matches, while the
 * scan's grows with rows / matches for each candidate, so the two cross at a square root.
 */
export function exactCeiling(index: VectorIndex | null | undefined, depth: number): number {
  return Math.ceil(Math.max(exactFloor, 4 * depth, Math.sqrt(3 * depth * (index?.rows ?? 0))));
}

export async function vectorSide(request: VectorRequest): Promise<Side<VectorReport>> {
  const { target, depth } = request;
  const { index } = target.space!;
  const matching = await request.matching;
  const started = performance.now();
  const scan =
    index &&
    !request.exact &&
    matching.chunks > exactCeiling(index, depth) &&
    filteredIndexScan(request, index, matching);

  const scanned = scan
    ? await findBest(request, sql`select *, distance as cost from (${scan.statement}) scan`, scan.settings)
    : [];
  const isComplete =
    scan && (scanned[0]?.found ?? 0) >= Math.min(scan.wanted, matching.capped ? Infinity : matching.chunks);
  const best = isComplete ? scanned : await findBest(request, exactScan(request, matching));
  return {
    candidates: best.map(({ cost, ...row }) => ({
      ...row,
      similarity: toSimilarity(target.collection.metric, cost),
      keywordScore: null,
    })),
    report: {
      plan: !scan ? 'exact' : isComplete ? 'index' : 'index-then-exact',
      settings: scan ? scan.settings : {},
      candidates: best.length,
      durationMs: performance.now() - started,
    },
  };
}

// Without the cast that the index is built on, Postgres cannot use the index for this.
function exactScan({ target, condition, vector, depth }: VectorRequest, { documentIds }: Matching): Sql {
  const { pgvector, metric } = target.collection;
  let matches = sql`rag.embeddings where ${inScope('embeddings', target)}`;
  if (documentIds) {
    matches = sql`${documentKeys(target, documentIds)}, rag.embeddings where ${matchesDocument('embeddings')}`;
  } else if (condition) {
    // The condition may name columns without their table, so it gets a scope in which only documents' are known.
    matches = sql`(select collection_id, namespace, id from rag.documents
        where ${inScope('documents', target)} and ${condition} ${forEachRow(target)}) documents, rag.embeddings
      where ${sameDocument('documents', 'embeddings')}`;
  }
  return sql`
    select embeddings.document_id as "documentId", embeddings.chunk_id as "chunkId",
      ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as cost
    from ${matches} and space_id = ${target.space!.id}
    order by cost, 1, 2 limit ${depth}`;
}

function filteredIndexScan(
  { target, condition, vector, limit, depth, effort }: VectorRequest,
  index: VectorIndex,
  matching: Matching,
): IndexScan {
  const rows = Math.max(index.rows, matching.namespaceChunks);
  const isFiltered = condition !== undefined || matching.chunks < rows * 0.8;
  // The index was tuned for ten hits and no filter.
  const scale = (tuned: number | null, factor = 1): number | null =>
    tuned && Math.ceil(tuned * factor * Math.sqrt(Math.max(1, limit / 10)));
  return indexScan(target.collection, target.space!, index, {
    vector,
    // A filtered scan gives rows only roughly in order, so it brings spares.
    count: Math.max(depth, isFiltered ? Math.ceil(1.4 * limit) : 0),
    effort: {
      efSearch: scale(index.efSearch),
      probes: scale(index.probes, isFiltered ? 2 : 1),
      rescore: scale(index.rescore),
    },
    overrides: effort,
    keeps: sql`namespace = ${target.namespace} and ${documentMeets(target, 'embeddings', condition)}`,
    selectivity: matching.chunks / rows,
  });
}

// Which scans a vector search tries, and in what order.

import { LRUCache } from 'lru-cache';
import { toSimilarity } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import type { Candidate, Matching, SideRequest } from '../store/candidates.js';
import { findCheapest } from '../store/candidates.js';
import type { CollectionState } from '../store/catalog.js';
import { MetadataCondition } from '../store/filter.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { hashToUuid } from '../support/hash.js';
import { thresholds } from '../support/thresholds.js';
import type { VectorRequest } from './scans.js';
import { bitScan, exactScan, hasCrudeBits, nearestThatMatch, rescoredOf } from './scans.js';
import { keepsSketches } from './sketches.js';

/** How the vector side of a search ran. */
export interface VectorReport {
  /**
   * `bits`: every match was ranked by one bit a dimension, and the best were compared in full. `index-then-…`: too few
   * of the nearest chunks matched, so the matches were searched instead.
   */
  plan: 'exact' | 'bits' | 'index' | 'index-then-exact' | 'index-then-bits';
  /** The Postgres settings of the index scan. */
  settings: Record<string, string | number>;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

/** The most matches that are counted before a search, and that are compared in full when they are known by key. */
export const exactCeiling = (depth: number): number => Math.max(thresholds.exactFloor, 4 * depth);

/** One way to find the nearest chunks. */
export interface VectorScan {
  rows: Sql;
  settings: Settings;
  /** Takes the scan's `found`. Undefined means that its rows are not the answer, and the next scan must run. */
  conclude(found: number): Pick<VectorReport, 'plan' | 'settings'> | undefined;
}

// Which conditions keep too many rows for a bit scan. Forgetting one costs only time.
const broadConditions = new WeakMap<CollectionState, LRUCache<string, true>>();

const hasSketches = ({ collection, space }: NamespaceTransaction): boolean =>
  keepsSketches(collection, space) && space!.index?.sketchDepth !== undefined;

/** Whether the first scan finds its own matches by an index, so that they need not be counted before. */
export const needsNoCount = ({ tx, condition, exact }: VectorRequest): boolean =>
  !exact && hasSketches(tx) && condition instanceof MetadataCondition && condition.isIndexed;

/** The scans to try in turn. The last always concludes. `matching` may be left out if `needsNoCount`. */
export function* vectorScans(request: VectorRequest, matching: Matching | undefined): Generator<VectorScan> {
  const { tx, condition, constraint, depth } = request;
  const { index } = tx.space!;
  const isFew = matching && (matching.chunkKeys || (matching.chunks <= exactCeiling(depth) && !needsNoCount(request)));
  const exact = (): VectorScan => ({
    rows: exactScan(request, matching ?? {}),
    settings: {},
    conclude: () => ({ plan: 'exact', settings: {} }),
  });
  if (!index || request.exact || isFew) return yield exact();

  const indexRows = Math.max(index.rows, matching?.namespaceChunks ?? 0, 1);
  const share = (matching?.namespaceChunks ?? indexRows) / indexRows;
  const isNarrowed = condition !== undefined || share < 0.5;
  const cap = Math.max(thresholds.bitCeiling, 20 * depth);
  if (hasSketches(tx) && isNarrowed && (condition || matching!.namespaceChunks <= cap)) {
    const broad = broadConditions.get(tx.collection) ?? new LRUCache<string, true>({ max: 1000, ttl: 60_000 });
    broadConditions.set(tx.collection, broad);
    const key = hashToUuid(tx.namespace, String(cap), condition?.fingerprint() ?? '');
    let isEmpty = false;
    const conclude: VectorScan['conclude'] = (found) => {
      isEmpty = found === 0;
      if (isEmpty) return undefined;
      if (found <= cap) return { plan: found <= rescoredOf(request, found) ? 'exact' : 'bits', settings: {} };
      broad.set(key, true);
      return undefined;
    };
    if (!broad.has(key)) yield { rows: bitScan(request, cap, cap), settings: {}, conclude };
    // The matches may lack sketches, or those that meet the constraint may all lie past the cap.
    if (isEmpty) return yield exact();
  }

  // The nearest chunks are searched for matches, first a few and then many. With no sketches to turn to, very many.
  const isWhole = !condition && !constraint && share > 0.98;
  const first = isWhole ? depth : Math.ceil((2.5 * depth) / share);
  const most = Math.max(4 * depth, (hasSketches(tx) ? 30 : 100) * Math.min(depth, 30));
  const counts = tx.collection.distribution ? [Math.ceil(1.4 * depth)] : [first, Math.min(most, 10 * first)];
  let settings: Settings = {};
  for (const among of new Set(counts.filter((count) => count >= counts[0]! && count <= most))) {
    const scan = nearestThatMatch(request, among);
    settings = scan.settings;
    yield { ...scan, conclude: (found) => (found >= depth ? { plan: 'index', settings } : undefined) };
  }

  // The matches lie far from the query, where crude bits rank too badly to rule any out.
  const kind = hasSketches(tx) && !hasCrudeBits(tx) ? 'bits' : 'exact';
  const plan = Object.keys(settings).length > 0 ? (`index-then-${kind}` as const) : kind;
  const rows = kind === 'bits' ? bitScan(request, indexRows, undefined) : exactScan(request, matching ?? {});
  yield { rows, settings: {}, conclude: () => ({ plan, settings }) };
}

export async function vectorSide(
  request: VectorRequest & SideRequest,
): Promise<{ candidates: Candidate[]; report: Omit<VectorReport, 'indexes'> }> {
  const matching = await request.matching;
  const started = performance.now();
  for (const scan of vectorScans(request, matching)) {
    const best = await findCheapest(request, scan.rows, scan.settings);
    const outcome = scan.conclude(best[0]?.found ?? 0);
    if (!outcome) continue;
    const { metric } = request.tx.collection;
    return {
      candidates: best.map(({ documentId, chunkId, cost }) => ({
        documentId,
        chunkId,
        similarity: toSimilarity(metric, cost),
      })),
      report: { ...outcome, candidates: best.length, durationMs: performance.now() - started },
    };
  }
  throw new Error('The last scan always concludes.');
}

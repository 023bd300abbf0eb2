// How a search should run. Nothing here reads the database.

import type { MatchOptions } from '../keyword/draft.js';
import type { SearchEffort, Space, VectorIndex } from '../store/catalog.js';
import { thresholds } from '../support/thresholds.js';
import { hitsExponent, leastBinaryDimensions, rowsExponent, sketchSample } from '../vector/definition.js';
import type { Scan, ScanRow } from '../vector/scans.js';
import type { SearchOptions } from './options.js';

/** What the plan of a vector search depends on. */
export interface Situation {
  space: Pick<Space, 'dimensions' | 'index' | 'center'>;
  isDistributed: boolean;
  namespaceChunks: number;
  /** With a filter or `where`: at least how many chunks it is known to keep. */
  matches: number | undefined;
  /** A recent scan of the same matches stayed under its cap, so this one need not count them. */
  isUnderCap?: boolean;
  /** Whether phrases or exclusions leave few chunks, or many. */
  constraint: 'few' | 'many' | undefined;
  /** How many hits must be right, and how many candidates to bring for them. */
  limit: number;
  depth: number;
  options: Pick<SearchOptions, 'exact' | 'efSearch' | 'probes'>;
}

/** Up to this many chunks are compared in full, whatever their size. */
export const fewChunks = (depth: number): number => Math.max(thresholds.exactFloor, 4 * depth);

// Reading a row costs about as much as comparing this many bytes.
const rowBytes = 200;

/** The scans to try in turn, until `judge` accepts one. It accepts the last, unless that has a cap. */
export function planScans(situation: Situation): Scan[] {
  const { space, namespaceChunks, matches, constraint, depth, options } = situation;
  const { index, dimensions } = space;
  if (!index || options.exact || constraint === 'few' || namespaceChunks <= fewChunks(depth))
    return [{ kind: 'exact' }];

  const share = namespaceChunks / Math.max(index.rows, namespaceChunks);
  const isNarrowed = matches !== undefined || share < 0.5;
  if (isNarrowed && matches === undefined && namespaceChunks * (2 * dimensions + rowBytes) <= thresholds.exactBytes)
    return [{ kind: 'exact' }];

  // Bits that are few, or that rank badly, rule out only a share of the rows, however many those are.
  const hasBits =
    Boolean(space.center) && dimensions >= leastBinaryDimensions / 4 && index.sketchDepth! <= sketchSample / 3;
  const ofMatches = (cap?: number): Scan[] => [
    ...(hasBits ? bitScans(situation, index, cap) : []),
    { kind: 'exact', cap },
  ];
  // The harder the index must work, the more matches can be scanned in the same time.
  const scannable = thresholds.bitCeiling * Math.max(1, (index.efSearch ?? 0) / 250);
  const cap = Math.max(hasBits ? scannable : scannable / 5, 20 * depth);
  if (isNarrowed && (matches ?? namespaceChunks) <= cap)
    return ofMatches(namespaceChunks > cap && !situation.isUnderCap ? Math.ceil(cap) : undefined);

  // The nearest chunks are searched for matches, first a few and then many. With no bits to turn to, very many.
  const first = matches === undefined && !constraint && share > 0.98 ? depth : Math.ceil((2.5 * depth) / share);
  const most = Math.max(4 * depth, (hasBits ? 30 : 100) * Math.min(depth, 30));
  const counts = situation.isDistributed ? [Math.ceil(1.4 * depth)] : [first, Math.min(most, 10 * first)];
  const ofIndex = [...new Set(counts)].filter((among) => among >= counts[0]! && among <= most);
  return [
    ...ofIndex.map((among): Scan => ({ kind: 'index', among, effort: effortFor(situation, index, among) })),
    ...ofMatches(),
  ];
}

function bitScans(
  { namespaceChunks, matches, limit, depth }: Situation,
  index: VectorIndex,
  cap: number | undefined,
): Scan[] {
  const rows = matches === undefined ? namespaceChunks : Math.max(matches, sketchSample);
  const needed = index.sketchDepth! * Math.max(1, limit / 10) ** hitsExponent * (rows / sketchSample) ** rowsExponent;
  return [1, 4, 16].map((times) => ({ kind: 'bits', cap, rescore: times * Math.ceil(Math.max(2 * depth, needed)) }));
}

/** The index was tuned for ten hits. */
function effortFor({ limit, depth, options }: Situation, index: VectorIndex, among: number): SearchEffort {
  const scale = (tuned: number | null, exponent: number): number =>
    Math.ceil((tuned ?? 0) * Math.max(1, (limit * among) / depth / 10) ** exponent);
  // Under a filter the hits lie further out, where the bits rank worse, so all that the walk finds is rescored.
  const tuned = among > depth ? Math.max(index.rescore ?? 0, index.efSearch ?? 0) : index.rescore;
  // A caller who did not ask for a binary index expects `efSearch` to trade recall for time, as on any other.
  const rescore = (index.isAuto && options.efSearch) || scale(tuned, hitsExponent);
  const fetched = index.quantization ? Math.max(rescore, Math.ceil(1.5 * among)) : among;
  return {
    efSearch: options.efSearch ?? Math.min(1000, Math.max(scale(index.efSearch, 0.5), fetched)),
    probes: options.probes ?? Math.min(index.lists ?? 0, scale(index.probes, 0.5)),
    rescore: fetched,
  };
}

/** What follows from a scan's rows: they are the answer, or the next scan must run, or the last, or a new plan. */
export function judge(
  scan: Scan,
  rows: ScanRow[],
  { limit, depth }: Pick<Situation, 'limit' | 'depth'>,
): 'accept' | 'next' | 'last' | 'replan' {
  if (rows[0]?.place === -1) return 'replan';
  if (scan.kind === 'exact') return 'accept';
  if (scan.kind === 'index') return rows.length >= depth ? 'accept' : 'next';
  // The matches may lack sketches.
  if (rows.length === 0) return 'last';
  if (rows[0]!.compared < scan.rescore) return 'accept';
  // If some of the best came from the far half of those compared, the bits suit this query badly, and more lie beyond.
  const best = rows.slice(0, Math.max(limit, 10));
  const far = best.filter(({ place }) => 2 * place > scan.rescore).length;
  return rows.length < depth || far >= best.length / 10 ? 'next' : 'accept';
}

/** Up to this many documents that meet a condition are listed, so that the keyword side reads no others. */
export const fewDocuments = 1000;

export function planWords(
  { match, prefix, typos, exact }: Pick<SearchOptions, 'match' | 'prefix' | 'typos' | 'exact'>,
  query: { length: number; isFiltered: boolean; countsAll: boolean; hasPostings: boolean },
): MatchOptions {
  // Making postings from tsvectors takes far longer than reading them, and a long query has many words to share the budget.
  const longestList = thresholds.longestList / (query.hasPostings ? 1 : 8) / Math.max(1, query.length / 200);
  return {
    ...{ match, prefix, typos },
    needsAllCompletions: query.isFiltered || query.countsAll,
    longestList: exact || match === 'all' || query.countsAll ? Infinity : longestList,
  };
}

// One ranking from the lists of both sides, and of every namespace that is searched.

import type { SearchMode } from '../events.js';
import type { KeywordMatch } from '../keyword/search.js';
import type { Candidate } from '../store/candidates.js';
import type { ChunkKey } from '../store/keys.js';
import { compareKeys } from '../store/keys.js';

export interface Ranked extends ChunkKey {
  source: number;
  score: number;
  similarity: number | null;
  keywordScore: number | null;
  factor: number;
}

/** What one namespace's sides found. A side that did not run is undefined. */
export interface SourceLists {
  /** Equal for namespaces whose similarities compare. */
  space: string;
  /** Best first. The first `depth` are the side's list, and any others are there because a boost may raise them. */
  nearest: Candidate[] | undefined;
  matches: KeywordMatch[] | undefined;
  /** True if no other chunk matches the words. */
  hasEveryMatch: boolean;
  /** The best match's BM25, as a share of what a chunk with all of the query's words would score. */
  coverage: number;
}

export interface Fusion {
  mode: SearchMode;
  method: 'score' | 'rrf';
  alpha: number;
  /** How many candidates each side was asked for. */
  depth: number;
  vectorDepth: number;
}

/** How many candidates each side brings at first. */
export const firstDepth = 50;
const rrfConstant = 60;
// Chosen on half of the benchmark's questions, and confirmed on the others.
const tailsToZero = 4;
const leastSpans = 1.5;
const trustedCoverage = 0.4;

/** Scales a side's scores, and says what a chunk gets that the side did not bring. */
interface Scale {
  of(score: number, rank: number): number;
  absent: number;
}

const byRank: Scale = { of: (_, rank) => 1 / (rrfConstant + rank + 1), absent: 0 };

// BM25 has a true zero. After a complete list come the chunks with no matching word, which score it.
function keywordScale(scores: number[], depth: number, isComplete: boolean): Scale {
  const best = scores[0] || 1;
  const last = isComplete && scores.length <= depth ? 0 : (scores.slice(0, depth).at(-1) ?? 0);
  return { of: (score) => score / best, absent: last / best };
}

// Similarity has none: some models put all texts between 0.7 and 0.9. So zero is put below the list, at a distance
// that follows the spread of its ordinary tail. A best hit that stands out from that tail then counts for more.
function similarityScale(scores: number[], depth: number): Scale {
  const [best = 0, last = 0] = [scores[0], scores.slice(0, Math.min(depth, firstDepth)).at(-1)];
  const tail = (scores[firstDepth / 5 - 1] ?? last) - last;
  const span = Math.max(leastSpans * (best - last), best - last + tailsToZero * tail);
  const of = (score: number): number => (span > 0 ? Math.max(0, 1 - (best - score) / span) : Number(score >= best));
  return { of, absent: of(scores.slice(0, depth).at(-1) ?? last) };
}

/**
 * Scaling gives the best keyword match full marks, even if it shares one chance word with the query, as with a
 * paraphrase or another language. So the keyword side loses weight when that match covers little of the query.
 */
function vectorWeight(alpha: number, coverage: number): number {
  // Never zero, so that keywords still order what the vectors cannot.
  const trust = Math.min(1, Math.max(coverage, 0.02) / trustedCoverage) ** 3;
  return alpha / (alpha + (1 - alpha) * trust);
}

/** Best first. Ties are in a fixed order. */
export function fuse(sources: SourceLists[], { mode, method, alpha, depth, vectorDepth }: Fusion): Ranked[] {
  type Entry = Ranked & { byVector?: number; byKeyword?: number };
  const entries = new Map<string, Entry>();
  const entryOf = (source: number, { documentId, chunkId }: ChunkKey): Entry => {
    const key = `${source} ${chunkId}${documentId}`;
    const entry = entries.get(key) ?? {
      documentId,
      chunkId,
      source,
      score: 0,
      similarity: null,
      keywordScore: null,
      factor: 1,
    };
    entries.set(key, entry);
    return entry;
  };
  const merged = <Item>(pick: (lists: SourceLists) => Item[] | undefined, value: (item: Item) => number) =>
    sources
      .flatMap((lists, source) => (pick(lists) ?? []).map((item) => ({ item, source, value: value(item) })))
      .sort((a, b) => b.value - a.value);
  const isRrf = mode === 'hybrid' && method === 'rrf';
  const asItIs: Scale = { of: (score) => score, absent: 0 };

  const spaces = new Set(sources.filter(({ nearest }) => nearest).map(({ space }) => space));
  const absentBySpace = new Map<string, number>();
  for (const space of spaces) {
    const list = merged(
      (lists) => (lists.space === space ? lists.nearest : []),
      ({ similarity }) => similarity!,
    );
    const isAlone = mode === 'vector' && spaces.size === 1;
    const scale = isAlone
      ? asItIs
      : isRrf
        ? byRank
        : similarityScale(
            list.map(({ value }) => value),
            vectorDepth,
          );
    absentBySpace.set(space, list.length > 0 ? scale.absent : 0);
    list.forEach(({ item, source, value }, rank) => {
      Object.assign(entryOf(source, item), { similarity: value, byVector: scale.of(value, rank) });
    });
  }

  const list = merged(
    ({ matches }) => matches,
    ({ score }) => score,
  );
  const isComplete = sources.every(({ hasEveryMatch }) => hasEveryMatch);
  const scale =
    mode !== 'hybrid'
      ? asItIs
      : isRrf
        ? byRank
        : keywordScale(
            list.map(({ value }) => value),
            depth,
            isComplete,
          );
  list.forEach(({ item, source, value }, rank) => {
    const entry = entryOf(source, item);
    // Past the list are the matches that boosts brought, which must not change the scores of the other side's chunks.
    const counts = rank < depth || entry.byVector === undefined;
    Object.assign(entry, { keywordScore: item.bm25, byKeyword: counts ? scale.of(value, rank) : undefined });
  });

  const coverage = Math.max(...sources.map((lists) => lists.coverage));
  const hybridWeight = isRrf || list.length === 0 ? alpha : vectorWeight(alpha, coverage);
  const weight = mode === 'hybrid' ? hybridWeight : Number(mode === 'vector');
  return Array.from(entries.values(), ({ byVector, byKeyword, ...entry }) => {
    const { nearest, space } = sources[entry.source]!;
    const words = byKeyword ?? scale.absent;
    // A keyword-only collection is not marked down for having no vectors.
    const meaning = nearest ? (byVector ?? absentBySpace.get(space)!) : words;
    return { ...entry, score: weight * meaning + (1 - weight) * words };
  }).sort(byScore);
}

// A tie goes to the chunk that both sides found, then to the keyword side's.
export const byScore = (a: Ranked, b: Ranked): number =>
  b.score - a.score ||
  Number(a.similarity === null || a.keywordScore === null) - Number(b.similarity === null || b.keywordScore === null) ||
  (b.keywordScore ?? 0) - (a.keywordScore ?? 0) ||
  (b.similarity ?? 0) - (a.similarity ?? 0) ||
  a.source - b.source ||
  compareKeys(a, b);

import type { Candidate } from '../store/candidates.js';
import { keyOf } from '../store/keys.js';

export interface Ranked extends Candidate {
  score: number;
}

export interface Fusion {
  method: 'score' | 'rrf';
  alpha: number;
  /** How many candidates each side was asked for. */
  depth: number;
}

const rrfConstant = 60;

/** One ranking from two. A side gives nothing to a chunk that it did not bring. */
export function fuse(vector: Candidate[], keyword: Candidate[], { method, alpha, depth }: Fusion): Ranked[] {
  const fused = new Map<string, Ranked>();
  const add = (side: Candidate[], field: 'similarity' | 'keywordScore', weight: number, floor: number): void => {
    const range = (side[0]?.[field] ?? 0) - floor;
    side.forEach((candidate, rank) => {
      const entry = fused.get(keyOf(candidate)) ?? { ...candidate, score: 0 };
      const scaled = range > 0 ? (candidate[field]! - floor) / range : 1;
      entry[field] = candidate[field];
      entry.score += weight * (method === 'rrf' ? 1 / (rrfConstant + rank + 1) : scaled);
      fused.set(keyOf(candidate), entry);
    });
  };
  add(vector, 'similarity', alpha, vector.at(-1)?.similarity ?? 0);
  // After a short list come the chunks with no matching term, which score zero. Its last hit is better than those.
  add(keyword, 'keywordScore', 1 - alpha, keyword.length < depth ? 0 : keyword.at(-1)!.keywordScore!);
  // The sort is stable, so ties stay in the order of the vector side, then of the keyword side.
  const tieBreak = (a: Ranked, b: Ranked): number => (alpha < 0.5 ? (b.keywordScore ?? 0) - (a.keywordScore ?? 0) : 0);
  return [...fused.values()].sort((a, b) => b.score - a.score || tieBreak(a, b));
}

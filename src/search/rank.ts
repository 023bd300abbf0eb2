// The order of a search's chunks.
//
// A deeper search can reorder what a shallower one found. To make pages fit together, the order is built in tiers of
// fixed depths: the first tier's best chunks, then those that the next adds, and so on.

import { weighTogether } from '../keyword/query.js';
import type { Candidate } from '../store/candidates.js';
import { fillSimilarity } from '../store/candidates.js';
import { keyOf } from '../store/keys.js';
import { boosted, readFactors } from './boost.js';
import type { Ranked, SourceLists } from './fusion.js';
import { byScore, firstDepth, fuse } from './fusion.js';
import { documentQuota } from './options.js';
import type { Source, SourceRequest } from './source.js';

export interface RankRequest extends SourceRequest {
  /** How many chunks are needed, from the first on. */
  count: number;
  /** The size of a page, which is the first tier of a vector search. */
  pageSize: number;
  options: SourceRequest['options'] & { alpha: number };
}

export interface Ranking {
  /** At least `count` chunks, unless `hasEnded`. */
  sequence: Ranked[];
  hasEnded: boolean;
  /** All that the last tier found, best first, whatever `perDocument` says. */
  candidates: Ranked[];
  /** For a page of documents: the chunks of the vector side, which are the same for every page. */
  nearest: Ranked[];
}

// A boost can raise only what has been retrieved.
const boostedDepth = 200;
const keywordDepth = 16;

function firstTier({ mode, pageSize, boosts, options: { perDocument } }: RankRequest): number {
  if (mode === 'vector') return Math.max(pageSize * (perDocument ? 2 : 1), boosts ? boostedDepth : 0);
  return mode === 'keyword' && !perDocument ? keywordDepth : firstDepth;
}

export async function rank(sources: Source[], request: RankRequest): Promise<Ranking> {
  const { mode, text, count, boosts, vectorCandidates, options } = request;
  const readWords = async (isWide: boolean): Promise<void> => {
    await Promise.all(sources.map((source) => source.readWords(isWide)));
    weighTogether(sources.flatMap(({ query }) => query ?? []));
  };
  const words = readWords(false);
  // Otherwise the vector side starts at once, and Node scores the postings while Postgres scans the vectors.
  if (mode === 'vector' || text!.phrases.length + text!.excluded.length > 0) await words;
  let mayWiden = options.prefix || options.typos;
  const byKeyword = async (depth: number): Promise<Awaited<ReturnType<Source['bestMatches']>>[]> => {
    await words;
    const sides = await Promise.all(sources.map((source) => source.bestMatches(depth)));
    const widens = mayWiden && sides.every(({ matches }) => matches.length === 0);
    mayWiden = false;
    return widens ? readWords(true).then(() => byKeyword(depth)) : sides;
  };

  const sequence: Ranked[] = [];
  const placed = new Set<string>();
  const hasRoom = documentQuota(options.perDocument);
  let nearest: (Candidate[] | undefined)[] | undefined;
  for (let depth = firstTier(request); ; depth *= 4) {
    const vectorDepth = vectorCandidates ?? depth;
    const [matches, near] = await Promise.all([
      mode === 'vector' ? undefined : byKeyword(depth),
      (vectorCandidates && nearest) || Promise.all(sources.map((source) => byVector(source, request, vectorDepth))),
    ]);
    nearest = near;
    const tiers = sources.map(
      (source, at): SourceLists => ({
        space: source.space,
        nearest: near[at],
        matches: matches?.[at]?.matches,
        hasEveryMatch: matches?.[at]?.hasEnded ?? true,
        coverage: (matches?.[at]?.matches[0]?.bm25 ?? 0) / (source.query?.fullScore || 1),
      }),
    );
    const hasEnded = tiers.every((tier) => hasReachedEnd(tier, request, depth));
    let candidates = fuse(tiers, { mode, method: options.fusion ?? 'score', alpha: options.alpha, depth, vectorDepth });
    if (boosts || options.minSimilarity !== undefined) {
      const own = sources.map((source, at) =>
        adjust(
          source,
          request,
          candidates.filter((entry) => entry.source === at),
        ),
      );
      candidates = (await Promise.all(own)).flat().sort(byScore);
    }
    for (const entry of hasEnded ? candidates : candidates.slice(0, mode === 'hybrid' ? 2 * depth : depth)) {
      const key = `${entry.source} ${keyOf(entry)}`;
      if (placed.has(key)) continue;
      placed.add(key);
      // A later tier has another scale, and may find what an earlier one missed. Scores still never rise.
      const score = mode === 'vector' ? entry.score : Math.min(entry.score, sequence.at(-1)?.score ?? Infinity);
      if (hasRoom(entry)) sequence.push({ ...entry, score });
    }
    if (sequence.length < count && !hasEnded) continue;
    const keys = new Set(vectorCandidates ? near[0]?.map(keyOf) : []);
    return { sequence, hasEnded, candidates, nearest: candidates.filter((entry) => keys.has(keyOf(entry))) };
  }
}

async function byVector(
  source: Source,
  { mode, boosts, vectorCandidates }: RankRequest,
  depth: number,
): Promise<Candidate[] | undefined> {
  if (mode === 'keyword' || !source.namespace.vector) return undefined;
  // Every chunk is near to some degree, so beside keywords a favoured filter would bring in unrelated ones.
  const favoured = mode === 'vector' && !vectorCandidates ? (boosts?.favoured ?? []) : [];
  const limit = mode === 'vector' ? depth : Math.ceil(depth / 5);
  const lists = await Promise.all([undefined, ...favoured].map((filter) => source.nearest(depth, limit, filter)));
  return [...new Map(lists.flat().map((one) => [keyOf(one), one])).values()];
}

function hasReachedEnd(
  { nearest, hasEveryMatch }: SourceLists,
  { vectorCandidates, options }: RankRequest,
  depth: number,
): boolean {
  if (!nearest || vectorCandidates) return hasEveryMatch;
  const last = nearest[depth - 1];
  return last ? last.similarity! < (options.minSimilarity ?? -Infinity) : hasEveryMatch;
}

/** Applies `minSimilarity` and the boosts. */
async function adjust(
  source: Source,
  { boosts, options: { minSimilarity } }: RankRequest,
  entries: Ranked[],
): Promise<Ranked[]> {
  const needsRows = boosts || entries.some(({ similarity }) => similarity === null);
  const [factors] = needsRows
    ? await source.run((tx) =>
        Promise.all([
          boosts && readFactors(tx, boosts, [...new Set(entries.map(({ documentId }) => documentId))]),
          minSimilarity !== undefined && fillSimilarity(tx, source.vectorIn(tx), entries),
        ]),
      )
    : [];
  return entries
    .filter(({ similarity }) => minSimilarity === undefined || (similarity !== null && similarity >= minSimilarity))
    .map((entry) => {
      const factor = factors?.get(entry.documentId) ?? 1;
      return { ...entry, factor, score: boosted(entry.score, factor) };
    });
}

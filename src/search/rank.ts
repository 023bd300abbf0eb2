// The order of a search's chunks.
//
// Both sides are approximate, so a deeper search can reorder what a shallower one found. To make pages fit together,
// the order is built in tiers of fixed depths: the first tier's best chunks, then those that the next adds, and so on.

import type { Sql } from '../db/sql.js';
import { sql } from '../db/sql.js';
import type { Queryable, Settings } from '../db/transaction.js';
import { toVector } from '../embed/validate.js';
import type { SearchMode } from '../events.js';
import type { KeywordQuery } from '../keyword/query.js';
import { planQuery, weighTogether } from '../keyword/query.js';
import type { KeywordMatch, KeywordReport } from '../keyword/search.js';
import { findConstrained, keywordSide } from '../keyword/search.js';
import type { ParsedText } from '../keyword/syntax.js';
import type { Matching, SideRequest } from '../store/candidates.js';
import { countMatching, fillSimilarity } from '../store/candidates.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { keyOf } from '../store/keys.js';
import type { VectorReport } from '../vector/search.js';
import { exactCeiling, vectorSide } from '../vector/search.js';
import type { Boosts } from './boost.js';
import { boosted, readFactors } from './boost.js';
import type { Ranked, SourceLists } from './fusion.js';
import { byScore, firstDepth, fuse } from './fusion.js';
import type { SearchOptions } from './options.js';
import { documentQuota } from './options.js';

/** One namespace of a search. */
export interface Source {
  condition: Sql | undefined;
  /** The query's vector from this namespace's embedder. */
  vector: ArrayLike<number> | undefined;
  /** In the one transaction of a search of one namespace, or else in a transaction of its own. */
  run<T>(work: (tx: NamespaceTransaction) => Promise<T>): Promise<T>;
}

export interface RankRequest {
  mode: SearchMode;
  text: ParsedText | undefined;
  /** How many chunks are needed, from the first on. */
  count: number;
  /** The size of a page, which is the first tier of a vector search. */
  pageSize: number;
  /** For a page of documents, whose vector side is this many chunks and no more. */
  vectorCandidates: number | undefined;
  boosts: Boosts | undefined;
  options: Omit<SearchOptions, 'filter' | 'boost'> & { alpha: number };
  /** Also asks Postgres for its plans. */
  explains: boolean;
}

export interface Reports {
  /** Undefined if the search had no need to count, which `explain` always does. */
  matching: Matching | undefined;
  vector: VectorReport | null;
  keyword: KeywordReport | null;
}

export interface Ranking {
  /** At least `count` chunks, unless `hasEnded`. */
  sequence: Ranked[];
  hasEnded: boolean;
  /** All that the last tier found, best first, whatever `perDocument` says. */
  candidates: Ranked[];
  /** For a page of documents: those of the first tier, which are the same for every page, and whether that is all. */
  first: { documentIds: string[]; hasEnded: boolean } | undefined;
  /** For each source. */
  queries: (KeywordQuery | undefined)[];
  reports: Reports[];
}

// A boost can raise only what has been retrieved.
const boostedDepth = 200;

export async function rank(sources: Source[], request: RankRequest): Promise<Ranking> {
  const { mode, count, boosts, options } = request;
  const { perDocument } = options;
  let depth = mode === 'vector' ? request.pageSize * (perDocument ? 2 : 1) : firstDepth;
  if (boosts && mode === 'vector') depth = Math.max(depth, boostedDepth);
  const searches = sources.map((source) => new SourceSearch(source, request));
  const queries = await Promise.all(searches.map((search) => search.prepare(depth)));
  weighTogether(queries.filter((query) => query !== undefined));

  const sequence: Ranked[] = [];
  const placed = new Set<string>();
  const hasRoom = documentQuota(perDocument);
  let first: Ranking['first'];
  for (; ; depth *= 4) {
    const tiers = await Promise.all(searches.map((search) => search.lists(depth)));
    const vectorDepth = request.vectorCandidates ?? depth;
    let candidates = fuse(tiers, { mode, method: options.fusion ?? 'score', alpha: options.alpha, depth, vectorDepth });
    if (boosts || options.minSimilarity !== undefined) {
      const own = await Promise.all(
        searches.map((search, at) => search.adjust(candidates.filter(({ source }) => source === at))),
      );
      candidates = own.flat().sort(byScore);
    }
    const hasEnded = tiers.every((tier) => tier.hasEnded);
    if (!first && request.vectorCandidates) {
      // Without minSimilarity, every chunk that was scored is a match, which saves looking for them again.
      const known = options.minSimilarity === undefined ? [...candidates, ...tiers[0]!.scored] : candidates;
      first = { documentIds: known.map(({ documentId }) => documentId), hasEnded };
    }
    for (const entry of hasEnded ? candidates : candidates.slice(0, mode === 'hybrid' ? 2 * depth : depth)) {
      const key = `${entry.source} ${keyOf(entry)}`;
      if (placed.has(key)) continue;
      placed.add(key);
      // A later tier has another scale, and may find what an earlier one missed. Scores still never rise.
      const score = mode === 'vector' ? entry.score : Math.min(entry.score, sequence.at(-1)?.score ?? Infinity);
      if (hasRoom(entry)) sequence.push({ ...entry, score });
    }
    if (sequence.length >= count || hasEnded) {
      return { sequence, hasEnded, candidates, first, queries, reports: tiers.map(({ reports }) => reports) };
    }
  }
}

type Nearest = Awaited<ReturnType<typeof vectorSide>>;

/** Both sides of one namespace. */
class SourceSearch {
  private query: KeywordQuery | undefined;
  private counted: Matching | undefined;
  private fixedNearest: Nearest[] | undefined;
  private readonly indexes = { vector: new Set<string>(), keyword: new Set<string>() };

  constructor(
    private readonly source: Source,
    private readonly request: RankRequest,
  ) {}

  /** Looks the words up and counts for the first tier, in one round trip. */
  prepare(depth: number): Promise<KeywordQuery | undefined> {
    const { mode, text, options } = this.request;
    const needsWords =
      text && (mode !== 'vector' || options.highlight || text.phrases.length + text.excluded.length > 0);
    return this.source.run(async (tx) => {
      [this.query, this.counted] = await Promise.all([
        needsWords ? planQuery(tx, text, { ...options, isFiltered: this.source.condition !== undefined }) : undefined,
        this.count(tx, this.source.condition, depth),
      ]);
      return this.query;
    });
  }

  lists(depth: number): Promise<SourceLists & { scored: KeywordMatch[]; hasEnded: boolean; reports: Reports }> {
    const { mode, boosts, vectorCandidates, options } = this.request;
    const { condition, vector } = this.source;
    const favoured = boosts?.favoured.map((filter) => (condition ? sql`${condition} and ${filter}` : filter)) ?? [];
    const counted = this.counted;
    this.counted = undefined;
    return this.source.run(async (tx) => {
      const requests = [condition, ...favoured].map((own, at): Omit<SideRequest, 'inspect'> => {
        const matching = at === 0 && counted ? Promise.resolve(counted) : this.count(tx, own, depth);
        const limit = mode === 'vector' ? depth : Math.ceil(depth / 5);
        return { tx, condition: own, matching, limit, depth, exact: options.exact ?? false };
      });
      // Every chunk is near to some degree, so beside keywords a favoured filter would bring in unrelated ones.
      const forVectors = mode === 'vector' && !vectorCandidates ? requests : requests.slice(0, 1);
      // The keyword side goes first, so that Node scores its chunks while Postgres scans the vectors.
      const [matching, byKeyword, byVector] = await Promise.all([
        requests[0]!.matching,
        mode === 'vector'
          ? undefined
          : Promise.all(
              requests.map((own) =>
                keywordSide({ ...own, inspect: this.inspector(tx, 'keyword') }, this.query!, boosts?.factor),
              ),
            ),
        mode === 'keyword' || !vector
          ? undefined
          : (this.fixedNearest ?? Promise.all(forVectors.map((own) => this.nearest(own)))),
        ...requests.map((own) => own.matching),
      ]);
      if (vectorCandidates) this.fixedNearest = byVector;

      const [nearest, words] = [byVector?.[0], byKeyword?.[0]];
      // A match that even the greatest boost cannot lift to the end of the list is left out.
      const worthKeeping = (matches: KeywordMatch[]): KeywordMatch[] =>
        matches.filter(({ score }, at) => at < depth || (boosts && score * boosts.spread > matches[depth - 1]!.score));
      const matches = byKeyword && distinct(byKeyword.flatMap((side) => worthKeeping(side.matches)));
      const hasEveryMatch = !words || (words.isExhausted && matches!.length === words.matches.length);
      const isRestTooFar = (nearest?.candidates.at(-1)?.similarity ?? Infinity) < (options.minSimilarity ?? -Infinity);
      const hasEveryVector = !nearest || vectorCandidates !== undefined || nearest.candidates.length < depth;
      return {
        space: `${tx.space?.embedder} ${tx.space?.dimensions} ${tx.collection.metric}`,
        nearest: byVector && distinct(byVector.flatMap(({ candidates }) => candidates)),
        matches,
        scored: words?.matches ?? [],
        hasEveryMatch,
        coverage: (words?.matches[0]?.bm25 ?? 0) / (this.query?.fullScore || 1),
        hasEnded:
          (hasEveryMatch && hasEveryVector) || (isRestTooFar && (hasEveryMatch || vectorCandidates === undefined)),
        reports: {
          matching,
          vector: nearest ? { ...nearest.report, indexes: [...this.indexes.vector] } : null,
          keyword: words ? { ...words.report, indexes: [...this.indexes.keyword] } : null,
        },
      };
    });
  }

  /** Applies `minSimilarity` and the boosts. */
  adjust(entries: Ranked[]): Promise<Ranked[]> {
    const {
      boosts,
      options: { minSimilarity },
    } = this.request;
    return this.source.run(async (tx) => {
      const [factors] = await Promise.all([
        boosts && readFactors(tx, boosts, [...new Set(entries.map(({ documentId }) => documentId))]),
        minSimilarity !== undefined && fillSimilarity(tx, queryVectorIn(tx, this.source.vector!), entries),
      ]);
      return entries
        .filter(({ similarity }) => minSimilarity === undefined || (similarity !== null && similarity >= minSimilarity))
        .map((entry) => {
          const factor = factors?.get(entry.documentId) ?? 1;
          return { ...entry, factor, score: boosted(entry.score, factor) };
        });
    });
  }

  private count(tx: NamespaceTransaction, condition: Sql | undefined, depth: number): Promise<Matching> {
    return countMatching(tx, condition, exactCeiling(depth));
  }

  private nearest(side: Omit<SideRequest, 'inspect'>): Promise<Nearest> {
    const { tx, condition } = side;
    const { vectorCandidates, mode, options } = this.request;
    const depth = vectorCandidates ?? side.depth;
    const constraint = this.query?.constraint;
    const ceiling = exactCeiling(depth);
    // A phrase usually keeps so few chunks that comparing them all is the fastest way.
    const narrowed = async (): Promise<Matching> => {
      const [counted, keys] = await Promise.all([
        side.matching,
        findConstrained(tx, this.query!, condition, ceiling + 1),
      ]);
      return keys.length <= ceiling
        ? { ...counted, chunkKeys: keys }
        : { ...counted, chunks: Math.min(counted.chunks, keys.length), capped: true };
    };
    return vectorSide({
      ...side,
      depth,
      limit: mode === 'vector' ? depth : Math.ceil(depth / 5),
      matching: constraint?.tsquery ? narrowed() : side.matching,
      constraint: constraint?.condition,
      vector: queryVectorIn(tx, this.source.vector!),
      effort: { efSearch: options.efSearch, probes: options.probes },
      inspect: this.inspector(tx, 'vector'),
    });
  }

  private inspector(tx: Queryable, side: 'vector' | 'keyword'): SideRequest['inspect'] {
    return this.request.explains
      ? (statement, settings) => collectIndexes(tx, statement, settings, this.indexes[side])
      : undefined;
  }
}

const distinct = <Key extends ChunkKey>(keys: Key[]): Key[] => [
  ...new Map(keys.map((key) => [keyOf(key), key])).values(),
];

export const queryVectorIn = ({ space, collection }: NamespaceTransaction, values: ArrayLike<number>): Float32Array =>
  toVector(values, space!.dimensions, collection.metric, "The query's vector");

export async function collectIndexes(
  tx: Queryable,
  statement: Sql,
  settings: Settings | undefined,
  names: Set<string>,
): Promise<void> {
  // Citus cannot explain every statement that has parameters.
  const plan = JSON.stringify(await tx.query(sql`explain (format json, costs off) ${statement.inlined()}`, settings));
  for (const [, name] of plan.matchAll(/"Index Name":"([^"]+)"/g)) names.add(name!);
}

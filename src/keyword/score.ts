// BM25 with weights for the title and headings, and a reward for query words that stand near each other. Postings give
// every match its BM25 and a bound on that reward, so only the best few need their positions read.

import type { Alternative } from './draft.js';
import type { List } from './lists.js';
import type { Clause, KeywordQuery } from './query.js';
import { isRead, termsOf } from './query.js';
import type { Positions } from './tsvector.js';
import { frequencyOf } from './tsvector.js';

const k1 = 1.2;
const b = 0.75;
const normBase = k1 * (1 - b);
const nearnessWindow = 8;
const nearnessWeight = 0.3;
// What a chunk keeps of a word's score if it has only other forms of it than the one typed.
const otherForms = 0.9;
// With this much more of each word's IDF, a chunk whose title is the query passes any other.
const titleReward = 1.2;
const termsNear = 32;
const noChunks = new Int32Array(0);

const saturated = (frequency: number, norm: number): number => (frequency * (k1 + 1)) / (frequency + norm);
const heaviest = ({ idf, alternatives }: Clause): number => idf * Math.max(...alternatives.map(({ weight }) => weight));
const singles = ({ alternatives }: Clause): Alternative[] => alternatives.filter(({ places }) => places.length === 1);

// The most closeness that one occurrence can have with n others: two at a distance of 1, two at 2, and so on.
const mostCloseness = Float64Array.from({ length: 2 * nearnessWindow + 1 }, (_, n) =>
  Array.from({ length: n }, (_, at) => 1 / (1 + (at >> 1))).reduce((sum, one) => sum + one, 0),
);

const closenessOf = (own: number, others: number): number => own * mostCloseness[Math.min(others, 2 * nearnessWindow)]!;

/** The sum of 1 / distance over the pairs within the window. Both lists are in order. */
function closeness(first: number[], second: number[]): number {
  let sum = 0;
  let from = 0;
  for (const position of first) {
    while (from < second.length && second[from]! < position - nearnessWindow) from++;
    for (let at = from; at < second.length && second[at]! <= position + nearnessWindow; at++) {
      if (second[at] !== position) sum += 1 / Math.abs(second[at]! - position);
    }
  }
  return sum;
}

/** The scores of the chunks in a query's lists, by their index. */
export class Scores {
  /** Of the clauses whose postings have been read. */
  readonly bm25: Float64Array;
  /** The same, with the most that nearness can add. */
  readonly bounds: Float64Array;
  /** The most that the other clauses can add to any chunk. */
  readonly unread: number;
  /** The terms whose positions `complete` needs. */
  readonly terms: string[];
  private readonly unreadClauses: Clause[];
  private readonly lengths: Int32Array;
  private readonly slope: number;

  constructor(private readonly query: KeywordQuery) {
    const { clauses, neighbors, titled, averageLength, reader } = query;
    const { size } = reader.lists.chunks;
    const all = reader.lists.arena.floats(2 * size);
    [this.bm25, this.bounds] = [all.subarray(0, size), all.subarray(size)];
    this.lengths = reader.lists.lengths;
    this.slope = (k1 * b) / averageLength;

    this.unreadClauses = clauses.filter((clause) => !isRead(clause));
    for (const clause of clauses.filter(isRead)) this.addClause(clause, this.bounds);
    const reward =
      titleReward *
      Math.max(
        1,
        clauses.reduce((sum, clause) => sum + heaviest(clause), 0),
      );
    for (const chunk of titled?.chunks ?? []) this.bm25[chunk]! += reward;
    this.bounds.set(this.bm25);
    let unread = this.unreadClauses.reduce((sum, clause) => sum + heaviest(clause), 0);
    const counts = reader.lists.arena.integers(neighbors.length > 0 ? size : 0);
    const occurrences = new Map(
      [...new Set(neighbors.flat())]
        .filter(isRead)
        .map((one) => [one, reader.lists.sum(singles(one).map(({ list }) => list!))]),
    );
    for (const pair of neighbors) {
      const [first, second] = pair.map((clause) => occurrences.get(clause));
      const weight = nearnessWeight * Math.min(...pair.map(heaviest));
      if (first && second) this.addNearnessBound(first, second, weight, counts);
      else unread += weight;
    }
    this.unread = unread * (k1 + 1);
    const near = neighbors
      .flat()
      .flatMap((clause) => singles(clause).flatMap(({ places }) => places[0]!.slice(0, termsNear)));
    this.terms = [...new Set([...near, ...this.unreadClauses.flatMap(termsOf)])];
  }

  /** `best` is scratch space, all zero before and after. */
  private addClause({ idf, alternatives }: Clause, best: Float64Array): void {
    const { bm25, lengths, slope } = this;
    for (const { list, weight, typed } of alternatives) {
      const { chunks, frequencies } = list!;
      // The sign marks the chunks that have the typed form, all of which are in the list.
      const typedChunks = typed === undefined ? noChunks : this.query.reader.lists.anyOf([typed]).chunks;
      for (let at = 0; at < typedChunks.length; at++) best[typedChunks[at]!] = -best[typedChunks[at]!]! - 1e-300;
      const [own, other] = [idf * weight, idf * weight * (typed === undefined ? 1 : otherForms)];
      for (let at = 0; at < chunks.length; at++) {
        const chunk = chunks[at]!;
        const before = best[chunk]!;
        const value = (before < 0 ? own : other) * saturated(frequencies[at]!, normBase + slope * lengths[chunk]!);
        best[chunk] = Math.max(value, Math.abs(before));
      }
    }
    for (const { list } of alternatives) {
      const { chunks } = list!;
      for (let at = 0; at < chunks.length; at++) {
        bm25[chunks[at]!]! += best[chunks[at]!]!;
        best[chunks[at]!] = 0;
      }
    }
  }

  private addNearnessBound(first: List, second: List, weight: number, counts: Int32Array): void {
    const { bounds, lengths, slope } = this;
    const { chunks, frequencies } = second;
    for (let at = 0; at < first.chunks.length; at++) counts[first.chunks[at]!] = first.frequencies[at]!;
    for (let at = 0; at < chunks.length; at++) {
      const chunk = chunks[at]!;
      const count = counts[chunk]!;
      if (count === 0) continue;
      const most = Math.min(closenessOf(count, frequencies[at]!), closenessOf(frequencies[at]!, count));
      bounds[chunk]! += weight * saturated(most, normBase + slope * lengths[chunk]!);
    }
    for (let at = 0; at < first.chunks.length; at++) counts[first.chunks[at]!] = 0;
  }

  /** A chunk's whole score, from the positions of `terms` in it. */
  complete(chunk: number, found: Positions): { bm25: number; score: number } {
    const norm = normBase + this.slope * this.lengths[chunk]!;
    const positionsOf = (terms: string[]): number[] => terms.flatMap((term) => found.get(term) ?? []);
    let bm25 = this.bm25[chunk]!;
    for (const { idf, alternatives } of this.unreadClauses) {
      const values = alternatives.map(({ places, weight, typed }) => {
        const share = typed === undefined || found.has(typed) ? 1 : otherForms;
        return weight * share * saturated(frequencyOf(positionsOf(places[0]!)), norm);
      });
      bm25 += idf * Math.max(...values);
    }
    const occurrences = new Map<Clause, { weight: number; positions: number[] }>();
    const occurrencesOf = (clause: Clause): { weight: number; positions: number[] } => {
      let own = occurrences.get(clause);
      if (own) return own;
      own = { weight: 0, positions: [] };
      for (const { places, weight } of clause.alternatives) {
        const before = own.positions.length;
        if (places.length === 1) own.positions.push(...positionsOf(places[0]!.slice(0, termsNear)));
        if (own.positions.length > before) own.weight = Math.max(own.weight, weight * clause.idf);
      }
      if (own.positions.length > 1) own.positions = [...new Set(own.positions)].sort((a, b) => a - b);
      occurrences.set(clause, own);
      return own;
    };
    let score = bm25;
    for (const pair of this.query.neighbors) {
      const [first, second] = [occurrencesOf(pair[0]), occurrencesOf(pair[1])];
      score +=
        nearnessWeight *
        Math.min(first.weight, second.weight) *
        saturated(closeness(first.positions, second.positions), norm);
    }
    return { bm25, score };
  }
}

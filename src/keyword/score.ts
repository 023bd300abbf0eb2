// BM25 with weights for the title and headings, and a reward for query words that stand near each other.

import type { Sql } from '../db/sql.js';
import { array, sql } from '../db/sql.js';
import { headingsStart, titleStart } from './lexemes.js';
import type { Alternative, KeywordQuery } from './query.js';

export const k1 = 1.2;
export const b = 0.75;
const titleWeight = 3;
const headingWeight = 2;
const nearnessWindow = 8;
const nearnessWeight = 0.3;

/** The query's lexemes in a chunk, with their positions. Marking and filtering is far cheaper than unnesting. */
export const matchedLexemes = ({ clauses }: KeywordQuery): Sql => {
  const lexemes = new Set(clauses.flatMap(({ alternatives }) => alternatives.flatMap(({ lexemes }) => lexemes)));
  return sql`ts_filter(setweight(tsv, 'A', ${array('text', [...lexemes])}), '{a}')::text`;
};

interface Occurrence {
  lexeme: string;
  positions: number[];
}

/** Reads a tsvector such as `'refund':3A,17A 'take':4A`. */
function readPositions(tsvector: string): Occurrence[] {
  const found: Occurrence[] = [];
  const hasEscapes = tsvector.includes("''") || tsvector.includes('\\');
  for (let at = 0; at < tsvector.length; ) {
    const end = tsvector.indexOf("':", at + 1);
    const lexeme = tsvector.slice(at + 1, end);
    const positions: number[] = [];
    let position = 0;
    for (at = end + 2; at < tsvector.length; ) {
      const code = tsvector.charCodeAt(at++);
      if (code === 32) break;
      if (code === 65) positions.push(position);
      position = code >= 48 && code <= 57 ? position * 10 + code - 48 : 0;
    }
    found.push({ lexeme: hasEscapes ? lexeme.replace(/(['\\])\1/g, '$1') : lexeme, positions });
  }
  return found;
}

function positionsOf(
  { lexemes, isAdjacent }: Alternative,
  { positions: first }: Occurrence,
  found: Occurrence[],
): number[] {
  if (lexemes.length === 1) return first;
  const second = found.find(({ lexeme }) => lexeme === lexemes[1])?.positions ?? [];
  if (isAdjacent) return first.filter((position) => second.includes(position + 1));
  return first.length < second.length ? first : second;
}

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

/** Gives a function that scores a chunk from its `matchedLexemes` and its length. */
export function scorer({
  clauses,
  neighbors,
  averageLength,
}: KeywordQuery): (matched: string, length: number) => { bm25: number; nearness: number } {
  const uses = new Map<string, { clause: number; alternative: Alternative }[]>();
  clauses.forEach(({ alternatives }, clause) => {
    for (const alternative of alternatives) {
      const lexeme = alternative.lexemes[0]!;
      uses.set(lexeme, [...(uses.get(lexeme) ?? []), { clause, alternative }]);
    }
  });
  const following: number[][] = clauses.map(() => []);
  for (const [first, second] of neighbors) following[first]!.push(second);

  // For each clause, its best alternative in the chunk at hand. They are reused, since this runs for every candidate.
  const values = new Float64Array(clauses.length);
  const weights = new Float64Array(clauses.length);
  const places: number[][] = clauses.map(() => []);

  return (matched, length) => {
    const found = readPositions(matched);
    const norm = k1 * (1 - b + (b * length) / (averageLength || 1));
    const present: number[] = [];
    for (let at = 0; at < found.length; at++) {
      for (const { clause, alternative } of uses.get(found[at]!.lexeme) ?? []) {
        const positions = positionsOf(alternative, found[at]!, found);
        let frequency = 0;
        for (const position of positions)
          frequency += position < headingsStart ? 1 : position < titleStart ? headingWeight : titleWeight;
        const value = alternative.weight * saturated(frequency, norm);
        if (value <= values[clause]!) continue;
        if (values[clause] === 0) present.push(clause);
        values[clause] = value;
        weights[clause] = alternative.weight * clauses[clause]!.idf;
        places[clause] = positions;
      }
    }
    let bm25 = 0;
    let nearness = 0;
    for (const clause of present) {
      bm25 += clauses[clause]!.idf * values[clause]!;
      for (const next of following[clause]!) {
        if (values[next] === 0) continue;
        const weight = nearnessWeight * Math.min(weights[clause]!, weights[next]!);
        nearness += weight * saturated(closeness(places[clause]!, places[next]!), norm);
      }
    }
    for (const clause of present) values[clause] = 0;
    return { bm25, nearness };
  };
}

const saturated = (frequency: number, norm: number): number => (frequency * (k1 + 1)) / (frequency + norm);

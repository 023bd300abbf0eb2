// `chunks.tsv`, the record of a chunk's terms and their positions. Postings can always be made again from it.

import type { Sql } from '../db/sql.js';
import { array, sql } from '../db/sql.js';

/** For each term, its positions in order. */
export type Positions = Map<string, number[]>;

// A tsvector's positions end at 16,383. The last are kept for the headings and the title, so that a position tells
// the field. Its weight labels cannot, because scoring uses those to pick out the query's terms.
export const headingsStart = 16_000;
export const titleStart = 16_200;
export const lastPosition = 16_383;

/** A word counts twice in a heading and three times in the title. Stored postings depend on this. */
export function frequencyOf(positions: number[]): number {
  let frequency = 0;
  for (const position of positions) frequency += position < headingsStart ? 1 : position < titleStart ? 2 : 3;
  return frequency;
}

export const quoteTerm = (term: string): string =>
  `'${term.includes("'") || term.includes('\\') ? term.replace(/['\\]/g, '$&$&') : term}'`;

// Joined, because a string built by += is a tree of pieces, which the garbage collector must copy until it is used.
export function toTsvector(terms: Positions, label: string): string {
  const parts = [quoteTerm(label)];
  for (const [term, list] of terms) parts.push(`${quoteTerm(term)}:${list.length === 1 ? list[0] : list.join()}`);
  return parts.join(' ');
}

/** The text of `tsv` with only these terms. Marking and filtering is far cheaper than unnesting. */
export const positionsIn = (terms: string[]): Sql =>
  sql`ts_filter(setweight(tsv, 'A', ${array('text', terms.filter(Boolean))}), '{a}')::text`;

/** Reads a tsvector such as `'#label' 'refund':3A,17A 'take':4`, without its labels, which have no position. */
export function readTsvector(text: string): Positions {
  const terms: Positions = new Map();
  const hasEscapes = text.includes("''") || text.includes('\\');
  for (let at = 0; at < text.length; at++) {
    let end = text.indexOf("'", at + 1);
    while (hasEscapes && text[end + 1] === "'") end = text.indexOf("'", end + 2);
    const term = text.slice(at + 1, end);
    const positions: number[] = [];
    for (at = end + 1; at < text.length && text[at] !== ' '; at++) {
      const digit = text.charCodeAt(at) - 48;
      if (digit === 10 || digit === -4) positions.push(0);
      else if (digit < 10) positions[positions.length - 1] = positions[positions.length - 1]! * 10 + digit;
    }
    if (positions.length > 0) terms.set(hasEscapes ? term.replace(/(['\\])\1/g, '$1') : term, positions);
  }
  return terms;
}

// A query's words, each with the ways in which a chunk can match it.

import type { List } from './lists.js';
import type { Beginning, Entry } from './vocabulary.js';

/** One way in which a chunk can match a word: by one of some terms, or by one from each of several places. */
export interface Alternative {
  places: string[][];
  /** Whether the places must follow each other. */
  isAdjacent?: boolean;
  weight: number;
  /** Only a piece of the word, which is not enough for `match: 'all'`. */
  isPart?: boolean;
  /** The form that was typed, which counts a little more than the others. */
  typed?: string | undefined;
  /** It does not make its word look more common. */
  isGuess?: boolean;
  /** Undefined while some of its postings are unread. */
  list?: List | undefined;
}

/** A word or a joined run of words, on its way to becoming a clause. */
export interface Draft {
  word: string;
  entry: Entry;
  alternatives: Alternative[];
  /** Needed by `match: 'all'`. */
  isRequired: boolean;
  isWord: boolean;
  /** Its place in the query. */
  start: number;
  end: number;
  /** Only for a word that may be unfinished. */
  completions?: Beginning | undefined;
}

export interface MatchOptions {
  match?: 'any' | 'all' | undefined;
  prefix?: boolean | undefined;
  typos?: boolean | undefined;
  /** Few chunks may count, or all are counted, so the commonest completions are not enough. */
  needsAllCompletions?: boolean;
  /** Nothing matched, so less likely completions and corrections are tried too. */
  isWide?: boolean;
  /** The postings of a term in more chunks than this are read only if they are needed. */
  longestList: number;
}

export const weights = { variant: 0.7, part: 0.35, completion: 0.7, halves: 0.7, compound: 0.4, typo: 0.6 };

/** The most postings that are read for the completions of a word. */
export const completionPostings = 200_000;

export const anyOf = (terms: string[], weight: number, more?: Partial<Alternative>): Alternative[] =>
  terms.length > 0 ? [{ places: [terms], weight, ...more }] : [];

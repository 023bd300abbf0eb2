// What keyword analysis makes of a text. Indexing, matching and highlighting all start from this.

/** A word as it is written, normalised and in lower case. The language's dictionaries stem it, or find it a stop word. */
export interface Word {
  text: string;
  /** Offsets into the analysed text. */
  start: number;
  end: number;
}

/**
 * Another form of one word, or of several in a row. A match on it ranks below a match on the word as written.
 *
 * - `spelling` stands for the whole of its words: `hopital` for "hôpital", `userid` for "user_id". It is stemmed.
 * - `part` is only a piece of them, such as the end of a compound. It is stemmed, ranks lower still, and in a query it
 *   does not satisfy a phrase, an exclusion or `match: 'all'`.
 * - `literal` is not stemmed. It is used only if its word is a stop word, so that "IT" can be found.
 */
export interface Variant extends Word {
  kind: 'spelling' | 'part' | 'literal';
  /** The indexes of the first and last of its words. */
  first: number;
  last: number;
}

export interface Tokens {
  /** In order. A word's index is its position, for phrases and nearness. */
  words: Word[];
  variants: Variant[];
}

export type TextRole = 'document' | 'query';

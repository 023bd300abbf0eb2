// The index holds words as they are written. Postgres's dictionaries say which of them are forms of one word.

import type { Sql } from '../db/sql.js';
import { array, raw, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import type { CollectionState } from '../store/catalog.js';
import { slices } from '../support/concurrency.js';

/** The term under which a variant is indexed, so that it can rank below the same word as written. */
export const marked = (term: string): string => `~${term}`;

/** The term of a whole title, by which a query that is that title finds it. */
export const titleTerm = (words: { text: string }[]): string => `=${words.map(({ text }) => text).join(' ')}`;

/** An expression of type text[]: the stems of a word, of which a stop word has none. */
export const stemsOf = (language: string, word: Sql): Sql =>
  sql`tsvector_to_array(to_tsvector(${language}::text::regconfig, ${word}))`;

export type Stems = ReadonlyMap<string, string[]>;

const mostCachedWords = 200_000;

/** The stems of at least these words. `query` is called only for those that this instance has not seen. */
export async function stemWords(
  { stems: cache }: CollectionState,
  language: string,
  words: Iterable<string>,
  query: Queryable['query'],
): Promise<Stems> {
  let stems = cache.get(language);
  if (!stems || stems.size > mostCachedWords) {
    // A new map, since other calls may still be using the old one.
    stems = new Map();
    cache.set(language, stems);
  }
  const unknown = new Set<string>();
  for (const word of words) if (!stems.has(word)) unknown.add(word);
  for (const some of slices([...unknown], 20_000)) {
    // The words are read back, because those given are slices that would keep their whole documents in memory.
    const [row] = await query<{ words: [string, string[]][] }>(sql`
      select json_agg(json_build_array(word, ${stemsOf(language, raw('word'))})) as words
      from unnest(${array('text', some)}) as word`);
    for (const [word, own] of row!.words) stems.set(word, own);
  }
  return stems;
}

/** What `terms.stem` holds for each term. A title or a stop word has a stem that no other term shares. */
export async function stemsOfTerms(tx: Queryable & { collection: CollectionState }, terms: string[]): Promise<Stems> {
  const wordOf = (term: string): string => (term[0] === '~' ? term.slice(1) : term);
  const words = terms.filter((term) => term[0] !== '=').map(wordOf);
  const stems = await stemWords(tx.collection, tx.collection.language, words, tx.query);
  return new Map(
    terms.map((term) => {
      const own = term[0] === '=' ? [term] : stems.get(wordOf(term))!;
      if (term[0] === '~') return [term, own.length > 0 ? own.map(marked) : [term]];
      return [term, own.length > 0 ? own : [` ${term}`]];
    }),
  );
}

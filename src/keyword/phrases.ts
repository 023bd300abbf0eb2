// Phrases and exclusions. Postings give the chunks that have all of a phrase's words, and `tsv` says which have them in order.

import type { Sql } from '../db/sql.js';
import { join, raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import type { Analyzer } from '../store/catalog.js';
import { totalsTerm } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { slices } from '../support/concurrency.js';
import { limits } from '../support/limits.js';
import { analyze, textsOf } from './indexing.js';
import type { List } from './lists.js';
import type { ChunkColumns, KeywordReader } from './reader.js';
import { quoteTerm } from './tsvector.js';
import { Vocabulary } from './vocabulary.js';

/** One word of a phrase: the terms that may stand there. */
export interface Place {
  terms: string[];
  isStop?: boolean;
}

export interface Phrase {
  list: List;
  /** The same as a condition on `rag.chunks`. */
  condition: Sql;
}

/** For each text that has a word, the chunks in which any analyzer finds it. */
export async function findPhrases(
  tx: NamespaceTransaction,
  reader: KeywordReader,
  analyzers: Analyzer[],
  texts: string[],
): Promise<Phrase[]> {
  const find = async (text: string): Promise<Phrase[]> => {
    const readings = (await Promise.all(analyzers.map((analyzer) => readPhrase(tx, reader, analyzer, text)))).flat();
    const found = await Promise.all(readings.map((places) => findPlaces(tx, reader, places)));
    if (found.length === 0) return [];
    const condition = sql`(${join(
      found.map((one) => one.condition),
      ' or ',
    )})`;
    return [{ list: reader.lists.sum(found.map(({ list }) => list)), condition }];
  };
  return (await Promise.all(texts.map(find))).flat();
}

/** The ways in which the text may be stored. */
async function readPhrase(
  tx: NamespaceTransaction,
  reader: KeywordReader,
  analyzer: Analyzer,
  text: string,
): Promise<Place[][]> {
  const tokens = analyze(analyzer, text, 'query');
  const { words, variants } = tokens;
  if (words.length === 0) return [];
  if (words.length > limits.phraseWords) {
    throw new RagError('LIMIT_EXCEEDED', `A phrase has over the limit of ${limits.phraseWords} words.`);
  }
  const entries = await new Vocabulary(tx, reader, analyzer.language, 10_000).lookUp([...new Set(textsOf([tokens]))]);
  const termsOf = (word: string): string[] => {
    const { isStop, forms, variants: others } = entries.get(word)!;
    return isStop ? [] : [...forms, ...others];
  };
  const spellings = (first: number, last: number): string[] =>
    variants.flatMap((one) =>
      one.kind === 'spelling' && one.first === first && one.last === last ? termsOf(one.text) : [],
    );
  const places = words.map(({ text: word }, at) =>
    entries.get(word)!.isStop
      ? { terms: [word], isStop: true }
      : { terms: [...new Set([...termsOf(word), ...spellings(at, at)])] },
  );
  // Words that were typed as one, as in user_id, also match where they were written as one.
  const fused = words.length > 1 && !/\s/.test(text.trim()) ? spellings(0, words.length - 1) : [];
  return fused.length > 0 ? [places, [{ terms: fused }]] : [places];
}

/** The chunks that have the places one after another, each with the frequency of its rarest. */
export async function findPlaces(tx: NamespaceTransaction, reader: KeywordReader, places: Place[]): Promise<Phrase> {
  const { lists } = reader;
  if (places.some(({ terms }) => terms.length === 0)) return { list: lists.anyOf([]), condition: raw('false') };
  const indexed = places.filter(({ isStop }) => !isStop);
  const sought = indexed.length > 0 ? indexed : reader.hasPostings ? places : [{ terms: [totalsTerm] }];
  await reader.read(
    tx,
    sought.flatMap(({ terms }) => terms),
  );
  const candidates = lists.allOf(sought.map(({ terms }) => lists.anyOf(terms)));
  const condition = conditionOf(places, reader.hasPostings);
  if (places.length === 1 && sought[0] === places[0]) return { list: candidates, condition };
  const inOrder = new Set<number>();
  for (const some of slices(Array.from(candidates.chunks), 20_000)) {
    const rows = await tx.query<ChunkColumns>(sql`
      select ${reader.chunkColumns} from rag.chunks where ${reader.chunksIn(tx, some)} and ${condition} is true`);
    for (const row of rows) inOrder.add(reader.chunkOf(row));
  }
  return { list: lists.only(candidates, (chunk) => inOrder.has(chunk)), condition };
}

function conditionOf(places: Place[], isMoved: boolean): Sql {
  const inOrder = (some: Place[]): Sql => {
    const gapBefore = (at: number): string =>
      at === 0 ? '' : `<${places.indexOf(some[at]!) - places.indexOf(some[at - 1]!)}> `;
    return sql`${some.map(({ terms }, at) => `${gapBefore(at)}(${terms.map(quoteTerm).join(' | ')})`).join(' ')}::tsquery`;
  };
  const indexed = places.filter(({ isStop }) => !isStop);
  if (isMoved || indexed.length === places.length) return sql`(chunks.tsv @@ ${inOrder(places)})`;
  // The second version of analysis kept stop words apart, and the first did not keep them, so there the text is searched.
  // The tsvectors are joined as text, because || would shift the second one's positions.
  const stopWords = places.flatMap(({ terms, isStop }) => (isStop ? terms : []));
  const pattern =
    indexed.length > 0 ? stopWords.map((word) => `\\m${word}\\M`).join('.*') : `\\m${stopWords.join('\\W+')}\\M`;
  return sql`(case
    when ${indexed.length > 0 ? sql`not chunks.tsv @@ ${inOrder(indexed)}` : raw('false')} then false
    when chunks.number is null and chunks.stop_words is null then concat_ws(' ', chunks.headings::text, chunks.text) ~* ${pattern}
    else concat_ws(' ', chunks.tsv, chunks.stop_words)::tsvector @@ ${inOrder(places)} end)`;
}

// Phrases and exclusions, as conditions on `rag.chunks`.

import type { Sql } from '../db/sql.js';
import { join, raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import type { Analyzer } from '../store/catalog.js';
import { analyzersOf } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { limits } from '../support/limits.js';
import { analyze, marked, quoteLexeme, stemTokens } from './lexemes.js';
import type { ParsedText } from './syntax.js';

export interface Constraint {
  condition: Sql;
  /** A tsquery that the GIN index can serve, and that every chunk which meets the condition matches. */
  tsquery: string | undefined;
  hasPhrases: boolean;
}

interface Phrase {
  condition: Sql;
  tsquery: string | undefined;
}

/** Undefined if the text has no phrase or exclusion with a word in it. */
export async function compileConstraint(tx: NamespaceTransaction, parsed: ParsedText): Promise<Constraint | undefined> {
  const compile = async (text: string): Promise<Phrase[]> => {
    const readings = await Promise.all(analyzersOf(tx.collection).map((analyzer) => compilePhrase(tx, analyzer, text)));
    const some = readings.filter((reading) => reading !== undefined);
    if (some.length === 0) return [];
    const tsquery = some.every((one) => one.tsquery) ? `(${some.map((one) => one.tsquery).join(' | ')})` : undefined;
    return [
      {
        tsquery,
        condition: sql`(${join(
          some.map(({ condition }) => condition),
          ' or ',
        )})`,
      },
    ];
  };
  const [required, excluded] = await Promise.all(
    [parsed.phrases, parsed.excluded].map(async (texts) => (await Promise.all(texts.map(compile))).flat()),
  );
  if (required!.length + excluded!.length === 0) return undefined;
  const conditions = [
    ...required!.map(({ condition }) => sql`${condition} is true`),
    ...excluded!.map(({ condition }) => sql`${condition} is not true`),
  ];
  const tsquery = required!.flatMap((phrase) => phrase.tsquery ?? []).join(' & ') || undefined;
  return { condition: sql`(${join(conditions, ' and ')})`, tsquery, hasPhrases: required!.length > 0 };
}

async function compilePhrase(tx: NamespaceTransaction, analyzer: Analyzer, text: string): Promise<Phrase | undefined> {
  const tokens = analyze(analyzer, text, 'query');
  const { words } = tokens;
  if (words.length === 0) return undefined;
  if (words.length > limits.phraseWords) {
    throw new RagError('LIMIT_EXCEEDED', `A phrase has over the limit of ${limits.phraseWords} words.`);
  }
  const stems = await stemTokens(tx.collection, analyzer.language, [tokens], tx.query);
  const spellings = (first: number, last: number): string[] =>
    tokens.variants.flatMap((one) =>
      one.kind === 'spelling' && one.first === first && one.last === last ? stems.get(one.text)! : [],
    );
  const anyOf = (lexemes: string[]): string =>
    `(${[...new Set(lexemes)].flatMap((lexeme) => [lexeme, marked(lexeme)].map(quoteLexeme)).join(' | ')})`;
  const places = words.map(({ text: word }, at) => {
    const own = stems.get(word)!;
    return {
      at,
      isStop: own.length === 0,
      tsquery: own.length === 0 ? quoteLexeme(word) : anyOf([...own, ...spellings(at, at)]),
    };
  });
  const inOrder = (some: typeof places): string =>
    some
      .map(({ at, tsquery }, place) => (place === 0 ? tsquery : `<${at - some[place - 1]!.at}> ${tsquery}`))
      .join(' ');

  // Words that were typed as one, as in user_id, also match where they were written as one.
  const fused = words.length > 1 && !/\s/.test(text.trim()) ? spellings(0, words.length - 1) : [];
  const orFused = (tsquery: string): string => (fused.length > 0 ? `(${tsquery} | ${anyOf(fused)})` : `(${tsquery})`);
  const indexed = places.filter(({ isStop }) => !isStop);
  const tsquery = indexed.length > 0 ? orFused(inOrder(indexed)) : undefined;
  const found = tsquery ? sql`chunks.tsv @@ ${tsquery}::tsquery` : raw('true');
  if (indexed.length === places.length) return { tsquery, condition: found };

  // Joined as text, because || on tsvectors would shift the second one's positions. The first version of analysis
  // keeps no stop words, so there the text is searched for them.
  const stopWords = places.filter(({ isStop }) => isStop).map(({ at }) => words[at]!.text);
  const pattern = tsquery ? stopWords.map((word) => `\\m${word}\\M`).join('.*') : `\\m${stopWords.join('\\W+')}\\M`;
  const condition = sql`case
    when not ${found} then false
    when chunks.stop_words is null then concat_ws(' ', chunks.headings::text, chunks.text) ~* ${pattern}
    when not chunks.stop_words @@ ${stopWords.map(quoteLexeme).join(' & ')}::tsquery then ${fused.length > 0 ? sql`chunks.tsv @@ ${anyOf(fused)}::tsquery` : raw('false')}
    else (chunks.tsv::text || ' ' || chunks.stop_words::text)::tsvector @@ ${orFused(inOrder(places))}::tsquery end`;
  return { tsquery, condition };
}

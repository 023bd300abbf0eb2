// Looking words up in a namespace's statistics, which are also its vocabulary for prefixes and typos.

import type { Sql } from '../db/sql.js';
import { array, literal, raw, sql, table } from '../db/sql.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope, sameDocument } from '../store/keys.js';
import { inHeading, lexemesOf, marked, quoteLexeme } from './lexemes.js';
import { indexMatches, scopeLexeme, termStatistics } from './statistics.js';

/** A lexeme, and how many of the namespace's chunks hold it. */
export interface Term {
  lexeme: string;
  chunks: number;
}

/** A word's lexemes, each with the chunks that hold it as written and as a variant. */
export type Entry = (Term & { asVariant: number })[];

// A word in this many chunks is not also tried as two words.
const common = 20;
const completionsKept = 32;
const completionsRead = 2000;
const chunksSampled = 100;
const spellingsKept = 3;

// Under row security, a comparison reaches the index only if it calls nothing that might leak, and `||` counts as such.
const computedFirst = (value: Sql): Sql => sql`(select ${value})`;

const chunksWith = (tx: NamespaceTransaction, term: Sql): Sql =>
  sql`(select coalesce(sum(chunk_count), 0)::float8 from rag.terms where ${inScope('terms', tx)} and terms.term = ${term})`;

/** Those of `terms`, an expression of type text[], that some chunk holds. */
const knownTerms = (tx: NamespaceTransaction, terms: Sql): Sql =>
  sql`select term as lexeme, chunks from (${termStatistics(tx, terms)}) found where chunks > 0`;

/** Looks up `words`, and those `halves` whose whole word is rare. */
export async function lookUpWords(
  tx: NamespaceTransaction,
  language: string,
  words: string[],
  halves: { whole: string; half: string }[],
): Promise<Map<string, Entry>> {
  const lookUp = (from: Sql): Sql => sql`
    select word, lexeme, ${chunksWith(tx, raw('lexeme'))} as chunks, ${chunksWith(tx, computedFirst(raw("'~' || lexeme")))} as "asVariant"
    from ${from}, unnest(${lexemesOf(language, raw('word'))}) as lexeme`;
  const own = lookUp(sql`unnest(${array('text', words)}) as word`);
  const split = table('halves', halves, { whole: ['text', ({ whole }) => whole], word: ['text', ({ half }) => half] });
  const rows = await tx.query<Entry[number] & { word: string }>(
    halves.length === 0
      ? own
      : sql`
        with own as materialized (${own}) select * from own union all
        ${lookUp(sql`(select * from ${split} where whole not in (select word from own where chunks >= ${literal(common)}) offset 0) halves`)}`,
  );
  const entries = new Map<string, Entry>();
  for (const { word, ...term } of rows) {
    const entry = entries.get(word) ?? [];
    if (!entry.some(({ lexeme }) => lexeme === term.lexeme)) entries.set(word, [...entry, term]);
  }
  return entries;
}

/** The commonest `kept` of the first `read` terms that begin with `prefix`. */
const beginningWith = (tx: NamespaceTransaction, prefix: Sql, kept: number, read: number): Sql => sql`
  select term as lexeme, sum(chunk_count)::float8 as chunks from (
    select term, chunk_count from rag.terms
    where ${inScope('terms', tx)} and term >= ${prefix} and term < ${computedFirst(sql`${prefix} || ${'\u{10ffff}'}::text`)}
    order by term limit ${literal(read)}) terms
  group by term having sum(chunk_count) > 0 order by 2 desc, 1 limit ${literal(kept)}`;

const commonestFirst = (terms: Term[]): Term[] =>
  terms.toSorted((a, b) => b.chunks - a.chunks || (a.lexeme < b.lexeme ? -1 : 1));

export interface Completions {
  terms: Term[];
  /** True if more words begin so than were kept. */
  isCut: boolean;
}

/** The lexemes of the words that begin with an unfinished one. */
export async function findCompletions(tx: NamespaceTransaction, language: string, typed: string): Promise<Completions> {
  const [longer, stems] = await Promise.all([
    tx.query<Term>(sql`
      select found.* from unnest(${array('text', [typed, marked(typed)])}) as typed,
        lateral (${beginningWith(tx, raw('typed'), completionsKept + 1, completionsRead)}) found`),
    typed.length > 2 ? tx.query<Term>(shorterStems(tx, language, typed)) : [],
  ]);
  return {
    terms: [...commonestFirst(longer).slice(0, completionsKept), ...stems],
    isCut: longer.length > completionsKept,
  };
}

/**
 * The stem of "running" is shorter than "runnin", and so is "pass" than "passw". Some chunks that hold such a stem are
 * searched for a word that begins as typed, whose own lexeme is then taken.
 */
function shorterStems(tx: NamespaceTransaction, language: string, typed: string): Sql {
  const characters = [...typed];
  const starts = characters.map((_, at) => characters.slice(0, at).join('')).slice(Math.max(2, characters.length - 8));
  const stems = sql`
    select term, chunks from (${termStatistics(tx, array('text', [...starts, ...starts.map(marked)]))}) stems
    where chunks > 0 order by length(ltrim(term, '~')) desc, term limit`;
  // Citus cannot run the subquery below, so there the longest such stem is taken on trust.
  if (tx.collection.distribution) return sql`select term as lexeme, chunks from (${stems} 1) stems`;
  const title = sql`(select title from rag.documents where ${sameDocument('documents', 'chunks')})`;
  const mayBeInTitle = sql`(stop_words is null or tsv @@ quote_literal(${inHeading('')}::text || stems.term)::tsquery)`;
  const sample = sql`
    select lower(concat_ws(' ', text, headings::text, case when ${mayBeInTitle} then ${title} end)) as written
    from ${indexMatches(tx, sql`(quote_literal(stems.term) || ${` & ${quoteLexeme(scopeLexeme(tx))}`}::text)::tsquery`)}
    limit ${literal(chunksSampled)}`;
  // A letter may have been typed without its accent.
  const pattern = `${typed.replace(/[aeiouycnszlr]/g, '[$&à-ž]')}[[:alpha:]]*`;
  const mayLackAccents = sql`(${language !== 'english'} or stems.term like '~%') and octet_length(written) > length(written)`;
  const found = sql`array(
    select distinct unnest(${lexemesOf(language, raw('word'))}) from (${stems} 2) stems, lateral (
      select word from (
        select substring(written from ${pattern}::text) as word from (${sample}) sample
        where strpos(written, ${typed}) > 0 or ${mayLackAccents} offset 0) words
      where word is not null limit 1) words)`;
  return knownTerms(tx, found);
}

/** For each word, the lexemes of compounds that begin with it, or that have it in their middle. */
export function findCompounds(
  tx: NamespaceTransaction,
  language: string,
  words: string[],
): Promise<(Term & { word: string })[]> {
  return tx.query(sql`
    select word, found.* from unnest(${array('text', words)}) as word, unnest(${lexemesOf(language, raw('word'))}) as stem,
      unnest(array[stem, '~' || stem]) as start, lateral (${beginningWith(tx, raw('start'), 8, 200)}) found
    where length(stem) >= 4 and length(found.lexeme) >= length(start) + 3`);
}

const letters = (first: string, last: string): string[] =>
  Array.from({ length: last.charCodeAt(0) - first.charCodeAt(0) + 1 }, (_, at) =>
    String.fromCharCode(first.charCodeAt(0) + at),
  );

const alphabets = [
  letters('a', 'z'),
  [...letters('а', 'я'), ...'єіїјґ'],
  letters('α', 'ω'),
  letters('א', 'ת'),
  [...letters('ء', 'غ'), ...letters('ف', 'ي')],
  [...letters('अ', 'ह'), ...letters('\u093e', '\u094d')],
];

/** Every spelling that is one insertion, deletion, substitution or swap away. */
function singleEdits(word: string): string[] {
  const own = [...word];
  const alphabet = new Set([...own, ...(alphabets.find((one) => own.some((letter) => one.includes(letter))) ?? [])]);
  const edits = new Set<string>();
  for (let at = 0; at <= own.length; at++) {
    const [before, from, after] = [own.slice(0, at).join(''), own.slice(at).join(''), own.slice(at + 1).join('')];
    edits.add(before + after);
    if (at + 1 < own.length) edits.add(before + own[at + 1] + own[at] + own.slice(at + 2).join(''));
    for (const letter of alphabet) edits.add(before + letter + from).add(before + letter + after);
  }
  return [...edits];
}

/**
 * The lexemes of the nearest spellings of a word that the namespace lacks. The spellings are stemmed, and not the word,
 * because a typo in an ending keeps the stemmer from removing it.
 */
export async function findSpellings(
  tx: NamespaceTransaction,
  language: string,
  { word, stem, isUnfinished }: { word: string; stem: string; isUnfinished: boolean },
): Promise<Term[]> {
  const edits = singleEdits(word);
  const start = [...word].slice(0, 3).join('');
  const stems = sql`array(
    select distinct unnest(${raw(language === 'english' ? 'array[stem]' : "array[stem, '~' || stem]")})
    from unnest(${lexemesOf(language, sql`${edits.join(' ')}::text`)}) as stem)`;
  const [oneAway, completed, alike] = await Promise.all([
    tx.query<Term>(knownTerms(tx, stems)),
    isUnfinished && word.length >= 5
      ? tx.query<Term>(sql`
          select distinct found.* from unnest(${array(
            'text',
            edits.filter((edit) => edit.length >= word.length),
          )}) as edit,
            lateral (${beginningWith(tx, raw('edit'), 2, 20)}) found`)
      : [],
    word.length >= 8 ? tx.query<Term>(beginningWith(tx, sql`${start}::text`, 1000, 1000)) : [],
  ]);
  const twoAway = async (): Promise<Term[]> => {
    const { distance } = await import('fastest-levenshtein');
    return alike.filter(({ lexeme }) => distance(lexeme, stem) <= 2);
  };
  return commonestFirst(oneAway.length + completed.length > 0 ? [...oneAway, ...completed] : await twoAway()).slice(
    0,
    spellingsKept,
  );
}

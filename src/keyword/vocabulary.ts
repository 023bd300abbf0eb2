// Looking words up among a namespace's terms. Each lookup also brings the postings of the terms that it finds, unless
// they are longer than `longest`.

import type { Sql } from '../db/sql.js';
import { array, literal, raw, sql, table, urgent } from '../db/sql.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope } from '../store/keys.js';
import type { KeywordReader, TermRow } from './reader.js';
import { atMost } from './reader.js';
import { stemsOf } from './stems.js';

/** The terms that share a word's stem. */
export interface Entry {
  isStop: boolean;
  forms: string[];
  variants: string[];
}

/** Words that begin in some way, the commonest first. */
export interface Beginning {
  terms: string[];
  stopWords: string[];
  /** True if more words begin so. */
  isCut: boolean;
}

type StemmedRow = TermRow & { stems: string[] };

/** A word in this many chunks is not also tried as two words. */
const commonWord = 20;
// Most halves of a word turn out to be of no use, because the other half is no word.
const longestHalf = 200;
const rowsScanned = 20_000;

export class Vocabulary {
  constructor(
    readonly tx: NamespaceTransaction,
    readonly reader: KeywordReader,
    readonly language: string,
    private readonly longest: number,
  ) {}

  /** The scope, as only the index of stems can serve it. */
  private get inStemIndex(): Sql {
    return sql`collection_id::bigint = ${this.tx.collection.id}::bigint and namespace collate "C" = ${this.tx.namespace}`;
  }

  /** The terms that have one of `stems`, an expression of type text[]. A stop word's postings are left unread. */
  private withStems(stems: Sql, isWanted: Sql): Sql {
    const { tx, reader } = this;
    // The rows of earlier versions have a stem as their term.
    const rows = reader.hasPostings
      ? sql`(select distinct unnest(${stems}) as wanted) stems, lateral (select * from rag.terms where ${this.inStemIndex} and stem = wanted offset 0) terms`
      : sql`(select term, coalesce(stem, term) as stem, chunk_count, posting_count from rag.terms where ${inScope('terms', tx)}) terms where stem in (select unnest(${stems}))`;
    return sql`
      select term, stems, chunks, ${reader.postingsOf(tx, raw('found.term'), sql`stem not like ' %' and ${isWanted}`)} as postings
      from (
        select term, min(stem) as stem, array_to_json(array_agg(distinct stem)) as stems, greatest(sum(posting_count), sum(chunk_count))::float8 as chunks
        from ${rows} group by term) found`;
  }

  /**
   * Looks up `words`, and the `halves` of those that are rare. A word also has the stems that it was stored under,
   * which an upgrade of Postgres can leave behind.
   */
  async lookUp(words: string[], halves = new Map<string, string[]>()): Promise<Map<string, Entry>> {
    const { tx, language } = this;
    const rowsOf = (term: string): Sql => sql`rag.terms where ${inScope('terms', tx)} and term = ${raw(term)}`;
    const given = table('given', words, {
      whole: ['text', (word) => word],
      halves: ['text', (word) => halves.get(word)?.join(' ')],
    });
    const isRare = atMost(sql`(select coalesce(sum(chunk_count), 0) from ${rowsOf('whole')})`, commonWord - 1);
    const isWanted = sql`(chunks <= ${literal(longestHalf)} or ${atMost(raw('chunks'), this.longest)} and stem in (select unnest(stems) from asked where word = whole))`;
    const rows = await tx.query<StemmedRow & { isStop: boolean | null }>(
      urgent(sql`
        with asked as materialized (
          select whole, word, is_stop, array(select mark || stem from unnest(stems) as stem, unnest('{"",~}'::text[]) as mark)
            || case when is_stop then array['~' || word] end as stems
          from (
            select whole, word, cardinality(stems) = 0 as is_stop, stems || array(select distinct stem from ${rowsOf('word')}) as stems from (
              select whole, word, ${stemsOf(language, raw('word'))} as stems from ${given},
                unnest(whole || case when halves is not null and ${isRare} then string_to_array(halves, ' ') end) as word offset 0) words offset 0) words)
        select null::boolean as "isStop", * from (${this.withStems(raw('array(select unnest(stems) from asked)'), isWanted)}) terms
        union all select is_stop, word, array_to_json(stems), null, null from asked`),
    );
    const terms = rows.filter(({ isStop }) => isStop === null);
    this.reader.note(terms);
    const byStem = groupByStem(terms);
    const entries = new Map<string, Entry>();
    for (const { term: word, stems, isStop } of rows) {
      if (isStop === null) continue;
      const all = [...new Set(stems.flatMap((stem) => byStem.get(stem) ?? []))];
      entries.set(word, {
        isStop,
        forms: all.filter((term) => /^[^~=]/.test(term) || term === word),
        variants: all.filter((term) => term[0] === '~'),
      });
    }
    return entries;
  }

  /**
   * For each word that is one edit away, its forms. The spellings are stemmed, and not the word, because a typo in an
   * ending keeps the stemmer from removing it.
   */
  async spellingsOf(word: string): Promise<string[][]> {
    const marks = this.language === 'english' ? `{""}` : '{"",~}';
    const stems = sql`array(select mark || stem from unnest(${stemsOf(this.language, sql`${singleEdits(word).join(' ')}::text`)}) as stem, unnest(${marks}::text::text[]) as mark)`;
    const rows = await this.tx.query<StemmedRow>(this.withStems(stems, atMost(raw('chunks'), this.longest)));
    this.reader.note(rows);
    return [...groupByStem(rows).values()];
  }

  /** The words that begin with the same three letters, and are two edits away. */
  async twoEditsFrom(word: string): Promise<string[]> {
    const [{ terms }, { distance }] = await Promise.all([
      this.beginningWith([[...word].slice(0, 3).join('')], 2000, 0),
      import('fastest-levenshtein'),
    ]);
    return terms.filter((term) => distance(term, word) === 2);
  }

  /** The commonest `most` words that begin with one of `starts`, up to `budget` postings, or with none without them. */
  async beginningWith(starts: string[], most: number, budget: number): Promise<Beginning> {
    const from = sql`(select '' as word, unnest(${array('text', starts)}) as start) starts`;
    return (
      (
        await this.scan(from, 'term', raw('true'), {
          rows: Math.max(200, Math.floor(rowsScanned / starts.length)),
          most,
          budget,
        })
      ).get('') ?? noBeginning
    );
  }

  /** For each word, the compounds that begin with it, or that have it in their middle. */
  compoundsOf(words: string[]): Promise<Map<string, Beginning>> {
    const from = sql`(
      select word, mark || stem as start from unnest(${array('text', words)}) as word, unnest(${stemsOf(this.language, raw('word'))}) as stem,
        unnest('{"",~}'::text[]) as mark where length(stem) >= 4 offset 0) starts`;
    const column = this.reader.hasPostings ? 'stem' : 'term';
    return this.scan(from, column, sql`length(${raw(column)}) >= length(start) + 3`, {
      rows: 400,
      most: 24,
      budget: 100_000,
    });
  }

  private async scan(
    from: Sql,
    by: 'term' | 'stem',
    keeps: Sql,
    { rows, most, budget }: Record<'rows' | 'most' | 'budget', number>,
  ): Promise<Map<string, Beginning>> {
    const column = raw(by);
    const isWanted = sql`not "isStop" and ${atMost(raw('chunks'), Math.min(budget, this.longest))}`;
    // Under row security, a comparison reaches the index only if it calls nothing that might leak, as || might.
    const found = await this.tx.query<TermRow & { word: string; isStop: boolean; count: number; isCut: boolean }>(sql`
      select word, term, chunks, "isStop", count, "isCut", ${this.reader.postingsOf(this.tx, raw('found.term'), isWanted)} as postings from (
        select *, row_number() over ranked as rank, count(*) over (partition by word)::int as count, bool_or(is_last) over (partition by word) as "isCut",
          sum(chunks) filter (where not "isStop") over ranked - chunks as before from (
          select word, term, sum(chunk_count)::float8 as chunks, bool_or(stem like ' %') is true as "isStop", bool_or(place = ${literal(rows)}) as is_last
          from ${from}, lateral (
            select term, stem, chunk_count, row_number() over (order by ${column}) as place from rag.terms
            where ${by === 'stem' ? this.inStemIndex : inScope('terms', this.tx)} and ${column} >= start and ${column} < (select start || ${'\u{10ffff}'}::text)
            order by ${column} limit ${literal(rows)}) terms
          where ${keeps} group by 1, 2 having sum(chunk_count) > 0) terms
        window ranked as (partition by word order by chunks desc, term)) found
      where "isStop" or ${atMost(raw('rank'), most)} and (before < ${literal(budget)} or ${budget === 0}::boolean) order by rank`);
    this.reader.note(found);
    const byWord = new Map<string, Beginning>();
    for (const { word, term, isStop, count, isCut } of found) {
      const own = byWord.get(word) ?? { terms: [], stopWords: [], isCut };
      (isStop ? own.stopWords : own.terms).push(term);
      byWord.set(word, { ...own, isCut: isCut || own.terms.length + own.stopWords.length < count });
    }
    return byWord;
  }
}

export const noBeginning: Beginning = { terms: [], stopWords: [], isCut: false };

function groupByStem(rows: StemmedRow[]): Map<string, string[]> {
  const byStem = new Map<string, string[]>();
  for (const { term, stems } of rows) for (const stem of stems) byStem.set(stem, [...(byStem.get(stem) ?? []), term]);
  return byStem;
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
export function singleEdits(word: string): string[] {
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

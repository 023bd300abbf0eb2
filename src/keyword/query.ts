// From a query's text to the clauses that chunks are matched and scored by.

import { array, sql } from '../db/sql.js';
import type { Analyzer } from '../store/catalog.js';
import { analyzersOf } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope } from '../store/keys.js';
import { hasCompounds } from './analysis-v2.js';
import { analyze, marked, quoteLexeme } from './lexemes.js';
import type { Constraint } from './phrases.js';
import { compileConstraint } from './phrases.js';
import type { WeightedTerm } from './prune.js';
import { termStatistics } from './statistics.js';
import type { ParsedText } from './syntax.js';
import type { Word } from './tokens.js';
import type { Entry, Term } from './vocabulary.js';
import { findCompletions, findCompounds, findSpellings, lookUpWords } from './vocabulary.js';

/** One way in which a chunk can match a clause: by one lexeme, or by the two halves of a word. */
export interface Alternative {
  lexemes: string[];
  isAdjacent: boolean;
  weight: number;
  /** Only a piece of the word, which is not enough for `match: 'all'`. */
  isPart: boolean;
  chunks: number;
}

/** A word of the query. A chunk scores by the best of its alternatives that it has. */
export interface Clause extends WeightedTerm {
  word: string;
  alternatives: Alternative[];
  /** The chunks that hold its commonest alternative, from which all get one IDF, so that a rare one gains nothing. */
  frequency: number;
  /** Any other lexeme that begins so matches too, but adds nothing to the score. */
  prefix: string | undefined;
}

export interface KeywordQuery {
  clauses: Clause[];
  /** Clauses whose words follow each other in the query. */
  neighbors: [number, number][];
  totalChunks: number;
  totalLength: number;
  /** Whether the namespace has most of the table's chunks, so that asking the index for its label saves nothing. */
  isMostOfTable: boolean;
  /** Of the chunks of every namespace that is searched. */
  averageLength: number;
  /** What a good match has: every word of the query, known or not, or else the codes in it that the namespace has. */
  words: string[];
  /** About the score of a chunk that has each of those once. */
  fullScore: number;
  /** For `match: 'all'`: a tsquery that the keyword side's chunks must match, or null if none can. */
  allWords: string | null | undefined;
  /** What every hit must meet, in any mode. */
  constraint: Constraint | undefined;
}

export interface MatchOptions {
  match?: 'any' | 'all';
  prefix?: boolean;
  typos?: boolean;
  /** Whether a filter or `where` narrows the search. */
  isFiltered?: boolean;
}

const weights = { variant: 0.7, part: 0.35, completion: 0.7, halves: 0.7, compound: 0.4, typo: 0.6 };
// These bound the work on a long query. Its later words are matched as they are written.
const wordsSplit = 12;
const wordsCompounded = 16;
const wordsCorrected = 8;

/** A word or a joined run of words, on its way to becoming a clause. */
interface Draft {
  word: string;
  alternatives: Alternative[];
  /** Needed by `match: 'all'`. */
  isRequired: boolean;
  isWord: boolean;
  /** Its offset in the query. */
  start: number;
  prefix?: string | undefined;
}

const single = ({ lexeme, chunks }: Term, weight: number, isPart = false): Alternative => ({
  lexemes: [lexeme],
  isAdjacent: false,
  weight,
  isPart,
  chunks,
});

const bothForms = (entry: Entry, asWritten: number, asVariant: number, isPart = false): Alternative[] =>
  entry.flatMap((term) => [
    single(term, asWritten, isPart),
    single({ lexeme: marked(term.lexeme), chunks: term.asVariant }, asVariant, isPart),
  ]);

function toTsquery(alternatives: Alternative[], prefix: string | undefined): string {
  const options = alternatives.map(({ lexemes, isAdjacent }) =>
    lexemes.map(quoteLexeme).join(isAdjacent ? ' <-> ' : ' & '),
  );
  return `(${[...options, ...(prefix ? [`${quoteLexeme(prefix)}:*`] : [])].join(' | ')})`;
}

function splitsOf(word: string): [string, string][] {
  if (!/^[\p{L}\p{M}]{2,30}$/u.test(word) || /[\u{10000}-\u{10ffff}]/u.test(word)) return [];
  const shortest = /^\p{sc=Han}+$/u.test(word) ? 1 : 3;
  const cuts = Array.from({ length: word.length - 2 * shortest + 1 }, (_, at) => at + shortest);
  return cuts.filter((cut) => !/\p{M}/u.test(word[cut]!)).map((cut) => [word.slice(0, cut), word.slice(cut)]);
}

/** Looks the query up in the namespace's statistics, in one round trip, or two if it has typos to correct. */
export async function planQuery(
  tx: NamespaceTransaction,
  parsed: ParsedText,
  options: MatchOptions,
): Promise<KeywordQuery> {
  const analyzers = analyzersOf(tx.collection);
  const [[totals], constraint, ...readings] = await Promise.all([
    tx.query<{ chunks: number; length: number; tableRows: number }>(sql`
      select coalesce(sum(chunk_count), 0)::float8 as chunks, coalesce(sum(term_count), 0)::float8 as length,
        (select reltuples from pg_class where oid = 'rag.chunks'::regclass) as "tableRows"
      from rag.terms where ${inScope('terms', tx)} and term = ''`),
    compileConstraint(tx, parsed),
    ...analyzers.map((analyzer) => draftClauses(tx, analyzer, parsed, options)),
  ]);
  const { chunks: totalChunks, length: totalLength, tableRows } = totals!;
  const clauses: Clause[] = [];
  const places = new Map<string, number>();
  const neighbors = new Map<string, [number, number]>();
  for (const drafts of totalChunks > 0 && totalLength > 0 ? readings : []) {
    let previous: number | undefined;
    for (const { word, alternatives, isWord, prefix } of drafts.filter((draft) => draft.alternatives.length > 0)) {
      const tsquery = toTsquery(alternatives, prefix);
      if (!places.has(tsquery)) {
        const counts = alternatives.map(({ chunks }) => chunks);
        const frequency = Math.min(totalChunks, Math.max(...counts));
        const chunks = Math.min(
          totalChunks,
          counts.reduce((sum, count) => sum + count),
        );
        places.set(tsquery, clauses.length);
        clauses.push({ word, alternatives, tsquery, leaves: alternatives.length, frequency, chunks, prefix, idf: 0 });
      }
      if (!isWord) continue;
      const place = places.get(tsquery)!;
      if (previous !== undefined && previous !== place)
        neighbors.set([previous, place].sort().join(), [previous, place]);
      previous = place;
    }
  }
  const allWords = options.match === 'all' ? requireAll(readings) : undefined;
  const query = {
    clauses,
    neighbors: [...neighbors.values()],
    totalChunks,
    totalLength,
    isMostOfTable: tableRows > 0 && totalChunks > tableRows / 2,
    averageLength: 0,
    words: expectedWords(parsed.wanted, readings[0]!),
    fullScore: 0,
    allWords,
    constraint,
  };
  weighTogether([query]);
  return query;
}

// As in ERR-4021, user_id, getUser or 482113, but not 20th or 1990s.
const code = /^(?!\d+(?:st|nd|rd|th|s)$)(?:(?=.*\d).*[A-Za-z]|.*(?:_|[a-z][A-Z]|\d{5}))/;

/** A code is never shared by chance, so a chunk that has it is a good match whatever other words it lacks. */
function expectedWords(text: string, drafts: Draft[]): string[] {
  const words = drafts.filter(({ isRequired }) => isRequired);
  const codes = Array.from(text.matchAll(/[A-Za-z\d][\w.-]{0,199}/g))
    .filter(([run]) => code.test(run))
    .map(({ 0: run, index }) => words.filter(({ start }) => start >= index && start < index + run.length))
    .filter((parts) => parts.every(({ alternatives }) => alternatives.some(({ isPart }) => !isPart)))
    .flat();
  return [...new Set((codes.length > 0 ? codes : words).map(({ word }) => word))];
}

/** Sets the IDFs and the average length as if the namespaces were one, so that their scores compare. */
export function weighTogether(queries: KeywordQuery[]): void {
  const sum = (value: (query: KeywordQuery) => number): number => queries.reduce((all, query) => all + value(query), 0);
  const total = sum(({ totalChunks }) => totalChunks);
  const byWord = new Map(
    queries.map((query) => [query, new Map(query.clauses.map((clause) => [clause.word, clause.frequency]))]),
  );
  for (const query of queries) {
    query.averageLength = sum(({ totalLength }) => totalLength) / total;
    const idfOf = (word: string, own: number): number => {
      const frequency = sum((other) => (other === query ? own : (byWord.get(other)!.get(word) ?? 0)));
      return Math.log(1 + (total - frequency + 0.5) / (frequency + 0.5));
    };
    for (const clause of query.clauses) clause.idf = idfOf(clause.word, clause.frequency);
    query.fullScore = query.words.reduce((all, word) => all + idfOf(word, byWord.get(query)!.get(word) ?? 0), 0);
  }
}

// While the analysis is being changed, a chunk has the words of one reading or of another.
function requireAll(readings: Draft[][]): string | null | undefined {
  const formulas = readings.map((drafts) => {
    const required = drafts
      .filter(({ isRequired }) => isRequired)
      .map(({ alternatives, prefix }) => {
        const wholes = alternatives.filter(({ isPart }) => !isPart);
        return wholes.length > 0 ? toTsquery(wholes, prefix) : null;
      });
    if (required.length === 0) return undefined;
    return required.includes(null) ? null : [...new Set(required)].join(' & ');
  });
  const possible = formulas.filter((formula) => typeof formula === 'string');
  return possible.length > 0 ? `(${possible.join(' | ')})` : formulas[0];
}

async function draftClauses(
  tx: NamespaceTransaction,
  analyzer: Analyzer,
  { wanted, isOpen }: ParsedText,
  { match, prefix, typos, isFiltered }: MatchOptions,
): Promise<Draft[]> {
  const { language } = analyzer;
  const { words, variants } = analyze(analyzer, wanted, 'query');
  const distinct = [...new Set(words.map(({ text }) => text))];
  const isCurrent = analyzer.version > 1;
  const splitting = isCurrent ? distinct.filter((word) => splitsOf(word).length > 0).slice(0, wordsSplit) : [];
  const halves = splitting.flatMap((whole) => splitsOf(whole).flatMap((pair) => pair.map((half) => ({ whole, half }))));
  const literals = variants.filter(({ kind }) => kind === 'literal').map(({ text }) => marked(text));
  const isSpaced = ({ start, end }: Word): boolean => /\s/.test(wanted.slice(start, end));
  // The first version puts fused forms after their parts, so there several words can end where the text does.
  const unfinished = new Set<Word>(
    prefix && isOpen
      ? [...words, ...variants.filter((one) => one.kind === 'spelling' && !isSpaced(one))]
          .filter(({ end }) => end === wanted.length)
          .slice(0, 4)
      : [],
  );
  const [entries, acronyms, compounds, completions] = await Promise.all([
    lookUpWords(tx, language, [...new Set([...distinct, ...variants.map(({ text }) => text)])], halves),
    literals.length > 0 ? tx.query<{ term: string; chunks: number }>(termStatistics(tx, array('text', literals))) : [],
    isCurrent && hasCompounds(language) ? findCompounds(tx, language, distinct.slice(0, wordsCompounded)) : [],
    Promise.all(
      [...unfinished].map(async (token) => [token, await findCompletions(tx, language, token.text)] as const),
    ),
  ]);
  const entryOf = (text: string): Entry => entries.get(text) ?? [];
  const completed = (token: Word, weight: number): Alternative[] =>
    completions.find(([own]) => own === token)?.[1].terms.map((term) => single(term, weight * weights.completion)) ??
    [];
  const inHalves = (word: string): Alternative[] =>
    (splitting.includes(word) ? splitsOf(word) : []).flatMap((pair) => {
      const [first, second] = pair.map((half) => entryOf(half)[0]);
      if (!first || !second || entryOf(word).some(({ lexeme }) => lexeme === first.lexeme)) return [];
      const isAdjacent = !hasCompounds(language);
      const weight = isAdjacent ? weights.halves : weights.compound;
      // Few of the chunks that hold both have them together, so they must not make the word look common.
      const chunks = Math.min(first.chunks, second.chunks, 10);
      return { lexemes: [first.lexeme, second.lexeme], isAdjacent, weight, isPart: false, chunks };
    });

  const drafts = words.map((token): Draft => {
    const alternatives = [
      ...bothForms(entryOf(token.text), 1, weights.variant),
      ...completed(token, 1),
      ...inHalves(token.text),
      ...compounds.filter(({ word }) => word === token.text).map((term) => single(term, weights.compound)),
    ];
    // Among few chunks the commonest completions may all be absent. Asking the index for the rest is slow, so it is
    // done only then.
    const isNarrow = isFiltered || (match === 'all' && words.length > 1);
    const isCut = completions.some(([own, found]) => own === token && found.isCut);
    const rest = isNarrow && isCut && token.text.length > 1 ? token.text : undefined;
    return {
      word: token.text,
      alternatives,
      isRequired: entryOf(token.text).length > 0,
      isWord: true,
      start: token.start,
      prefix: rest,
    };
  });
  const acronymChunks = new Map(acronyms.map(({ term, chunks }) => [term, chunks]));
  for (const variant of variants) {
    const covered = drafts.slice(variant.first, variant.last + 1);
    const entry = entryOf(variant.text);
    if (variant.kind === 'literal') {
      if (entryOf(covered[0]!.word).length > 0) continue;
      const isCapitals = /^\p{Lu}{2,}$/u.test(wanted.slice(variant.start, variant.end));
      const lexeme = marked(variant.text);
      covered[0]!.alternatives.push(
        single({ lexeme, chunks: acronymChunks.get(lexeme)! }, isCapitals ? 1 : weights.part),
      );
      covered[0]!.isRequired = isCapitals && acronymChunks.get(lexeme)! > 0;
      continue;
    }
    if (covered.length === 1 && entryOf(covered[0]!.word).length === 0 && !unfinished.has(variant)) continue;
    const isPart = variant.kind === 'part';
    // "python3" falls back on "python" only where it is not known itself, or "table1" would find every table.
    const { word } = covered[0]!;
    if (isPart && /^\p{L}+\d{1,2}$/u.test(word) && entryOf(word).some(({ chunks }) => chunks > 0)) continue;
    const weight = isPart ? weights.part : weights.variant;
    // A form of several words can stand in for each. If they were typed as one, as in user_id, it also counts itself.
    if (!isPart || covered.length === 1) {
      const alternatives = [...bothForms(entry, weight, weight, isPart), ...completed(variant, weight)];
      for (const draft of covered)
        if (draft.isRequired || covered.length === 1) draft.alternatives.push(...alternatives);
    }
    if (covered.length > 1 && !isSpaced(variant)) {
      const own = isPart ? weights.part : 1;
      drafts.push({
        word: variant.text,
        alternatives: [...bothForms(entry, own, own, isPart), ...completed(variant, 1)],
        isRequired: false,
        isWord: false,
        start: variant.start,
      });
    }
  }
  for (const draft of drafts) draft.alternatives = bestOfEach(draft.alternatives);

  const misspelt = words.flatMap((token, at) => {
    const [term] = entryOf(token.text);
    const isLacking =
      term && term.chunks + term.asVariant === 0 && (!unfinished.has(token) || drafts[at]!.alternatives.length === 0);
    return typos && isLacking && /^[\p{L}\p{M}]{4,30}$/u.test(token.text)
      ? { draft: drafts[at]!, word: token.text, stem: term.lexeme, isUnfinished: unfinished.has(token) }
      : [];
  });
  await Promise.all(
    misspelt.slice(0, wordsCorrected).map(async ({ draft, ...word }) => {
      const spellings = await findSpellings(tx, language, word);
      // A spelling that is far rarer than the commonest is less likely to be the one meant.
      const likely = (term: Term): number => weights.typo * (term.chunks / spellings[0]!.chunks) ** 0.1;
      draft.alternatives = bestOfEach([...draft.alternatives, ...spellings.map((term) => single(term, likely(term)))]);
    }),
  );
  return drafts;
}

/** The alternatives that some chunk has, each once, at its highest weight. */
function bestOfEach(alternatives: Alternative[]): Alternative[] {
  const best = new Map<string, Alternative>();
  for (const one of alternatives) {
    const key = one.lexemes.join(' ');
    if (one.chunks > 0 && one.weight > (best.get(key)?.weight ?? 0)) best.set(key, one);
  }
  return [...best.values()];
}

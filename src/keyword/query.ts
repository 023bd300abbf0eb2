// From a query's text to the clauses that chunks are matched and scored by.

import type { Analyzer } from '../store/catalog.js';
import { analyzersOf, isMoved } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { namespaceSize } from '../store/keys.js';
import type { Alternative, Draft, MatchOptions } from './draft.js';
import { expandWords } from './expand.js';
import type { List } from './lists.js';
import type { Phrase } from './phrases.js';
import { findPhrases, findPlaces } from './phrases.js';
import { KeywordReader } from './reader.js';
import type { ParsedText } from './syntax.js';
import { UnmovedReader } from './unmoved.js';

/** A word of the query. A chunk scores by the best of its alternatives that it has. */
export interface Clause {
  word: string;
  alternatives: Alternative[];
  /** The chunks that hold its commonest alternative, from which all get one IDF, so that a rare one gains nothing. */
  frequency: number;
  idf: number;
}

export interface KeywordQuery {
  reader: KeywordReader;
  analyzers: Analyzer[];
  clauses: Clause[];
  /** Clauses whose words follow each other in the query. */
  neighbors: [Clause, Clause][];
  /** For `match: 'all'`: a match has every clause of one of these. */
  required: Clause[][] | undefined;
  /** What every hit must have, and must not have, in any mode. */
  phrases: Phrase[];
  excluded: Phrase[];
  /** The chunks whose title is the query. */
  titled: List | undefined;
  /** True if an unfinished word has more completions than were read. */
  isCut: boolean;
  totalChunks: number;
  totalLength: number;
  /** Of the chunks of every namespace that is searched. */
  averageLength: number;
  /** What a good match has: every word of the query, known or not, or else the codes in it that the namespace has. */
  words: string[];
  /** About the score of a chunk that has each of those once. */
  fullScore: number;
}

export const openReader = ({ collection }: NamespaceTransaction): KeywordReader =>
  isMoved(collection) && collection.hasPostingIndexes ? new KeywordReader() : new UnmovedReader();

export const termsOf = ({ alternatives }: Pick<Clause, 'alternatives'>): string[] =>
  alternatives.flatMap(({ places }) => places.flat());

export const isRead = ({ alternatives }: Clause): boolean => alternatives.every(({ list }) => list);

/** Looks the query up and reads its postings. For plain words, that takes one round trip. */
export async function readQuery(
  tx: NamespaceTransaction,
  reader: KeywordReader,
  parsed: ParsedText,
  options: MatchOptions,
): Promise<KeywordQuery> {
  // The later versions find the same words.
  const analyzers = [
    ...new Map(analyzersOf(tx.collection).map((one) => [`${one.version > 1} ${one.language}`, one])).values(),
  ];
  const [totals, phrases, excluded, ...readings] = await Promise.all([
    tx.query<{ chunks: number; length: number }>(namespaceSize(tx)).then(([row]) => {
      reader.totalChunks = row!.chunks;
      return row!;
    }),
    findPhrases(tx, reader, analyzers, parsed.phrases),
    findPhrases(tx, reader, analyzers, parsed.excluded),
    ...analyzers.map((analyzer) => expandWords(tx, reader, analyzer, parsed, options)),
  ]);
  const drafts = mergeReadings(readings.map((reading) => reading.drafts));
  const distinct = [...new Set(drafts.flat())];
  const { title } = readings[0]!;
  const isShort = (terms: string[]): boolean => terms.every((term) => reader.countOf(term) <= options.longestList);
  const isNeeded = (draft: Draft): boolean =>
    isShort(termsOf(draft)) || draft.alternatives.some(({ places }) => places.length > 1);
  const needed = distinct.filter((draft) => draft.alternatives.length > 0 && isNeeded(draft));
  await Promise.all([
    reader.read(tx, title ? [title] : []),
    readAlternatives(tx, reader, needed.length > 0 ? needed : distinct),
  ]);
  for (const draft of distinct) draft.alternatives = draft.alternatives.filter(({ list }) => list?.chunks.length !== 0);

  const clauses = new Map<string, Clause>();
  const clauseOf = ({ word, alternatives }: Draft): Clause => {
    const key = termsOf({ alternatives }).sort().join();
    if (!clauses.has(key))
      clauses.set(key, { word, alternatives, frequency: frequencyOf(reader, alternatives), idf: 0 });
    return clauses.get(key)!;
  };
  const neighbors = new Map<string, [Clause, Clause]>();
  for (const own of drafts) {
    let previous: Clause | undefined;
    for (const draft of own.filter(({ alternatives }) => alternatives.length > 0)) {
      const clause = clauseOf(draft);
      if (!draft.isWord) continue;
      if (previous && previous !== clause)
        neighbors.set([previous.word, clause.word].sort().join(), [previous, clause]);
      previous = clause;
    }
  }
  const required = drafts.map((own) => own.filter(({ isRequired }) => isRequired));
  const query: KeywordQuery = {
    ...{ reader, analyzers, phrases, excluded },
    clauses: [...clauses.values()],
    neighbors: [...neighbors.values()],
    // While the analysis is being changed, a chunk has the words of one reading or of another.
    required:
      options.match === 'all' && required[0]!.length > 0
        ? required.filter((own) => own.length > 0 && own.every(hasWhole)).map((own) => [...new Set(own.map(clauseOf))])
        : undefined,
    titled: title ? reader.lists.anyOf([title]) : undefined,
    isCut: distinct.some(({ completions }) => completions?.isCut),
    totalChunks: totals.chunks,
    totalLength: totals.length,
    averageLength: 0,
    words: expectedWords(parsed.wanted, required[0]!),
    fullScore: 0,
  };
  weighTogether([query]);
  return query;
}

const hasWhole = ({ alternatives }: Draft): boolean => alternatives.some(({ isPart }) => !isPart);

/** A word that several analyzers find gets one draft, with the alternatives of all. */
function mergeReadings([first, ...others]: Draft[][]): Draft[][] {
  const byWord = new Map(first!.map((draft) => [draft.word, draft]));
  const merge = (draft: Draft): Draft => {
    byWord.get(draft.word)?.alternatives.push(...draft.alternatives);
    return byWord.get(draft.word) ?? draft;
  };
  return [first!, ...others.map((drafts) => drafts.map(merge))];
}

/** Reads the postings of these words, and gives each of their alternatives its list. */
export async function readAlternatives(
  tx: NamespaceTransaction,
  reader: KeywordReader,
  words: Pick<Clause, 'alternatives'>[],
): Promise<void> {
  const { lists } = reader;
  await reader.read(tx, words.flatMap(termsOf));
  const resolve = async (alternative: Alternative): Promise<void> => {
    const { places, isAdjacent } = alternative;
    alternative.list ??= isAdjacent
      ? (
          await findPlaces(
            tx,
            reader,
            places.map((terms) => ({ terms })),
          )
        ).list
      : lists.allOf(places.map((terms) => lists.anyOf(terms)));
  };
  await Promise.all(words.flatMap(({ alternatives }) => alternatives.map(resolve)));
}

/** How many chunks match. For unread postings, it takes the forms of a word to be independent. */
export function chunksOf(reader: KeywordReader, { places, list }: Alternative): number {
  const lacks = (share: number, term: string): number =>
    share * Math.max(0, 1 - reader.countOf(term) / reader.totalChunks);
  return Math.min(
    reader.totalChunks,
    list?.chunks.length ?? Math.round(reader.totalChunks * (1 - places[0]!.reduce(lacks, 1))),
  );
}

function frequencyOf(reader: KeywordReader, alternatives: Alternative[]): number {
  const frequency = Math.max(1, ...alternatives.map((one) => (one.isGuess ? 0 : chunksOf(reader, one))));
  // A guess counts as no rarer than it is.
  for (const one of alternatives.filter(({ isGuess }) => isGuess))
    one.weight *= Math.min(1, idfOf(chunksOf(reader, one), reader.totalChunks) / idfOf(frequency, reader.totalChunks));
  return frequency;
}

const idfOf = (frequency: number, total: number): number =>
  Math.log(1 + Math.max(0.5, total - frequency + 0.5) / (frequency + 0.5));

// As in ERR-4021, user_id, getUser or 482113, but not 20th or 1990s.
const code = /^(?!\d+(?:st|nd|rd|th|s)$)(?:(?=.*\d).*[A-Za-z]|.*(?:_|[a-z][A-Z]|\d{5}))/;

/** A code is never shared by chance, so a chunk that has it is a good match whatever other words it lacks. */
function expectedWords(text: string, words: Draft[]): string[] {
  const codes = Array.from(text.matchAll(/[A-Za-z\d][\w.-]{0,199}/g))
    .filter(([run]) => code.test(run))
    .map(({ 0: run, index }) => words.filter(({ start }) => start >= index && start < index + run.length))
    .filter((parts) => parts.every(hasWhole))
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
    query.averageLength = sum(({ totalLength }) => totalLength) / total || 1;
    const idf = (word: string, own: number): number =>
      idfOf(
        sum((other) => (other === query ? own : (byWord.get(other)!.get(word) ?? 0))),
        total,
      );
    for (const clause of query.clauses) clause.idf = idf(clause.word, clause.frequency);
    query.fullScore = query.words.reduce((all, word) => all + idf(word, byWord.get(query)!.get(word) ?? 0), 0);
  }
}

// Which sentences of a passage bear on a question, by the question's terms and their IDF.

import {
  clauses,
  evenParts,
  type FindCuts,
  lines,
  paragraphs,
  sentenceEndingLines,
  sentences,
  words,
} from '../chunk/boundaries.js';
import { cutRange, type Range, trim } from '../chunk/structure.js';
import { array, sql } from '../db/sql.js';
import { keywordText } from '../keyword/analysis.js';
import { lookUpTerms } from '../keyword/search.js';
import type { NamespaceStore } from '../store/store.js';
import { yieldIfBusy } from '../support/event-loop.js';

export interface Sentence extends Range {
  /** The IDF of its own matching terms, and some of its neighbours', since an answer often lies next to its subject. */
  weight: number;
}

const longestSentence = 400;
const neighborShare = 0.5;

async function splitSentences(text: string, signal: AbortSignal | undefined): Promise<Range[]> {
  const cuts = [
    ...new Set(
      [paragraphs, sentenceEndingLines, /\p{Lu}/u.test(text) ? sentences : clauses].flatMap((find) => find(text)),
    ),
  ].sort((a, b) => a - b);
  const shorten = (range: Range, [find, ...finer]: FindCuts[]): Range[] => {
    if (!find || range.end - range.start <= longestSentence) return [range];
    return cutRange(range, find(text.slice(range.start, range.end))).flatMap((part) => shorten(part, finer));
  };
  const ways: FindCuts[] = [lines, clauses, (piece) => words(piece).filter((_, at) => at % 30 === 29), evenParts];
  const found: Range[] = [];
  for (const range of cutRange({ start: 0, end: text.length }, cuts)) {
    await yieldIfBusy(signal);
    for (const part of shorten(range, ways)) found.push(trim(text, part));
  }
  return found.filter(({ start, end }) => end > start);
}

/** The sentences of each text, with offsets into it. Postgres stems them as it did the question. */
export async function weighSentences(
  scope: NamespaceStore,
  question: string,
  texts: string[],
  signal: AbortSignal | undefined,
): Promise<Sentence[][]> {
  const ranges: Range[][] = [];
  for (const text of texts) ranges.push(await splitSentences(text, signal));
  const own = await scope.read(signal, async (tx) => {
    const { language } = tx.collection;
    const all = ranges.flatMap((some, at) =>
      some.map(({ start, end }) => keywordText(texts[at]!.slice(start, end), language)),
    );
    const [{ terms }, rows] = await Promise.all([
      lookUpTerms(tx, question),
      tx.query<{ lexemes: string[] }>(sql`
        select to_json(tsvector_to_array(to_tsvector(${language}::text::regconfig, sentence))) as lexemes
        from unnest(${array('text', all)}) with ordinality as sentences(sentence, number) order by number`),
    ]);
    return rows.map(({ lexemes }) => terms.reduce((sum, { term, idf }) => sum + (lexemes.includes(term) ? idf : 0), 0));
  });
  let used = 0;
  return ranges.map((some) => {
    const weights = own?.slice(used, used + some.length) ?? [];
    used += some.length;
    const near = (at: number): number => (weights[at - 1] ?? 0) + (weights[at + 1] ?? 0);
    return some.map(({ start, end }, at) => ({ start, end, weight: (weights[at] ?? 0) + neighborShare * near(at) }));
  });
}

// Measured on the chunking-eval questions; docs/benchmarks.md has the result.
const keptShare = 0.25;

/**
 * The sentences that weigh at least a share of the best one. A passage with no word of the question was found by its
 * meaning, which words cannot judge, so it stays whole.
 */
export function keepRelevant(passages: Sentence[][]): Sentence[][] {
  const best = passages.flat().reduce((most, { weight }) => Math.max(most, weight), 0);
  return passages.map((all) =>
    all.every(({ weight }) => weight === 0) ? all : all.filter(({ weight }) => weight >= keptShare * best),
  );
}

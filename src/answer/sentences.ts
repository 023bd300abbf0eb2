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
import { findWordMatches } from '../keyword/highlight.js';
import type { Clause } from '../keyword/query.js';
import { openReader, readQuery } from '../keyword/query.js';
import { parseText } from '../keyword/syntax.js';
import type { SearchOptions } from '../search/options.js';
import type { NamespaceStore } from '../store/store.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { thresholds } from '../support/thresholds.js';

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

/** The sentences of each text, with offsets into it. */
export async function weighSentences(
  store: NamespaceStore,
  question: string,
  texts: string[],
  { signal, syntax, prefix, typos }: Pick<SearchOptions, 'signal' | 'syntax' | 'prefix' | 'typos'>,
): Promise<Sentence[][]> {
  const parsed = { ...parseText(question, syntax), phrases: [], excluded: [] };
  const options = { prefix, typos, longestList: thresholds.longestList };
  const query = await store.read(signal, (tx) => readQuery(tx, openReader(tx), parsed, options));
  const matches = query && (await findWordMatches(store, query, texts, signal));
  const weighed: Sentence[][] = [];
  for (const [place, text] of texts.entries()) {
    const ranges = await splitSentences(text, signal);
    const own = matches?.[place] ?? [];
    let next = 0;
    const weights = ranges.map(({ end }) => {
      const matched = new Set<Clause>();
      while (next < own.length && own[next]!.start < end) matched.add(own[next++]!.clause);
      return [...matched].reduce((sum, { idf }) => sum + idf, 0);
    });
    const near = (at: number): number => (weights[at - 1] ?? 0) + (weights[at + 1] ?? 0);
    weighed.push(ranges.map(({ start, end }, at) => ({ start, end, weight: weights[at]! + neighborShare * near(at) })));
  }
  return weighed;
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

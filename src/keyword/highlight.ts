// Where a query's words stand in a text, found by the same analysis that indexes it.

import { characterStart, sentences } from '../chunk/boundaries.js';
import type { Sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import type { NamespaceStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { mapYielding } from '../support/event-loop.js';
import { analyze, textsOf } from './indexing.js';
import type { Clause, KeywordQuery } from './query.js';
import { marked, stemWords } from './stems.js';

/** A stretch of a text that matches the query: `text.slice(start, end)`. */
export interface Highlight {
  start: number;
  end: number;
}

/** The part of a hit's text that best shows why it matches. Its highlights are offsets into its own `text`. */
export interface Snippet {
  text: string;
  highlights: Highlight[];
}

export interface WordMatch extends Highlight {
  clause: Clause;
}

const snippetLength = 240;
const leadIn = 60;
const textsAtOnce = 200;

/** For each text, its matches in order. It reads the database only where the terms may be an earlier version's stems. */
export async function findWordMatches(
  store: NamespaceStore,
  { clauses, analyzers, reader }: KeywordQuery,
  texts: string[],
  signal: AbortSignal | undefined,
): Promise<WordMatch[][]> {
  const found: WordMatch[][] = texts.map(() => []);
  if (clauses.length === 0) return found;
  const uses = new Map<string, { clause: Clause; following: string[][] }[]>();
  for (const clause of clauses) {
    for (const { places, isAdjacent } of clause.alternatives) {
      const following = isAdjacent ? places.slice(1) : [];
      for (const term of isAdjacent ? places[0]! : places.flat())
        uses.set(term, [...(uses.get(term) ?? []), { clause, following }]);
    }
  }
  const collection = reader.hasPostings ? undefined : (await store.cachedState(signal))!.collection;
  const query = async <Result>(statement: Sql): Promise<Result[]> =>
    (await store.read(signal, (tx) => withCommit(tx.query<Result>(statement))))!;
  for (const analyzer of analyzers) {
    for (const some of slices([...texts.keys()], textsAtOnce)) {
      const all = await mapYielding(some, (at) => analyze(analyzer, texts[at]!, 'document'), signal);
      const stems = collection && (await stemWords(collection, analyzer.language, textsOf(all), query));
      const termsOf = (word: string | undefined): string[] =>
        word === undefined ? [] : [word, ...(stems?.get(word) ?? [])];
      all.forEach(({ words, variants }, place) => {
        const visit = (terms: string[], { start, end }: Highlight, last: number): void => {
          for (const term of terms) {
            for (const { clause, following } of uses.get(term) ?? []) {
              const isWhole = following.every((own, at) =>
                termsOf(words[last + 1 + at]?.text).some((next) => own.includes(next)),
              );
              if (isWhole)
                found[some[place]!]!.push({
                  start,
                  end: following.length > 0 ? words[last + following.length]!.end : end,
                  clause,
                });
            }
          }
        };
        for (const [at, word] of words.entries()) visit(termsOf(word.text), word, at);
        for (const variant of variants) visit(termsOf(variant.text).map(marked), variant, variant.last);
      });
    }
  }
  return found.map((matches) => matches.sort((a, b) => a.start - b.start));
}

/** Matches that overlap become one. */
export function toHighlights(matches: Highlight[]): Highlight[] {
  const merged: Highlight[] = [];
  for (const { start, end } of matches) {
    const last = merged.at(-1);
    if (last && start < last.end) last.end = Math.max(last.end, end);
    else merged.push({ start, end });
  }
  return merged;
}

/** The stretch with the most of the query's weight, each word counted once. Without a match, it is the start. */
export function toSnippet(text: string, matches: WordMatch[]): Snippet {
  let best = { weight: 0, start: 0, end: 0 };
  let to = 0;
  for (const [from, { start }] of matches.entries()) {
    for (to = Math.max(to, from + 1); to < matches.length && matches[to]!.end - start <= snippetLength - leadIn; ) to++;
    const inside = matches.slice(from, to);
    const weight = [...new Set(inside.map(({ clause }) => clause))].reduce((sum, { idf }) => sum + idf, 0);
    if (weight > best.weight + 1e-9) best = { weight, start, end: Math.max(...inside.map(({ end }) => end)) };
  }
  const earliest = Math.max(0, Math.min(best.start - leadIn, text.length - snippetLength));
  const lead = text.slice(earliest, best.start);
  const cut = earliest === 0 ? 0 : (sentences(`${lead}A`)[0] ?? lead.search(/(?<=\s)\S/));
  const start = cut === -1 ? (/\s$/.test(lead) ? best.start : characterStart(text, earliest)) : earliest + cut;
  const latest = Math.max(best.end, start + snippetLength);
  const tail = latest >= text.length ? -1 : text.slice(best.end, latest + 1).search(/\s\S*$/);
  const end =
    tail !== -1 && best.end + tail > start ? best.end + tail : characterStart(text, Math.min(text.length, latest));
  const highlights = toHighlights(matches)
    .filter((one) => one.start >= start && one.end <= end)
    .map((one) => ({ start: one.start - start, end: one.end - start }));
  return { text: text.slice(start, end).trimEnd(), highlights };
}

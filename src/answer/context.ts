import { evenParts } from '../chunk/boundaries.js';
import { cutRange, type Range, trim } from '../chunk/structure.js';
import { lastWordStart, loadTokenCounter } from '../chunk/tokens.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { RagError } from '../errors.js';
import { type Hit, type SearchOptions, searchChecks } from '../search/options.js';
import { search } from '../search/search.js';
import type { Metadata } from '../store/filter-types.js';
import type { NamespaceStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import type { Passage } from './prompt.js';
import { fence } from './prompt.js';
import { keepRelevant, type Sentence, weighSentences } from './sentences.js';

/** Options of `context`, besides those of `search`. */
export interface ContextOptions<Meta = Metadata> extends SearchOptions<Meta> {
  /** The most cl100k tokens in `text`, fences included. Default 4,000. */
  maxTokens?: number;
  /** Keeps only the sentences that bear on the question. */
  compress?: boolean;
  /** Finds nothing unless a chunk has this similarity, or every word of the question. Otherwise all hits stay. */
  declineBelow?: number;
}

/** Passages, ready for a prompt. */
export interface Context<Meta = Metadata> {
  text: string;
  tokens: number;
  passages: Passage<Meta>[];
}

export const contextChecks: Record<keyof ContextOptions, Check> = {
  ...searchChecks,
  maxTokens: is.integer(1),
  compress: is.boolean,
  declineBelow: is.finite,
};

const separator = '\n\n';

/** A passage that fits, the text that it adds, and the tokens of the context with it. */
interface Addition<Meta> {
  passage: Passage<Meta>;
  text: string;
  tokens: number;
}

/** Also returns the hits that it chose from. */
export async function buildContext<Meta>(
  scope: NamespaceStore,
  query: Query,
  { maxTokens = 4000, compress, declineBelow, ...options }: ContextOptions<Meta>,
): Promise<{ context: Context<Meta>; hits: Hit<Meta>[] }> {
  const question = parseQuery(query).text ?? '';
  const signal = withTimeout(options.signal, options.timeoutMs);
  const [{ hits }, count] = await Promise.all([
    search(scope, query, { ...options, signal }, { declineBelow }),
    loadTokenCounter(),
  ]);
  const weigh = (some: Hit<Meta>[]): Promise<Sentence[][]> =>
    weighSentences(
      scope,
      question,
      some.map(({ text }) => text),
      { ...options, signal },
    );
  const relevant = compress ? keepRelevant(await weigh(hits)) : undefined;

  const context: Context<Meta> = { text: '', tokens: 0, passages: [] };
  const shown = new Map<string, Passage<Meta>[]>();
  // The tokens of two texts need not add up to those of the two joined, so the last word is counted again.
  let lastWord = '';
  const adding = (hit: Hit<Meta>, ranges: Range[]): Addition<Meta> | undefined => {
    const excerpts = toExcerpts(hit, ranges, shown.get(hit.documentId) ?? []);
    if (excerpts.length === 0 && hit.text !== '') return undefined;
    const passage = { ...hit, number: context.passages.length + 1, excerpts };
    const text = (context.text && separator) + fence(passage);
    const settled = context.tokens - count(lastWord);
    const tokens = settled + count(lastWord + text, maxTokens - settled);
    return tokens <= maxTokens ? { passage, text, tokens } : undefined;
  };

  for (const [at, hit] of hits.entries()) {
    await yieldIfBusy(signal);
    const ranges = relevant?.[at] ?? [{ start: 0, end: hit.text.length }];
    let added = adding(hit, ranges);
    if (!added && context.passages.length === 0 && ranges.length > 0) {
      // The best passage is worth having in part: its weightiest sentences.
      const sentences = (await weigh([hit]))[0]!.sort((a, b) => b.weight - a.weight);
      const fit = (some: Range[]) => fitMost(some, (chosen) => adding(hit, chosen), signal);
      added = (await fit(sentences)) ?? (sentences[0] && (await fit(inParts(hit.text, sentences[0]))));
    }
    if (!added) continue;
    context.text += added.text;
    context.tokens = added.tokens;
    context.passages.push(added.passage);
    lastWord = added.text.slice(lastWordStart(added.text));
    if (!shown.has(hit.documentId)) shown.set(hit.documentId, []);
    shown.get(hit.documentId)!.push(added.passage);
  }
  if (hits.length > 0 && context.passages.length === 0) {
    throw new RagError(
      'INVALID_ARGUMENT',
      `maxTokens is ${maxTokens}, which has no room for one sentence of what was found. Raise it.`,
    );
  }
  return { context, hits };
}

// Once this many sentences have not fitted, what room is left is not worth a count of the passage for each other one.
const mostMisses = 100;

/** Takes each range in turn that fits beside those already taken. A passage can be a whole book, so steps double. */
async function fitMost<Result>(
  ranges: Range[],
  attempt: (chosen: Range[]) => Result | undefined,
  signal: AbortSignal | undefined,
): Promise<Result | undefined> {
  let best: Result | undefined;
  let chosen: Range[] = [];
  for (let at = 0, step = 1, misses = 0; at < ranges.length && misses < mostMisses; ) {
    await yieldIfBusy(signal);
    const more = chosen.concat(ranges.slice(at, at + step));
    const result = attempt(more);
    if (result) {
      [best, chosen] = [result, more];
      at += step;
      step *= 2;
    } else if (step > 1) {
      step /= 2;
    } else {
      at++;
      if (best) misses++;
    }
  }
  return best;
}

const inParts = (text: string, range: Range): Range[] => cutRange(range, evenParts(text.slice(range.start, range.end)));

/** Ranges of a hit's text as excerpts: joined where they touch, and without what earlier passages of its document already show. */
function toExcerpts(hit: Hit<unknown>, ranges: Range[], earlier: Passage<unknown>[]): Passage['excerpts'] {
  let parts: Range[] = [];
  for (const { start, end } of ranges.toSorted((a, b) => a.start - b.start)) {
    const last = parts.at(-1);
    if (last && hit.text.slice(last.end, start).trim() === '') last.end = end;
    else parts.push({ start, end });
  }
  const overlaps = ({ start, end }: Range): boolean => start < hit.end && end > hit.start;
  for (const shown of earlier.filter(overlaps).flatMap(({ excerpts }) => excerpts.filter(overlaps))) {
    const [from, to] = [shown.start - hit.start, shown.end - hit.start];
    parts = parts
      .flatMap(({ start, end }) => [
        { start, end: Math.min(end, from) },
        { start: Math.max(start, to), end },
      ])
      .filter(({ start, end }) => end > start);
  }
  return parts
    .map((part) => trim(hit.text, part))
    .filter(({ start, end }) => end > start)
    .map(({ start, end }) => ({ text: hit.text.slice(start, end), start: hit.start + start, end: hit.start + end }));
}

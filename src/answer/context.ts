import { evenParts } from '../chunk/boundaries.js';
import { cutRange, type Range, trim } from '../chunk/structure.js';
import { loadTokenCounter } from '../chunk/tokens.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { RagError } from '../errors.js';
import { type Hit, type SearchOptions, searchChecks } from '../search/options.js';
import { search } from '../search/search.js';
import type { Metadata } from '../store/filter-types.js';
import type { NamespaceStore } from '../store/store.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import type { Passage } from './prompt.js';
import { fence } from './prompt.js';
import { keepRelevant, type Sentence, weighSentences } from './sentences.js';

/** Options of `context`, besides those of `search`. */
export interface ContextOptions<Meta = Metadata> extends SearchOptions<Meta> {
  /** The most cl100k tokens in `text`, fences included. Default 4,000. */
  maxTokens?: number;
  /** Keeps only the sentences that bear on the question. */
  compress?: boolean;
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
};

const separator = '\n\n';

/** Also returns the hits that it chose from. */
export async function buildContext<Meta>(
  scope: NamespaceStore,
  query: Query,
  { maxTokens = 4000, compress, ...options }: ContextOptions<Meta>,
): Promise<{ context: Context<Meta>; hits: Hit<Meta>[] }> {
  const question = parseQuery(query).text ?? '';
  const [{ hits }, count] = await Promise.all([search(scope, query, options), loadTokenCounter()]);
  const weigh = (some: Hit<Meta>[]): Promise<Sentence[][]> =>
    weighSentences(
      scope,
      question,
      some.map(({ text }) => text),
      options.signal,
    );
  const relevant = compress ? keepRelevant(await weigh(hits)) : undefined;

  const context: Context<Meta> = { text: '', tokens: 0, passages: [] };
  const adding = (hit: Hit<Meta>, ranges: Range[]): Context<Meta> | undefined => {
    const passage = {
      ...hit,
      number: context.passages.length + 1,
      excerpts: toExcerpts(hit, ranges, context.passages),
    };
    if (passage.excerpts.length === 0 && hit.text !== '') return undefined;
    // Counted whole, because the tokens of two texts need not add up to those of the two joined.
    const text = [context.text, fence(passage)].filter(Boolean).join(separator);
    const tokens = count(text, maxTokens);
    return tokens <= maxTokens ? { text, tokens, passages: [...context.passages, passage] } : undefined;
  };

  for (const [at, hit] of hits.entries()) {
    const ranges = relevant?.[at] ?? [{ start: 0, end: hit.text.length }];
    let grown = adding(hit, ranges);
    if (!grown && context.passages.length === 0 && ranges.length > 0) {
      // The best passage is worth having in part: its weightiest sentences.
      const chosen: Range[] = [];
      const sentences = (await weigh([hit]))[0]!.sort((a, b) => b.weight - a.weight);
      const hasRoom = sentences.some((sentence) => adding(hit, [sentence]));
      for (const sentence of hasRoom || !sentences[0] ? sentences : inParts(hit.text, sentences[0])) {
        const attempt = adding(hit, [...chosen, sentence]);
        if (attempt) chosen.push(sentence);
        grown = attempt ?? grown;
      }
    }
    Object.assign(context, grown);
  }
  if (hits.length > 0 && context.passages.length === 0) {
    throw new RagError(
      'INVALID_ARGUMENT',
      `maxTokens is ${maxTokens}, which has no room for one sentence of what was found. Raise it.`,
    );
  }
  return { context, hits };
}

const inParts = (text: string, range: Range): Range[] => cutRange(range, evenParts(text.slice(range.start, range.end)));

/** Ranges of a hit's text as excerpts: joined where they touch, and without what earlier passages already show. */
function toExcerpts(hit: Hit<unknown>, ranges: Range[], earlier: Passage<unknown>[]): Passage['excerpts'] {
  let parts: Range[] = [];
  for (const { start, end } of ranges.toSorted((a, b) => a.start - b.start)) {
    const last = parts.at(-1);
    if (last && hit.text.slice(last.end, start).trim() === '') last.end = end;
    else parts.push({ start, end });
  }
  for (const shown of earlier.flatMap(({ documentId, excerpts }) => (documentId === hit.documentId ? excerpts : []))) {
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

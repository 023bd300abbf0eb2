import { dictionaryWords, evenParts, lines, sentences, words } from './boundaries.js';
import { type Block, cutRange, type Range, trim } from './structure.js';
import type { CountTokens } from './tokens.js';

export interface Span extends Range {
  tokens: number;
  /** The block that the span ends with. */
  last: Block;
}

// Real text has about four characters a token. Anything far sparser is cut by length, without being counted.
const mostCharactersPerToken = 16;

/** Packs the blocks of one text into spans of at most `maxTokens`. */
export class Packer {
  constructor(
    private readonly text: string,
    private readonly count: CountTokens,
    private readonly maxTokens: number,
    private readonly overlapTokens: number,
  ) {}

  section(blocks: Block[]): Span[] {
    if (blocks.length === 0) return [];
    const whole = { start: blocks[0]!.start, end: blocks.at(-1)!.end, cuts: [], children: blocks };
    const spans = this.pack(whole);
    for (let at = 1; at < spans.length; at++) spans[at] = this.overlap(spans[at - 1]!, spans[at]!);
    return spans;
  }

  private measure({ start, end }: Range): number {
    if (end - start > this.maxTokens * mostCharactersPerToken) return Number.POSITIVE_INFINITY;
    return this.count(this.text.slice(start, end), this.maxTokens);
  }

  private pack(block: Block): Span[] {
    const range = trim(this.text, block);
    if (range.start === range.end) return [];
    const tokens = this.measure(range);
    if (tokens <= this.maxTokens) return [{ start: range.start, end: range.end, tokens, last: block }];
    const parts = block.children?.length ? block.children : this.cut(block, range);
    return this.merge(
      parts.flatMap((part) => this.pack(part)),
      false,
    );
  }

  private cut(block: Block, range: Range): Block[] {
    const text = this.text.slice(range.start, range.end);
    for (const [at, find] of [...block.cuts, evenParts].entries()) {
      const cuts = find(text);
      if (cuts.length === 0) continue;
      const finer = block.cuts.slice(at + 1);
      return cutRange(range, cuts).map(({ start, end }) => ({ start, end, cuts: finer, verbatim: block.verbatim }));
    }
    throw new Error('A single character cannot be over the token limit.');
  }

  /**
   * Filling chunks from left to right would let one inserted sentence move every later boundary. Instead, each gap
   * gets a rank from the text around it, and gaps close in that order while the result fits. An edit then reaches
   * only its neighbours.
   */
  private merge(spans: Span[], exactly: boolean): Span[] {
    const room = this.maxTokens - this.overlapTokens;
    // A group is known at its two ends: each holds the index of the other, and the group's tokens.
    const otherEnd = spans.map((_, at) => at);
    const tokens = spans.map((span) => span.tokens);
    const ranks = spans.map((span, at) => (spans[at - 1]?.last.keepsWithNext ? -1 : this.rank(span.start)));
    const gaps = otherEnd.slice(1).sort((a, b) => ranks[a]! - ranks[b]!);

    for (const gap of gaps) {
      const first = otherEnd[gap - 1]!;
      const last = otherEnd[gap]!;
      // Counts nearly add up. White space other than one space costs about a token.
      const between = this.text.slice(spans[gap - 1]!.end, spans[gap]!.start);
      const total = exactly
        ? this.measure({ start: spans[first]!.start, end: spans[last]!.end })
        : tokens[first]! + tokens[last]! + (between === ' ' || between === '' ? 0 : 1);
      if (total > (ranks[gap] === -1 ? this.maxTokens : room)) continue;
      otherEnd[first] = last;
      otherEnd[last] = first;
      tokens[first] = tokens[last] = total;
    }

    const merged: Span[] = [];
    for (let first = 0; first < spans.length; first = otherEnd[first]! + 1) {
      const last = otherEnd[first]!;
      const span = {
        start: spans[first]!.start,
        end: spans[last]!.end,
        tokens: tokens[first]!,
        last: spans[last]!.last,
      };
      if (!exactly && last > first) span.tokens = this.measure(span);
      if (span.tokens <= this.maxTokens) merged.push(span);
      else merged.push(...this.merge(spans.slice(first, last + 1), true));
    }
    return merged;
  }

  // FNV-1a of the text on both sides.
  private rank(offset: number): number {
    let hash = 0x811c9dc5;
    const end = Math.min(this.text.length, offset + 24);
    for (let at = Math.max(0, offset - 12); at < end; at++)
      hash = Math.imul(hash ^ this.text.charCodeAt(at), 0x1000193);
    return hash >>> 2;
  }

  /** Extends a span back over the end of the one before: by whole sentences or lines if one fits, else by words. */
  private overlap(previous: Span, span: Span): Span {
    const budget = Math.min(this.overlapTokens, this.maxTokens - span.tokens);
    if (budget <= 0 || previous.last.sealed) return span;
    const from = Math.max(previous.start, span.start - budget * 8);
    const tail = this.text.slice(from, previous.end);
    for (const find of previous.last.verbatim ? [lines, words] : [sentences, words, dictionaryWords]) {
      const starts = find(tail).map((cut) => from + cut);
      const first = firstWhere(starts, (start) => this.count(this.text.slice(start, span.start), budget) <= budget);
      for (const start of starts.slice(first)) {
        const range = trim(this.text, { start, end: span.end });
        const tokens = this.measure(range);
        if (tokens <= this.maxTokens) return { ...span, start: range.start, tokens };
      }
    }
    return span;
  }
}

/** Binary search for the first item that passes a test which, once passed, stays passed. */
function firstWhere<Item>(items: Item[], test: (item: Item) => boolean): number {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(items[middle]!)) high = middle;
    else low = middle + 1;
  }
  return low;
}

import { type Cutter, dictionaryWords, evenParts, lines, sentences, words } from './boundaries.js';
import { IntList } from './int-list.js';
import type { Pace } from './pace.js';
import { type Block, type Range, type Section, trim } from './structure.js';
import type { CountTokens } from './tokens.js';

export interface Span extends Range {
  tokens: number;
  /** Those of the block that the span ends with. */
  traits: number;
}

const [keepsWithNext, sealed, verbatim, keepsWithPrevious] = [1, 2, 4, 8];
const traitsOf = (block: Block): number =>
  (block.keepsWithNext ? keepsWithNext : 0) |
  (block.sealed ? sealed : 0) |
  (block.verbatim ? verbatim : 0) |
  (block.keepsWithPrevious ? keepsWithPrevious : 0);

// Real text has about four characters a token. Anything far sparser is cut by length, without being counted.
const mostCharactersPerToken = 16;

/** Packs the blocks of one text into spans of at most `maxTokens`. */
export class Packer {
  // A stack of spans, by column: a block pushes those of its parts, and then merges them in place.
  private readonly starts = new IntList();
  private readonly ends = new IntList();
  private readonly tokens = new IntList();
  private readonly traits = new IntList();
  private size = 0;

  constructor(
    private readonly text: string,
    private readonly count: CountTokens,
    private readonly maxTokens: number,
    private readonly overlapTokens: number,
    private readonly pace: Pace,
    /** Ranges, in order, that no span may touch. */
    private readonly omitted: Range[],
  ) {}

  /** Packs a section, and returns the number of its spans. */
  async section({ start, end, blocks }: Section): Promise<number> {
    this.size = 0;
    const whole = { start, end, cuts: [], children: blocks };
    if (!this.addWhole(whole)) await this.addParts(whole);
    return this.size;
  }

  /** The spans of the section that was packed last. */
  *overlapped(): Iterable<Span> {
    let previous: Span | undefined;
    for (let at = 0; at < this.size; at++) {
      const span = this.join(at, at, this.tokens.get(at));
      previous = previous ? this.overlap(previous, span) : span;
      yield previous;
    }
  }

  private join(first: number, last: number, tokens: number): Span {
    return { start: this.starts.get(first), end: this.ends.get(last), tokens, traits: this.traits.get(last) };
  }

  private put(at: number, { start, end, tokens, traits }: Span): void {
    this.starts.set(at, start);
    this.ends.set(at, end);
    this.tokens.set(at, tokens);
    this.traits.set(at, traits);
  }

  /** The index of the first omitted range that lies partly between two offsets, or -1. */
  private firstOmitted(start: number, end: number): number {
    if (this.omitted.length === 0) return -1;
    const at = firstWhere(this.omitted, (range) => range.end > start);
    return at < this.omitted.length && this.omitted[at]!.start < end ? at : -1;
  }

  private tokensIn(start: number, end: number, stopAbove: number): number {
    this.pace.spend(end - start);
    return this.count(this.text.slice(start, end), stopAbove);
  }

  private measure({ start, end }: Range): number {
    if (end - start > this.maxTokens * mostCharactersPerToken) return Number.POSITIVE_INFINITY;
    return this.tokensIn(start, end, this.maxTokens);
  }

  /** Returns false if the block is too long to stay whole. */
  private addWhole(block: Block): boolean {
    const range = trim(this.text, block);
    if (range.start === range.end) return true;
    if (this.firstOmitted(range.start, range.end) !== -1) return false;
    const tokens = this.measure(range);
    if (tokens > this.maxTokens) return false;
    this.put(this.size++, { start: range.start, end: range.end, tokens, traits: traitsOf(block) });
    return true;
  }

  private async addParts(block: Block): Promise<void> {
    const from = this.size;
    for (const part of block.children ?? this.cut(block)) {
      if (part && !this.addWhole(part)) await this.addParts(part);
      if (this.pace.isDue()) await this.pace.pause();
    }
    this.size = await this.merge(from, this.size, from, false);
  }

  /** The parts of a block, by the first of its ways that finds a cut. `undefined` is a chance to pause. */
  private *cut(block: Block): Iterable<Block | undefined> {
    const range = trim(this.text, block);
    const first = this.firstOmitted(range.start, range.end);
    if (first !== -1) {
      for (let at = first, start = range.start; start < range.end; start = this.omitted[at++]?.end ?? range.end) {
        const end = Math.min(range.end, this.omitted[at]?.start ?? range.end);
        if (start < end) yield { start, end, cuts: block.cuts, verbatim: block.verbatim };
      }
      return;
    }
    const text = this.text.slice(range.start, range.end);
    for (const [at, way] of [...block.cuts, evenParts].entries()) {
      const finer: Cutter[] = block.cuts.slice(at + 1);
      const part = (start: number, end: number): Block => ({ start, end, cuts: finer, verbatim: block.verbatim });
      let start = range.start;
      for (const cut of way.scan(text)) {
        yield cut === undefined ? undefined : part(start, range.start + cut);
        if (cut !== undefined) start = range.start + cut;
      }
      if (start > range.start) return yield part(start, range.end);
      this.pace.spend(text.length);
      yield undefined;
    }
    throw new Error('A single character cannot be over the token limit.');
  }

  /**
   * Filling chunks from left to right would let one inserted sentence move every later boundary. Instead, each gap
   * gets a rank from the text around it, and gaps close in that order while the result fits. An edit then reaches
   * only its neighbours.
   *
   * Reads the spans from `from` up to `to`, writes the merged ones at `out`, and returns where those end.
   */
  private async merge(from: number, to: number, out: number, exactly: boolean): Promise<number> {
    const { starts, ends, tokens, pace } = this;
    const room = this.maxTokens - this.overlapTokens;
    // A group is known at its two ends: each holds the index of the other, and the group's tokens.
    const otherEnd = new Int32Array(to - from);
    const totals = new Int32Array(to - from);
    const ranks = new Int32Array(to - from);
    for (let at = 0; at < to - from; at++) {
      otherEnd[at] = at;
      totals[at] = tokens.get(from + at);
      // Rank 0 is for the gap under a heading or an opening tag, or above a closing tag.
      if (
        at > 0 &&
        !(this.traits.get(from + at - 1) & keepsWithNext) &&
        !(this.traits.get(from + at) & keepsWithPrevious)
      )
        ranks[at] = 1 + this.rank(starts.get(from + at));
      if (pace.isDue()) await pace.pause();
    }

    for (const gap of await sortedIndexes(ranks, pace)) {
      if (gap === 0 || this.firstOmitted(ends.get(from + gap - 1), starts.get(from + gap)) !== -1) continue;
      const first = otherEnd[gap - 1]!;
      const last = otherEnd[gap]!;
      // Counts nearly add up. White space other than one space costs about a token.
      const between = this.text.slice(ends.get(from + gap - 1), starts.get(from + gap));
      const total = exactly
        ? this.measure({ start: starts.get(from + first), end: ends.get(from + last) })
        : totals[first]! + totals[last]! + (between === ' ' || between === '' ? 0 : 1);
      if (pace.isDue()) await pace.pause();
      if (total > (ranks[gap] === 0 ? this.maxTokens : room)) continue;
      otherEnd[first] = last;
      otherEnd[last] = first;
      totals[first] = totals[last] = total;
    }

    let next = out;
    for (let first = 0; first < to - from; first = otherEnd[first]! + 1) {
      const last = otherEnd[first]!;
      const span = this.join(from + first, from + last, totals[first]!);
      if (!exactly && last > first) span.tokens = this.measure(span);
      if (span.tokens <= this.maxTokens) this.put(next++, span);
      else next = await this.merge(from + first, from + last + 1, next, true);
      if (pace.isDue()) await pace.pause();
    }
    return next;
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
    if (budget <= 0 || previous.traits & sealed || this.firstOmitted(previous.end, span.start) !== -1) return span;
    const from = Math.max(previous.start, span.start - budget * 8);
    const tail = this.text.slice(from, previous.end);
    for (const find of previous.traits & verbatim ? [lines, words] : [sentences, words, dictionaryWords]) {
      const starts = find(tail).map((cut) => from + cut);
      const first = firstWhere(starts, (start) => this.tokensIn(start, span.start, budget) <= budget);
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

/** The indexes of keys that are not negative, by key and then by index. Unlike the built-in sort, it can pause. */
async function sortedIndexes(keys: Int32Array, pace: Pace): Promise<Int32Array> {
  let order = new Int32Array(keys.length);
  let sorted = new Int32Array(keys.length);
  // A radix sort, a byte at a time.
  for (let shift = 0; shift < 32; shift += 8) {
    const places = new Array<number>(257).fill(0);
    for (let at = 0; at < keys.length; at++) {
      places[((keys[at]! >>> shift) & 255) + 1]!++;
      if (pace.isDue()) await pace.pause();
    }
    for (let byte = 1; byte < 256; byte++) places[byte]! += places[byte - 1]!;
    for (let at = 0; at < keys.length; at++) {
      const index = shift === 0 ? at : order[at]!;
      sorted[places[(keys[index]! >>> shift) & 255]!++] = index;
      if (pace.isDue()) await pace.pause();
    }
    [order, sorted] = [sorted, order];
  }
  return order;
}

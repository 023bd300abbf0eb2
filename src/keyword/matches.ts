// Which chunks match a query, and taking them best first.

import type { ChunkLists, List, NumberTable } from './lists.js';
import type { Clause, KeywordQuery } from './query.js';
import type { Scores } from './score.js';

/** The chunks that have some word, or with a phrase that phrase, and all else that the query requires. */
export function matchingChunks(query: KeywordQuery, { bm25 }: Scores, keeps: (chunk: number) => boolean): Int32Array {
  const { reader, required, phrases, excluded } = query;
  const { lists } = reader;
  const wholly = ({ alternatives }: Clause): List =>
    lists.sum(alternatives.flatMap(({ list, isPart }) => (isPart ? [] : list!)));
  const needed = phrases.map(({ list }) => list);
  if (required) needed.push(lists.sum(required.map((clauses) => lists.allOf(clauses.map(wholly)))));
  const isOut = lists.arena.integers(bm25.length);
  for (const { list } of excluded) for (const chunk of list.chunks) isOut[chunk] = 1;
  if (needed.length > 0) return lists.allOf(needed).chunks.filter((chunk) => !isOut[chunk] && keeps(chunk));
  const matches = lists.arena.integers(bm25.length);
  let count = 0;
  for (let chunk = 0; chunk < bm25.length; chunk++)
    if (bm25[chunk]! > 0 && !isOut[chunk] && keeps(chunk)) matches[count++] = chunk;
  return matches.subarray(0, count);
}

/** A heap of chunks. The greatest key comes first, and of equal keys the lowest number. */
export class BestFirst {
  private readonly numbers: NumberTable;
  private heap: Int32Array;
  private size = 0;
  /** Most searches never reach the chunks with under half of the greatest key, so those are ordered only if need be. */
  private rest: Int32Array;

  constructor(
    chunks: Int32Array,
    private readonly keys: Float64Array,
    lists: ChunkLists,
  ) {
    this.numbers = lists.chunks;
    let greatest = 0;
    for (let at = 0; at < chunks.length; at++) if (keys[chunks[at]!]! > greatest) greatest = keys[chunks[at]!]!;
    const all = lists.arena.integers(chunks.length);
    let [high, low] = [0, chunks.length];
    for (let at = 0; at < chunks.length; at++) all[keys[chunks[at]!]! >= greatest / 2 ? high++ : --low] = chunks[at]!;
    [this.heap, this.rest] = [all, all.subarray(high)];
    this.order(high);
  }

  get isEmpty(): boolean {
    return this.size + this.rest.length === 0;
  }

  get nextKey(): number {
    if (this.size === 0) {
      [this.heap, this.rest] = [this.rest, this.rest.subarray(0, 0)];
      this.order(this.heap.length);
    }
    return this.size > 0 ? this.keys[this.heap[0]!]! : -Infinity;
  }

  /** Up to `count` chunks, as long as their keys are above `floor`. */
  take(count: number, floor = -Infinity): number[] {
    const taken: number[] = [];
    while (taken.length < count && this.nextKey > floor) {
      taken.push(this.heap[0]!);
      this.heap[0] = this.heap[--this.size]!;
      this.sink(0);
    }
    return taken;
  }

  private order(size: number): void {
    this.size = size;
    for (let at = (size >> 1) - 1; at >= 0; at--) this.sink(at);
  }

  private sink(from: number): void {
    const { heap, size, keys, numbers } = this;
    const chunk = heap[from]!;
    const key = keys[chunk]!;
    let at = from;
    for (let child = 2 * at + 1; child < size; child = 2 * at + 1) {
      if (
        child + 1 < size &&
        (keys[heap[child + 1]!]! - keys[heap[child]!]! || numbers.compare(heap[child]!, heap[child + 1]!)) > 0
      )
        child++;
      if ((key - keys[heap[child]!]! || numbers.compare(heap[child]!, chunk)) > 0) break;
      heap[at] = heap[child]!;
      at = child;
    }
    heap[at] = chunk;
  }
}

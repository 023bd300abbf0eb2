// Which chunks match a query, and taking them best first.

import type { List, NumberTable } from './lists.js';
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
  const isOut = new Uint8Array(bm25.length);
  for (const { list } of excluded) for (const chunk of list.chunks) isOut[chunk] = 1;
  if (needed.length > 0) return lists.allOf(needed).chunks.filter((chunk) => !isOut[chunk] && keeps(chunk));
  const matches = new Int32Array(bm25.length);
  let count = 0;
  for (let chunk = 0; chunk < bm25.length; chunk++)
    if (bm25[chunk]! > 0 && !isOut[chunk] && keeps(chunk)) matches[count++] = chunk;
  return matches.subarray(0, count);
}

/** A heap of chunks. The greatest key comes first, and of equal keys the lowest number. */
export class BestFirst {
  private readonly heap: Int32Array;
  size: number;

  constructor(
    chunks: Int32Array,
    private readonly keys: Float64Array,
    private readonly numbers: NumberTable,
  ) {
    this.heap = chunks.slice();
    this.size = chunks.length;
    for (let at = (this.size >> 1) - 1; at >= 0; at--) this.sink(at);
  }

  get nextKey(): number {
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

  private isBefore(a: number, b: number): boolean {
    const difference = this.keys[a]! - this.keys[b]!;
    return difference > 0 || (difference === 0 && this.numbers.compare(a, b) < 0);
  }

  private sink(from: number): void {
    const { heap, size } = this;
    const chunk = heap[from]!;
    let at = from;
    for (let child = 2 * at + 1; child < size; child = 2 * at + 1) {
      if (child + 1 < size && this.isBefore(heap[child + 1]!, heap[child]!)) child++;
      if (!this.isBefore(heap[child]!, chunk)) break;
      heap[at] = heap[child]!;
      at = child;
    }
    heap[at] = chunk;
  }
}

// The postings that one search has read, as typed arrays. A chunk is known by its index in `ChunkLists.chunks`.

import { Arena } from './arena.js';
import { decodePostings } from './postings.js';

/** Gives pairs of a document's number and a slot the indexes 0, 1, 2 and so on. */
export class NumberTable {
  size = 0;
  documents: Float64Array = new Float64Array(0);
  slots: Int32Array = new Int32Array(0);
  /** Each holds an index plus one, or zero. */
  private buckets: Int32Array = new Int32Array(1);

  constructor(private readonly arena: Arena) {}

  /** Makes room for so many more pairs. */
  reserve(count: number): void {
    if (this.size + count <= this.slots.length) return;
    const capacity = 2 ** Math.ceil(Math.log2(this.size + count));
    const { documents, slots, size } = this;
    this.documents = this.arena.floats(capacity);
    this.slots = this.arena.integers(capacity);
    this.buckets = this.arena.integers(2 * capacity);
    this.size = 0;
    for (let at = 0; at < size; at++) this.add(documents[at]!, slots[at]!);
  }

  /** The pair's index, or -1. */
  find(document: number, slot: number): number {
    return this.buckets[this.bucketOf(document, slot)]! - 1;
  }

  /** The pair's index, which is new if need be. Call `reserve` first. */
  add(document: number, slot: number): number {
    const bucket = this.bucketOf(document, slot);
    if (this.buckets[bucket] === 0) {
      this.documents[this.size] = document;
      this.slots[this.size] = slot;
      this.buckets[bucket] = ++this.size;
    }
    return this.buckets[bucket]! - 1;
  }

  compare(a: number, b: number): number {
    return this.documents[a]! - this.documents[b]! || this.slots[a]! - this.slots[b]!;
  }

  // Neighbouring documents get neighbouring buckets, so a list is looked up in the order of memory.
  private bucketOf(document: number, slot: number): number {
    const { buckets } = this;
    const key = (document + Math.imul(slot, 0x9e3779b1)) | 0;
    for (let bucket = key & (buckets.length - 1); ; ) {
      const at = buckets[bucket]! - 1;
      if (at < 0 || (this.documents[at] === document && this.slots[at] === slot)) return bucket;
      bucket = (bucket + ((Math.imul(key, 0x85ebca6b) >>> 7) | 1)) & (buckets.length - 1);
    }
  }
}

/** Distinct chunks, each with its weighted frequency. */
export interface List {
  chunks: Int32Array;
  frequencies: Int32Array;
}

function kept({ chunks, frequencies }: List, keeps: (place: number) => boolean): List {
  const places = chunks.map((_, place) => place).filter(keeps);
  return { chunks: places.map((place) => chunks[place]!), frequencies: places.map((place) => frequencies[place]!) };
}

export class ChunkLists {
  readonly arena = new Arena();
  readonly chunks = new NumberTable(this.arena);
  lengths: Int32Array = new Int32Array(0);
  /** All zero between calls. */
  private sums: Int32Array = new Int32Array(0);
  private readonly terms = new Map<string, List>();

  has(term: string): boolean {
    return this.terms.has(term);
  }

  /** Takes all the postings of some terms. */
  add(all: [term: string, postings: Uint8Array][], mostChunks = Infinity): void {
    // A posting takes three bytes or more.
    const most = all.reduce((sum, [, { length }]) => sum + Math.floor(length / 3), 0);
    for (const [term, postings] of all) {
      if (this.has(term)) continue;
      this.reserve(Math.max(Math.floor(postings.length / 3), Math.min(most, mostChunks) - this.chunks.size));
      this.terms.set(term, this.decode(postings));
    }
  }

  /** The chunks that hold any of the terms, whose frequencies add up. */
  anyOf(terms: string[]): List {
    return this.sum(terms.map((term) => this.terms.get(term)!));
  }

  sum(lists: List[]): List {
    return lists.length === 1 ? lists[0]! : this.total(lists);
  }

  /** The chunks whose frequencies add up to more than zero. */
  private total(lists: List[]): List {
    const { sums } = this;
    const most = lists.reduce((all, { chunks }) => all + chunks.length, 0);
    const both = this.arena.integers(2 * most);
    let met = 0;
    for (const { chunks, frequencies } of lists) {
      for (let at = 0; at < chunks.length; at++) {
        const chunk = chunks[at]!;
        both[met] = chunk;
        met += +(sums[chunk] === 0);
        sums[chunk]! += frequencies[at]!;
      }
    }
    let count = 0;
    for (let at = 0; at < met; at++) {
      const chunk = both[at]!;
      both[count] = chunk;
      both[most + count] = sums[chunk]!;
      count += +(sums[chunk]! > 0);
      sums[chunk] = 0;
    }
    return { chunks: both.subarray(0, count), frequencies: both.subarray(most, most + count) };
  }

  /** The chunks that are in every list, each with its least frequency. */
  allOf(lists: List[]): List {
    return lists.reduce((first, second) => {
      second.chunks.forEach((chunk, at) => {
        this.sums[chunk] = second.frequencies[at]!;
      });
      const frequencies = first.frequencies.map((own, at) => Math.min(own, this.sums[first.chunks[at]!]!));
      for (const chunk of second.chunks) this.sums[chunk] = 0;
      return kept({ chunks: first.chunks, frequencies }, (at) => frequencies[at]! > 0);
    });
  }

  only(list: List, keeps: (chunk: number) => boolean): List {
    return kept(list, (at) => keeps(list.chunks[at]!));
  }

  private reserve(count: number): void {
    this.chunks.reserve(count);
    const capacity = this.chunks.slots.length;
    if (capacity === this.lengths.length) return;
    const lengths = this.arena.integers(capacity);
    lengths.set(this.lengths);
    [this.lengths, this.sums] = [lengths, this.arena.integers(capacity)];
  }

  private decode(bytes: Uint8Array): List {
    const postings = decodePostings(bytes);
    const count = postings.length / 4;
    const both = this.arena.integers(2 * count);
    const [chunks, frequencies] = [both.subarray(0, count), both.subarray(count)];
    const { chunks: table, lengths } = this;
    let cancels = false;
    for (let at = 0; at < count; at++) {
      chunks[at] = table.add(postings[4 * at]!, postings[4 * at + 1]! | 0);
      frequencies[at] = postings[4 * at + 2]!;
      if (frequencies[at]! < 0) cancels = true;
    }
    if (!cancels) {
      for (let at = 0; at < count; at++) lengths[chunks[at]!] = postings[4 * at + 3]!;
      return { chunks, frequencies };
    }
    // A slot can be used again, so lengths cancel too.
    const net = this.total([{ chunks, frequencies }]);
    const { sums } = this;
    for (let at = 0; at < count; at++) sums[chunks[at]!]! += Math.sign(frequencies[at]!) * postings[4 * at + 3]!;
    for (const chunk of net.chunks) lengths[chunk] = sums[chunk]!;
    for (let at = 0; at < count; at++) sums[chunks[at]!] = 0;
    return net;
  }
}

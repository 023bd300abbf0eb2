// The postings that one search has read, as typed arrays. A chunk is known by its index in `ChunkLists.chunks`.

import { PostingReader } from './postings.js';

/** Gives pairs of a document's number and a slot the indexes 0, 1, 2 and so on. */
export class NumberTable {
  size = 0;
  documents = new Float64Array(0);
  slots = new Int32Array(0);
  /** Each holds an index plus one, or zero. */
  private buckets = new Int32Array(1);

  /** Makes room for so many more pairs. */
  reserve(count: number): void {
    if (this.size + count <= this.slots.length) return;
    const capacity = 2 ** Math.ceil(Math.log2(this.size + count));
    const { documents, slots, size } = this;
    this.documents = new Float64Array(capacity);
    this.slots = new Int32Array(capacity);
    this.buckets = new Int32Array(2 * capacity);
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
  readonly chunks = new NumberTable();
  lengths = new Int32Array(0);
  /** All zero between calls. */
  private sums = new Int32Array(0);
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
    if (lists.length === 1) return lists[0]!;
    const { sums } = this;
    const found = new Int32Array(lists.reduce((all, { chunks }) => all + chunks.length, 0));
    let count = 0;
    for (const { chunks, frequencies } of lists) {
      for (let at = 0; at < chunks.length; at++) {
        if (sums[chunks[at]!] === 0) found[count++] = chunks[at]!;
        sums[chunks[at]!]! += frequencies[at]!;
      }
    }
    const list = { chunks: found.subarray(0, count), frequencies: new Int32Array(count) };
    for (let at = 0; at < count; at++) {
      list.frequencies[at] = sums[found[at]!]!;
      sums[found[at]!] = 0;
    }
    return list;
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
    const lengths = new Int32Array(capacity);
    lengths.set(this.lengths);
    [this.lengths, this.sums] = [lengths, new Int32Array(capacity)];
  }

  private decode(postings: Uint8Array): List {
    const most = Math.floor(postings.length / 3);
    const all = new Int32Array(3 * most);
    const [chunks, frequencies, lengths] = [0, 1, 2].map((at) => all.subarray(at * most, (at + 1) * most)) as [
      Int32Array,
      Int32Array,
      Int32Array,
    ];
    // For each chunk, its place in the list plus one. A slot can be used again, so lengths cancel too.
    const places = this.sums;
    let count = 0;
    for (const posting = new PostingReader(postings); posting.next(); ) {
      const chunk = this.chunks.add(posting.document, posting.slot);
      if (places[chunk] === 0) {
        chunks[count] = chunk;
        places[chunk] = ++count;
      }
      const place = places[chunk]! - 1;
      frequencies[place]! += posting.frequency;
      lengths[place]! += posting.frequency < 0 ? -posting.length : posting.length;
    }
    let live = 0;
    for (let at = 0; at < count; at++) {
      const chunk = chunks[at]!;
      places[chunk] = 0;
      if (frequencies[at]! <= 0) continue;
      this.lengths[chunk] = lengths[at]!;
      chunks[live] = chunk;
      frequencies[live++] = frequencies[at]!;
    }
    return { chunks: chunks.subarray(0, live), frequencies: frequencies.subarray(0, live) };
  }
}

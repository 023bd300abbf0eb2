// One search's access to a namespace's postings, and the way back from them to rows.

import type { Sql } from '../db/sql.js';
import { array, literal, raw, sql } from '../db/sql.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { documentOf, inScope, inScopeByNumber, slotBits, slotOf } from '../store/keys.js';
import { slicesBySize } from '../support/concurrency.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { ChunkLists } from './lists.js';

/** A term of the vocabulary, with about how many chunks hold it, and its postings if they were sent too. */
export interface TermRow {
  term: string;
  chunks: number;
  postings: string | null;
}

/** What `chunkColumns` gives. */
export type ChunkColumns = Record<'document' | 'slot', number | string>;

export class KeywordReader {
  readonly lists = new ChunkLists();
  readonly hasPostings: boolean = true;
  /** The columns of `chunks` that `chunkOf` reads, and the one of `documents` that `documentOf` does. */
  readonly chunkColumns: Sql = sql`${documentOf} as document, ${slotOf} as slot`;
  readonly documentColumn: Sql = raw('documents.number::float8');
  totalChunks = Infinity;
  private readonly counts = new Map<string, number>();

  /** An expression for the postings of a term, which is null unless `isWanted`. */
  postingsOf(tx: NamespaceTransaction, term: Sql, isWanted: Sql): Sql {
    return sql`case when ${isWanted} then (
      select coalesce(encode(string_agg(postings, ''), 'base64'), '') from rag.terms where ${inScope('terms', tx)} and terms.term = ${term}) end`;
  }

  /** Takes what a lookup in the vocabulary found. */
  note(rows: TermRow[]): void {
    for (const { term, chunks } of rows) this.counts.set(term, chunks);
    const sent = rows.filter(({ term, postings }) => postings !== null && !this.lists.has(term));
    this.lists.add(
      sent.map(({ term, postings }) => [term, Buffer.from(postings!, 'base64')]),
      this.totalChunks,
    );
  }

  /** How many chunks hold a term. It is an estimate until its postings are read. */
  countOf(term: string): number {
    return this.lists.has(term) ? this.lists.anyOf([term]).chunks.length : (this.counts.get(term) ?? 0);
  }

  /** Reads the postings of those terms that lack them. */
  async read(tx: NamespaceTransaction, terms: string[]): Promise<void> {
    const unread = [...new Set(terms)].filter((term) => !this.lists.has(term));
    for (const some of slicesBySize(unread, 1_000_000, (term) => this.countOf(term))) {
      await this.fetch(tx, some);
      await yieldIfBusy();
    }
  }

  protected async fetch(tx: NamespaceTransaction, terms: string[]): Promise<void> {
    this.note(
      await tx.query<TermRow>(sql`
        select wanted as term, 0 as chunks, ${this.postingsOf(tx, raw('wanted'), raw('true'))} as postings
        from unnest(${array('text', terms)}) as wanted`),
    );
  }

  /** A condition that finds these rows of `rag.chunks`. */
  chunksIn(tx: NamespaceTransaction, chunks: ArrayLike<number>): Sql {
    const { documents, slots } = this.lists.chunks;
    const numbers = Array.from(chunks, (at) =>
      String((BigInt(documents[at]!) << BigInt(slotBits)) + BigInt(slots[at]!)),
    );
    return sql`chunks.number = any(${asArray(numbers)}) and ${inScopeByNumber('chunks', tx)}`;
  }

  /** The same for `rag.documents`. */
  documentsIn(tx: NamespaceTransaction, numbers: ArrayLike<number>): Sql {
    return sql`documents.number = any(${asArray(Array.from(numbers))}) and ${inScopeByNumber('documents', tx)}`;
  }

  /** The chunk's index in the lists, or -1. */
  chunkOf({ document, slot }: ChunkColumns): number {
    return this.lists.chunks.find(document as number, slot as number);
  }

  documentOf(value: number | string): number {
    return value as number;
  }
}

// The planner estimates each item of an array that it can see, which for thousands takes longer than the lookups.
function asArray(numbers: (number | string)[]): Sql {
  const list = sql`${`{${numbers.join()}}`}::text::bigint[]`;
  return numbers.length > 100 ? sql`(select ${list})::bigint[]` : list;
}

export const atMost = (chunks: Sql, most: number): Sql =>
  most === Infinity ? raw('true') : sql`${chunks} <= ${literal(most)}`;

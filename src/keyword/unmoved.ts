// A collection that an earlier version stored has no postings until reconfigure() has moved it. Until then a search
// makes them from the tsvectors that the GIN index finds, and numbers the chunks as it meets them.

import type { Sql } from '../db/sql.js';
import { array, raw, sql } from '../db/sql.js';
import { totalsTerm } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope, keyOf } from '../store/keys.js';
import { mapYielding } from '../support/event-loop.js';
import { scopeLabel } from './indexing.js';
import type { Postings } from './postings.js';
import { encodePostings } from './postings.js';
import type { ChunkColumns } from './reader.js';
import { KeywordReader } from './reader.js';
import type { ChunkNumber } from './terms.js';
import { frequencyOf, positionsIn, quoteTerm, readTsvector } from './tsvector.js';

export class UnmovedReader extends KeywordReader {
  override readonly hasPostings = false;
  override readonly chunkColumns = raw('chunks.document_id as document, chunks.id as slot');
  override readonly documentColumn = raw('documents.id');
  private readonly documents: { id: string; chunkIds: string[] }[] = [];
  private readonly documentNumbers = new Map<string, number>();
  private readonly slots = new Map<string, number>();

  override postingsOf(): Sql {
    return raw('null::text');
  }

  /** The postings of `totalsTerm` are every chunk. */
  protected override async fetch(tx: NamespaceTransaction, terms: string[]): Promise<void> {
    const { id, rowSecurity, distribution } = tx.collection;
    const anyTerm = terms.includes(totalsTerm) ? '' : ` & (${terms.map(quoteTerm).join(' | ')})`;
    const tsquery = sql`${quoteTerm(scopeLabel(tx)) + anyTerm}::tsquery`;
    // Under a policy, Postgres uses no GIN index, because @@ is not leakproof.
    const found =
      rowSecurity && !distribution
        ? sql`rag.matching_chunks(${id}, ${tsquery}) as address, lateral (select * from rag.chunks where ctid = address offset 0) chunks where`
        : sql`rag.chunks where tsv @@ ${tsquery} and`;
    const rows = await tx.query<ChunkColumns & { length: number; matched: string }>(sql`
      select ${this.chunkColumns}, term_count as length, ${positionsIn(terms)} as matched
      from ${found} collection_id + 0 = ${id} and namespace = ${tx.namespace} order by 1, 2`);
    const postings = new Map(terms.map((term): [string, Postings] => [term, []]));
    await mapYielding(rows, (row) => {
      const { document, slot } = this.numberOf(row);
      postings.get(totalsTerm)?.push(document, slot, 1, row.length);
      for (const [term, positions] of readTsvector(row.matched))
        postings.get(term)?.push(document, slot, frequencyOf(positions), row.length);
    });
    this.lists.add(Array.from(postings, ([term, own]) => [term, encodePostings(own)]));
  }

  override chunksIn(tx: NamespaceTransaction, chunks: ArrayLike<number>): Sql {
    const { documents, slots } = this.lists.chunks;
    const keys = Array.from(chunks, (at) => {
      const { id, chunkIds } = this.documents[documents[at]!]!;
      return { documentId: id, chunkId: chunkIds[slots[at]!]! };
    });
    const ids = [...new Set(keys.map(({ documentId }) => documentId))];
    return sql`${inScope('chunks', tx)} and chunks.document_id = any(${array('text', ids)})
      and chunks.id::text || chunks.document_id = any(${array('text', keys.map(keyOf))})`;
  }

  override documentsIn(tx: NamespaceTransaction, numbers: ArrayLike<number>): Sql {
    const ids = Array.from(numbers, (number) => this.documents[number]!.id);
    return sql`${inScope('documents', tx)} and documents.id = any(${array('text', ids)})`;
  }

  override chunkOf(row: ChunkColumns): number {
    return super.chunkOf(this.numberOf(row));
  }

  override documentOf(id: string): number {
    if (!this.documentNumbers.has(id)) this.documentNumbers.set(id, this.documents.push({ id, chunkIds: [] }) - 1);
    return this.documentNumbers.get(id)!;
  }

  private numberOf(row: ChunkColumns): ChunkNumber {
    const key = { documentId: row.document as string, chunkId: row.slot as string };
    const document = this.documentOf(key.documentId);
    if (!this.slots.has(keyOf(key)))
      this.slots.set(keyOf(key), this.documents[document]!.chunkIds.push(key.chunkId) - 1);
    return { document, slot: this.slots.get(keyOf(key))! };
  }
}

// Keeping a chunk's number, its keyword columns and its postings in step.

import type { PlacedText } from '../chunk/context.js';
import { array, type Columns, raw, type Sql, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import { indexChunks } from '../keyword/indexing.js';
import { type ChunkNumber, saveTerms, type TermChanges } from '../keyword/terms.js';
import { readTsvector } from '../keyword/tsvector.js';
import { type ChunkKey, documentOf, keyed, type NamespaceTransaction, slotBits, slotOf } from '../store/keys.js';
import { quote } from '../support/check.js';
import { mapYielding } from '../support/event-loop.js';

export type Numbered<Chunk> = ChunkNumber & { chunk: Chunk };

export const nextNumber: Sql = raw("nextval('rag.document_numbers')");

/** Gives each chunk the lowest slot of its document that is not `taken`, and sorts them by number. */
export function numberChunks<Chunk extends ChunkKey>(
  chunks: Chunk[],
  documents: { id: string; number: number }[],
  taken: { documentId: string; slot: number | null }[],
): Numbered<Chunk>[] {
  const states = new Map(documents.map(({ id, number }) => [id, { number, next: 0, used: new Set<number | null>() }]));
  for (const { documentId, slot } of taken) states.get(documentId)!.used.add(slot);
  const numbered = chunks.map((chunk) => {
    const state = states.get(chunk.documentId)!;
    while (state.used.has(state.next)) state.next++;
    if (state.next === 2 ** slotBits) {
      const message = `Document ${quote(chunk.documentId)} has over the limit of ${state.next.toLocaleString('en')} chunks.`;
      throw new RagError('LIMIT_EXCEEDED', message);
    }
    return { chunk, document: state.number, slot: state.next++ };
  });
  return numbered.sort((a, b) => a.document - b.document);
}

/** A select of the keys, `columns`, `tsv`, `term_count` and `number`. The chunks' postings are added to `changes`. */
export async function keywordRows<Chunk extends ChunkKey & PlacedText>(
  tx: NamespaceTransaction,
  numbered: Numbered<Chunk>[],
  columns: Columns<Chunk>,
  changes: TermChanges,
): Promise<Sql> {
  const chunks = numbered.map(({ chunk }) => chunk);
  const keywords = await indexChunks(tx, chunks, numbered, changes);
  const rows = keyed(tx, chunks, {
    ...columns,
    tsv: array(
      'text',
      keywords.map(({ tsv }) => tsv),
    ),
    term_count: array(
      'int',
      keywords.map(({ length }) => length),
    ),
    document: array(
      'bigint',
      numbered.map(({ document }) => document),
    ),
    slot: array(
      'int',
      numbered.map(({ slot }) => slot),
    ),
  });
  const own = raw(['collection_id', 'namespace', ...Object.keys(columns)].join(', '));
  return sql`select ${own}, tsv::tsvector, term_count, (document << ${raw(String(slotBits))}) + slot as number from ${rows}`;
}

/** The columns of `chunks` that `countChunk` reads. */
export const keywordsOf: Sql = sql`chunks.tsv::text, chunks.term_count as length, ${documentOf} as document, ${slotOf} as slot`;

export type StoredKeywords = { tsv: string; length: number } & (ChunkNumber | { document: null });

export function countChunk(sign: 1 | -1, chunk: StoredKeywords, changes: TermChanges): void {
  changes.addChunk(sign, readTsvector(chunk.tsv), chunk.length, chunk.document === null ? undefined : chunk);
}

/** Runs a statement that gives `keywordsOf` some chunks, and takes their postings back. */
export async function countOut(tx: NamespaceTransaction, statement: Sql, changes: TermChanges): Promise<void> {
  await mapYielding(await tx.query<StoredKeywords>(statement), (chunk) => countChunk(-1, chunk, changes));
}

// This many take about 25 MB of the heap.
const postingsHeld = 700_000;

/** Bounds the memory of a long write. */
export async function saveIfMany(tx: NamespaceTransaction, changes: TermChanges): Promise<void> {
  if (changes.postingCount >= postingsHeld) await (await saveTerms(tx, changes)).saved;
}

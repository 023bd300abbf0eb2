import { unspacedRuns } from '../chunk/boundaries.js';
import { type Columns, raw, type Sql, sql } from '../db/sql.js';
import { stemAhead } from '../keyword/indexing.js';
import { saveTerms, TermChanges } from '../keyword/terms.js';
import type { Embedder } from '../models.js';
import { vectorsPerStatement } from '../store/chunks.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import {
  chunkKeyColumns,
  documentKeys,
  isEmbedded,
  keyed,
  keyOf,
  longDocument,
  matchesChunk,
  matchesDocument,
  slotOf,
} from '../store/keys.js';
import { lockDocuments } from '../store/locking.js';
import { cleanText } from '../support/clean.js';
import { slices } from '../support/concurrency.js';
import { addSketches, deleteSketches, relabelSketches } from '../vector/sketches.js';
import type { CleanDocument } from './input.js';
import { countOut, keywordRows, keywordsOf, type Numbered, nextNumber, numberChunks, saveIfMany } from './keywords.js';
import type { NewChunk } from './split.js';

export interface Replacement {
  document: CleanDocument;
  chunks: NewChunk[];
}

type Placement = Pick<NewChunk, 'position' | 'start' | 'end' | 'page' | 'headings' | 'spaceBefore'>;
type ExistingChunk = ChunkKey & Placement & { embedded: boolean; slot: number | null };

const rowsPerStatement = 1000;
// A statement is built without a pause. Finding the words of a script without spaces takes most of that time.
const charactersPerStatement = 200_000;
const unspacedCost = 16;

const placementColumns: Columns<NewChunk> = {
  ...chunkKeyColumns,
  position: ['int', (chunk) => chunk.position],
  start_offset: ['int', (chunk) => chunk.start],
  end_offset: ['int', (chunk) => chunk.end],
  page: ['int', (chunk) => chunk.page],
  space_before: ['text', (chunk) => chunk.spaceBefore],
  headings: ['jsonb', (chunk) => JSON.stringify(chunk.headings)],
};

const placementOf = ({ position, start, end, page, headings, spaceBefore }: Placement): string =>
  JSON.stringify([position, start, end, page, headings, spaceBefore]);

/**
 * Makes the stored documents equal to these, touching only the chunks that differ. The caller must wait for `saved`,
 * whose statements are queued, and can commit in the same round trip.
 */
export async function replaceDocuments(
  tx: NamespaceTransaction,
  replacements: Replacement[],
): Promise<{ saved: Promise<void> }> {
  const ids = replacements.map(({ document }) => document.id);
  const chunks = replacements.flatMap((replacement) => replacement.chunks);
  // The upsert locks the documents, so what is read after it cannot change under us.
  const [, numbers, storedChunks] = await Promise.all([
    tx.query(upsertDocuments(tx, replacements)),
    tx.query<{ id: string; number: number }>(sql`
      select documents.id, number::float8 from ${documentKeys(tx, ids)} join rag.documents on ${matchesDocument('documents')}`),
    tx.query<ExistingChunk>(selectChunks(tx, ids)),
    relabelSketches(tx, ids),
    isShort(chunks) && stemAhead(tx, chunks),
  ]);
  const stored = new Map(storedChunks.map((chunk) => [keyOf(chunk), chunk]));
  const wanted = new Set(chunks.map(keyOf));

  const stale = storedChunks.filter((chunk) => !wanted.has(keyOf(chunk)));
  const added = numberChunks(
    chunks.filter((chunk) => !stored.has(keyOf(chunk))),
    numbers,
    storedChunks.filter((chunk) => wanted.has(keyOf(chunk))),
  );
  const moved = chunks.filter((chunk) => {
    const before = stored.get(keyOf(chunk));
    return before && placementOf(before) !== placementOf(chunk);
  });
  const unembedded = chunks.filter((chunk) => chunk.vector && !stored.get(keyOf(chunk))?.embedded);

  const changes = new TermChanges();
  const [deletes, moves, inserts] = [slices(stale, rowsPerStatement), slices(moved, rowsPerStatement), bySize(added)];
  const rounds = Math.max(deletes.length, moves.length, inserts.length);
  // Waiting for each statement bounds the memory of a large write. A small one sends them all with its COMMIT.
  const isSmall = rounds <= 1 && (unembedded.length === 0 || unembedded.length <= vectorsPerStatement(tx.space!));
  const writer = isSmall ? withoutWaiting(tx) : tx;
  for (let at = 0; at < rounds; at++) {
    await Promise.all([
      deletes[at] && deleteChunks(tx, keyed(tx, deletes[at]!, chunkKeyColumns), matchesChunk, changes),
      moves[at] && writer.query(moveChunks(tx, moves[at]!)),
      inserts[at] && insertChunks(tx, inserts[at]!, changes).then((statement) => writer.query(statement)),
    ]);
    await saveIfMany(tx, changes);
  }
  await insertEmbeddings(writer, unembedded);
  return saveTerms(tx, changes);
}

/** For statements whose rows are not needed. One that fails still fails the transaction's next statement. */
const withoutWaiting = (tx: NamespaceTransaction): NamespaceTransaction => ({
  ...tx,
  async query(statement, settings) {
    tx.query(statement, settings).catch(() => {});
    return [];
  },
});

// Analysing this much text twice takes about a millisecond.
const isShort = (chunks: NewChunk[]): boolean => chunks.reduce((sum, { text }) => sum + text.length, 0) <= 20_000;

/** The chunks, in groups that are each small enough for one statement. */
function bySize(chunks: Numbered<NewChunk>[]): Numbered<NewChunk>[][] {
  const groups: Numbered<NewChunk>[][] = [];
  let room = 0;
  for (const numbered of chunks) {
    const { text } = numbered.chunk;
    if (room <= 0 || groups.at(-1)!.length === rowsPerStatement) {
      groups.push([]);
      room = charactersPerStatement;
    }
    groups.at(-1)!.push(numbered);
    // The start of a chunk is a fair sample of its script.
    room -= text.length * (text.slice(0, 32).search(unspacedRuns) === -1 ? 1 : unspacedCost);
  }
  return groups;
}

/** Sets new metadata, and returns the documents that it could not: those deleted or rewritten since they were compared. */
export async function updateMetadata(tx: NamespaceTransaction, documents: CleanDocument[]): Promise<CleanDocument[]> {
  const changed = keyed(tx, documents, {
    document_id: ['text', ({ id }) => id],
    content_hash: ['uuid', ({ contentHash }) => contentHash],
    metadata: ['jsonb', ({ metadataJson }) => metadataJson],
  });
  const [, rows] = await Promise.all([
    lockDocuments(
      tx,
      documents.map(({ id }) => id),
    ),
    tx.query<{ id: string }>(sql`
      update rag.documents set metadata = k.metadata, updated_at = now()
      from ${changed} where ${matchesDocument('documents')} and documents.content_hash = k.content_hash
      returning documents.id`),
    relabelSketches(
      tx,
      documents.map(({ id }) => id),
    ),
  ]);
  const updated = new Set(rows.map(({ id }) => id));
  return documents.filter(({ id }) => !updated.has(id));
}

const isChanged = raw(`(documents.content_hash <> excluded.content_hash or documents.metadata <> excluded.metadata
  or documents.chunk_count <> excluded.chunk_count or documents.chunk_ids is distinct from excluded.chunk_ids)`);

function upsertDocuments(tx: NamespaceTransaction, replacements: Replacement[]): Sql {
  const rows = keyed(tx, replacements, {
    id: ['text', ({ document }) => document.id],
    chunk_count: ['int', ({ chunks }) => chunks.length],
    metadata: ['jsonb', ({ document }) => document.metadataJson],
    content_hash: ['uuid', ({ document }) => document.contentHash],
    format: ['text', ({ document }) => document.format],
    title: ['text', ({ document }) => document.title],
    text: ['text', ({ document }) => document.text],
    chunk_ids: [
      'text',
      ({ chunks }) => (chunks.length > longDocument ? `{${chunks.map(({ chunkId }) => chunkId)}}` : null),
    ],
  });
  return sql`
    insert into rag.documents (collection_id, namespace, id, chunk_count, metadata, content_hash, format, title, text, chunk_ids, number)
    select collection_id, namespace, id, chunk_count, metadata, content_hash, format, title, text, chunk_ids::uuid[], ${nextNumber}
    from ${rows} order by id collate "C"
    on conflict (collection_id, namespace, id) do update
    set chunk_count = excluded.chunk_count, metadata = excluded.metadata, content_hash = excluded.content_hash,
      format = excluded.format, title = excluded.title, text = excluded.text, 
      updated_at = case when ${isChanged} then excluded.updated_at else documents.updated_at end,
      chunk_ids = excluded.chunk_ids, number = coalesce(documents.number, excluded.number)
    where documents.number is null or ${isChanged}`;
}

function selectChunks(tx: NamespaceTransaction, ids: string[]): Sql {
  return sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", position, start_offset as start,
      end_offset as end, page, headings, space_before as "spaceBefore", ${isEmbedded(tx)} as embedded, ${slotOf} as slot
    from ${documentKeys(tx, ids)} join rag.chunks on ${matchesDocument('chunks')}`;
}

/** Deletes the chunks that `matches` finds for the table `k` of `keys`, with their sketches and postings. */
export async function deleteChunks(
  tx: NamespaceTransaction,
  keys: Sql,
  matches: typeof matchesChunk,
  changes: TermChanges,
): Promise<void> {
  await Promise.all([
    countOut(tx, sql`delete from rag.chunks using ${keys} where ${matches('chunks')} returning ${keywordsOf}`, changes),
    deleteSketches(tx, keys, matches('sketches')),
  ]);
}

function moveChunks(tx: NamespaceTransaction, chunks: NewChunk[]): Sql {
  return sql`
    update rag.chunks
    set position = k.position, start_offset = k.start_offset, end_offset = k.end_offset, page = k.page,
      headings = k.headings, space_before = k.space_before
    from ${keyed(tx, chunks, placementColumns)} where ${matchesChunk('chunks')}`;
}

async function insertChunks(
  tx: NamespaceTransaction,
  chunks: Numbered<NewChunk>[],
  changes: TermChanges,
): Promise<Sql> {
  const columns: Columns<NewChunk> = {
    ...placementColumns,
    table_header: ['text', (chunk) => chunk.tableHeader],
    text: ['text', (chunk) => chunk.text],
  };
  return sql`
    insert into rag.chunks (collection_id, namespace, document_id, id, position, start_offset, end_offset, page,
      space_before, headings, table_header, text, tsv, term_count, number)
    ${await keywordRows(tx, chunks, columns, changes)}`;
}

/** Returns how many vectors were new. */
export async function insertEmbeddings(
  tx: NamespaceTransaction,
  chunks: (ChunkKey & { vector: Float32Array | undefined })[],
): Promise<number> {
  const { pgvector } = tx.collection;
  let inserted = 0;
  for (const some of chunks.length > 0 ? slices(chunks, vectorsPerStatement(tx.space!)) : []) {
    const rows = keyed(tx, some, { ...chunkKeyColumns, embedding: pgvector.values(some.map(({ vector }) => vector!)) });
    const inserting = tx.query(sql`
      insert into rag.embeddings (collection_id, namespace, document_id, chunk_id, space_id, embedding)
      select collection_id, namespace, document_id, chunk_id, ${tx.space!.id}::int, embedding::${pgvector.schema}.halfvec
      from ${rows} on conflict do nothing returning 1`);
    const [added] = await Promise.all([inserting, addSketches(tx, some)]);
    inserted += added.length;
  }
  return inserted;
}

/** Records where the embedder sends text, unless that would wait for another writer or conflict with one. */
export async function recordServer(tx: NamespaceTransaction, embedder: Embedder | undefined): Promise<void> {
  const server = embedder?.server;
  if (!server || !tx.space || tx.space.server === server || tx.snapshot) return;
  await tx.query(sql`
    update rag.spaces set server = ${cleanText(server)}
    where id = (select id from rag.spaces where id = ${tx.space.id} for no key update skip locked)`);
}

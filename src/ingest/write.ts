import { unspacedRuns } from '../chunk/boundaries.js';
import { contextOf, type PlacedText } from '../chunk/context.js';
import { array, type Columns, raw, type Sql, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { keywordText } from '../keyword/analysis-v1.js';
import { indexChunks, stemAhead } from '../keyword/lexemes.js';
import { applyTermChanges, countTerms, scopeLexeme, TermChanges } from '../keyword/statistics.js';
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
} from '../store/keys.js';
import { cleanText } from '../support/clean.js';
import { slices } from '../support/concurrency.js';
import { addSketches, deleteSketches, relabelSketches } from '../vector/sketches.js';
import type { CleanDocument } from './input.js';
import type { NewChunk } from './split.js';

export interface Replacement {
  document: CleanDocument;
  chunks: NewChunk[];
}

type Placement = Pick<NewChunk, 'position' | 'start' | 'end' | 'page' | 'headings' | 'spaceBefore'>;
type ExistingChunk = ChunkKey & Placement & { embedded: boolean };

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
 * Makes the stored documents equal to these, touching only the chunks that differ. The caller must run the statement
 * that it returns, which updates the term statistics, and can commit in the same round trip.
 */
export async function replaceDocuments(tx: NamespaceTransaction, replacements: Replacement[]): Promise<Sql> {
  const ids = replacements.map(({ document }) => document.id);
  const chunks = replacements.flatMap((replacement) => replacement.chunks);
  // The upsert locks the documents, so the chunks read after it cannot change under us.
  const [, storedChunks] = await Promise.all([
    tx.query(upsertDocuments(tx, replacements)),
    tx.query<ExistingChunk>(selectChunks(tx, ids)),
    relabelSketches(tx, ids),
    isShort(chunks) && stemAhead(tx, chunks),
  ]);
  const stored = new Map(storedChunks.map((chunk) => [keyOf(chunk), chunk]));
  const wanted = new Set(chunks.map(keyOf));

  const stale = storedChunks.filter((chunk) => !wanted.has(keyOf(chunk)));
  const added = chunks.filter((chunk) => !stored.has(keyOf(chunk)));
  const moved = chunks.filter((chunk) => {
    const before = stored.get(keyOf(chunk));
    return before && placementOf(before) !== placementOf(chunk);
  });
  const unembedded = chunks.filter((chunk) => chunk.vector && !stored.get(keyOf(chunk))?.embedded);

  const changes = new TermChanges();
  const [deletes, moves, inserts] = [
    [...slices(stale, rowsPerStatement)],
    [...slices(moved, rowsPerStatement)],
    bySize(added),
  ];
  const rounds = Math.max(deletes.length, moves.length, inserts.length);
  // Waiting for each statement bounds the memory of a large write. A small one sends them all with its COMMIT.
  const isSmall = rounds <= 1 && (unembedded.length === 0 || unembedded.length <= vectorsPerStatement(tx.space!));
  const writer = isSmall ? withoutWaiting(tx) : tx;
  for (let at = 0; at < rounds; at++) {
    await Promise.all([
      deletes[at] && countTerms(tx, deleteChunks(tx, deletes[at]!), -1, changes),
      deletes[at] && deleteSketches(writer, keyed(tx, deletes[at]!, chunkKeyColumns), matchesChunk('sketches')),
      moves[at] && writer.query(moveChunks(tx, moves[at]!)),
      inserts[at] && insertChunks(tx, inserts[at]!, changes, writer),
    ]);
  }
  await insertEmbeddings(writer, unembedded);
  return applyTermChanges(tx, changes);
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
function bySize(chunks: NewChunk[]): NewChunk[][] {
  const groups: NewChunk[][] = [];
  let room = 0;
  for (const chunk of chunks) {
    if (room <= 0 || groups.at(-1)!.length === rowsPerStatement) {
      groups.push([]);
      room = charactersPerStatement;
    }
    groups.at(-1)!.push(chunk);
    // The start of a chunk is a fair sample of its script.
    room -= chunk.text.length * (chunk.text.slice(0, 32).search(unspacedRuns) === -1 ? 1 : unspacedCost);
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

/** Every writer locks documents in the same order, so two of them cannot deadlock. Returns those that exist. */
export async function lockDocuments(tx: NamespaceTransaction, ids: string[], condition?: Sql): Promise<string[]> {
  const keys = documentKeys(tx, ids);
  const find = async (statement: Sql): Promise<string[]> =>
    (await tx.query<{ id: string }>(statement)).map(({ id }) => id);
  const matching = sql`
    select documents.id from ${keys} join rag.documents on ${matchesDocument('documents')} where ${condition ?? sql`true`}`;
  if (tx.collection.distribution !== 'document') {
    return find(sql`${matching} order by documents.id collate "C" for update of documents`);
  }
  // Citus has no FOR UPDATE across shards, but an update that changes nothing takes the same locks. It refuses an
  // update that reads dates, so the condition is checked afterwards.
  const [locked, kept] = await Promise.all([
    find(sql`
      update rag.documents set chunk_count = chunk_count from ${keys}
      where ${matchesDocument('documents')} returning documents.id`),
    condition && find(matching).then((found) => new Set(found)),
  ]);
  return kept ? locked.filter((id) => kept.has(id)) : locked;
}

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
    insert into rag.documents (collection_id, namespace, id, chunk_count, metadata, content_hash, format, title, text, chunk_ids)
    select collection_id, namespace, id, chunk_count, metadata, content_hash, format, title, text, chunk_ids::uuid[]
    from ${rows} order by id collate "C"
    on conflict (collection_id, namespace, id) do update
    set chunk_count = excluded.chunk_count, metadata = excluded.metadata, content_hash = excluded.content_hash,
      format = excluded.format, title = excluded.title, text = excluded.text, updated_at = excluded.updated_at,
      chunk_ids = excluded.chunk_ids
    where documents.content_hash <> excluded.content_hash or documents.metadata <> excluded.metadata
      or documents.chunk_count <> excluded.chunk_count or documents.chunk_ids is distinct from excluded.chunk_ids`;
}

function selectChunks(tx: NamespaceTransaction, ids: string[]): Sql {
  return sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", position, start_offset as start,
      end_offset as end, page, headings, space_before as "spaceBefore", ${isEmbedded(tx)} as embedded
    from ${documentKeys(tx, ids)} join rag.chunks on ${matchesDocument('chunks')}`;
}

function deleteChunks(tx: NamespaceTransaction, keys: ChunkKey[]): Sql {
  return sql`
    delete from rag.chunks using ${keyed(tx, keys, chunkKeyColumns)} where ${matchesChunk('chunks')}
    returning tsv, term_count`;
}

function moveChunks(tx: NamespaceTransaction, chunks: NewChunk[]): Sql {
  return sql`
    update rag.chunks
    set position = k.position, start_offset = k.start_offset, end_offset = k.end_offset, page = k.page,
      headings = k.headings, space_before = k.space_before
    from ${keyed(tx, chunks, placementColumns)} where ${matchesChunk('chunks')}`;
}

/**
 * Runs a statement that stores chunks with their keywords, and counts those into `changes`. `statement` gets a select
 * of the keys, `columns`, `tsv`, `stop_words` and `term_count`.
 */
export async function withKeywords<Item extends PlacedText>(
  tx: NamespaceTransaction,
  chunks: Item[],
  columns: Columns<Item>,
  changes: TermChanges,
  statement: (rows: Sql) => Sql,
  writer: Queryable = tx,
): Promise<void> {
  const { language, analysis } = tx.collection;
  const own = raw(['collection_id', 'namespace', ...Object.keys(columns)].join(', '));
  if (analysis > 1) {
    const keywords = await indexChunks(tx, chunks, changes);
    const rows = keyed(tx, chunks, {
      ...columns,
      tsv: array(
        'text',
        keywords.map(({ tsv }) => tsv),
      ),
      stop_words: array(
        'text',
        keywords.map(({ stopWords }) => stopWords),
      ),
      term_count: array(
        'int',
        keywords.map(({ termCount }) => termCount),
      ),
    });
    await writer.query(statement(sql`select ${own}, tsv::tsvector, stop_words::tsvector, term_count from ${rows}`));
    return;
  }
  const rows = keyed(tx, chunks, {
    ...columns,
    keywords: ['text', (chunk) => keywordText(`${contextOf(chunk)}\n${chunk.text}`, language)],
  });
  const parsed = sql`
    select ${own}, words || array_to_tsvector(${array('text', [scopeLexeme(tx)])}) as tsv, null::tsvector as stop_words,
      (select coalesce(sum(cardinality(positions)), 0) from unnest(words)) as term_count
    from (select *, to_tsvector(${language}::text::regconfig, keywords) as words from ${rows} offset 0) parsed`;
  await countTerms(tx, sql`${statement(parsed)} returning chunks.tsv, chunks.term_count`, 1, changes);
}

function insertChunks(
  tx: NamespaceTransaction,
  chunks: NewChunk[],
  changes: TermChanges,
  writer: Queryable,
): Promise<void> {
  const columns: Columns<NewChunk> = {
    ...placementColumns,
    table_header: ['text', (chunk) => chunk.tableHeader],
    text: ['text', (chunk) => chunk.text],
  };
  return withKeywords(
    tx,
    chunks,
    columns,
    changes,
    (rows) => sql`
    insert into rag.chunks (collection_id, namespace, document_id, id, position, start_offset, end_offset, page,
      space_before, headings, table_header, text, tsv, stop_words, term_count)
    ${rows}`,
    writer,
  );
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
  if (!server || !tx.space || tx.space.server === server || tx.writeIsolation !== 'read committed') return;
  await tx.query(sql`
    update rag.spaces set server = ${cleanText(server)}
    where id = (select id from rag.spaces where id = ${tx.space.id} for no key update skip locked)`);
}

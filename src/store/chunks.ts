// Reading the chunks that a search has ranked.

import type { Sql } from '../db/sql.js';
import { nothing, raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { slices } from '../support/concurrency.js';
import { resultBudget } from '../support/limits.js';
import type { Scope } from './candidates.js';
import { isInScope } from './candidates.js';
import type { Space } from './catalog.js';
import type { ChunkKey, NamespaceTransaction } from './keys.js';
import { chunkKeyColumns, documentVersion, forEachRow, keyed, keyOf, matchesChunk, sameDocument } from './keys.js';

/** A chunk with its document's title and metadata. */
export interface ChunkRow extends ChunkKey {
  chunkIndex: number;
  text: string;
  title: string | null;
  metadata: unknown;
  start: number;
  end: number;
  headings: string[];
  page: number | null;
  tableHeader?: string;
  /** Of its document, when this was read. */
  version: string;
  chunkCount: number;
}

type RawRow = Omit<ChunkRow, 'metadata' | 'tableHeader'> & { metadata: string | null; tableHeader: string | null };

/** Each chunk may bring 128 KiB of text and 256 KiB of metadata. */
export const chunksPerStatement = 200;

// Hits of one document share its metadata only where a copy for each would be costly.
const longestCopiedMetadata = 2048;

/**
 * The chunks of `keys`, a table `k` whose column `is_first` marks one row of each document, which gets the metadata.
 * The scope is checked again, so that even without a snapshot every hit is one that the caller may see.
 */
function selectChunks(tx: NamespaceTransaction, keys: Sql, scope: Scope, more: Sql = nothing): Sql {
  return sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId", position as "chunkIndex", text, title,
      case when is_first = 1 then metadata::text end as metadata, start_offset as start, end_offset as end, headings,
      page, table_header as "tableHeader", version, chunk_count as "chunkCount" ${more}
    from ${keys},
      lateral (select * from rag.chunks where ${matchesChunk('chunks')} ${forEachRow(tx)}) chunks,
      lateral (
        select title, metadata, chunk_count, ${documentVersion} as version from rag.documents
        where ${sameDocument('documents', 'chunks')} and ${isInScope(tx, 'documents', scope)} ${forEachRow(tx)}) documents`;
}

/** Gives every row its document's metadata. It leaves out a row that is of another version than the metadata. */
function metadataJoiner(): <Row extends RawRow>(rows: Row[]) => (Omit<Row, 'metadata' | 'tableHeader'> & ChunkRow)[] {
  const documents = new Map<string, { version: string; json: string | undefined; shared: unknown }>();
  const spend = resultBudget();
  return (rows) => {
    for (const { documentId, version, metadata, text } of rows) {
      spend(text.length + (metadata?.length ?? 0));
      if (metadata === null) continue;
      const isLong = metadata.length > longestCopiedMetadata;
      documents.set(documentId, {
        version,
        json: isLong ? undefined : metadata,
        shared: isLong && JSON.parse(metadata),
      });
    }
    return rows.flatMap(({ tableHeader, ...row }) => {
      const document = documents.get(row.documentId);
      if (document?.version !== row.version) return [];
      const metadata = document.json ? JSON.parse(document.json) : document.shared;
      return { ...row, metadata, ...(tableHeader !== null && { tableHeader }) } as Omit<
        (typeof rows)[number],
        'metadata' | 'tableHeader'
      > &
        ChunkRow;
    });
  };
}

/** By `keyOf`. Up to `chunksPerStatement` keys take one statement, which is queued before this returns. */
export async function fetchChunks(
  tx: NamespaceTransaction,
  scope: Scope,
  keys: ChunkKey[],
): Promise<Map<string, ChunkRow>> {
  const withMetadata = metadataJoiner();
  const seen = new Set<string>();
  const chunks = new Map<string, ChunkRow>();
  for (const some of slices(keys, chunksPerStatement)) {
    const table = keyed(tx, some, {
      ...chunkKeyColumns,
      is_first: ['int', ({ documentId }) => Number(!seen.has(documentId) && Boolean(seen.add(documentId)))],
    });
    for (const row of withMetadata(await tx.query<RawRow>(selectChunks(tx, table, scope)))) chunks.set(keyOf(row), row);
  }
  return chunks;
}

/** The chunks of a select that has their keys, each with its `columns`, in the order of its `cost`. */
export function fetchRanked<More>(
  tx: NamespaceTransaction,
  scope: Scope,
  ranking: Sql,
  columns: Sql,
  settings: Settings,
): Promise<(ChunkRow & More)[]> {
  const keys = sql`(select *, row_number() over (partition by document_id) as is_first from (${ranking}) best) k`;
  const statement = sql`${selectChunks(tx, keys, scope, sql`, ${columns}`)} order by cost, 1, 2`;
  return tx.query<RawRow>(statement, settings).then(metadataJoiner()) as Promise<(ChunkRow & More)[]>;
}

/** The vectors of those chunks that have one, by `keyOf`, in the form that `decodeVector` reads. */
export async function* fetchVectors(
  tx: NamespaceTransaction,
  keys: ChunkKey[],
): AsyncGenerator<ChunkKey & { vector: string }> {
  for (const some of slices(keys, vectorsPerStatement(tx.space!))) {
    yield* await tx.query<ChunkKey & { vector: string }>(sql`
      select k.document_id as "documentId", k.chunk_id as "chunkId", ${tx.collection.pgvector.encoded(raw('embedding'))} as vector
      from ${keyed(tx, some, chunkKeyColumns)}, rag.embeddings
      where ${matchesChunk('embeddings')} and space_id = ${tx.space!.id}`);
  }
}

/** Up to a thousand, and to about 6 MB. */
export const vectorsPerStatement = ({ dimensions }: Pick<Space, 'dimensions'>): number =>
  Math.min(1000, Math.floor(1_536_000 / dimensions));

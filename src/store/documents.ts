// Reading back what is stored.

import type { SQL } from 'drizzle-orm';
import type { Chunk, ChunkFormat } from '../chunk/chunk.js';
import type { Sql } from '../db/sql.js';
import { compileWhere, join, nothing, raw, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { limits } from '../support/limits.js';
import { compileFilter } from './filter.js';
import type { Filter, Metadata, Stored } from './filter-types.js';
import type { NamespaceTransaction } from './keys.js';
import { inScope, sameDocument } from './keys.js';
import { visible } from './removals.js';
import type { CollectionStore, NamespaceStore } from './store.js';

/** A document without its text. */
export interface DocumentSummary<Meta = Metadata> {
  id: string;
  title: string | null;
  metadata: Stored<Meta>;
  chunkCount: number;
  updatedAt: Date;
}

/** A document as it is stored. */
export interface StoredDocument<Meta = Metadata> extends DocumentSummary<Meta> {
  text: string;
  /** `chunks` if the caller split it. */
  format: ChunkFormat | 'chunks';
  chunks: Chunk[];
}

/** Which documents `get`, `list` and `count` may see. */
export interface DocumentConditions<Meta = Metadata> {
  filter?: Filter<Meta>;
  /** A Drizzle condition on `documents` from `pg-rag/schema`, as for `search`. */
  where?: SQL;
}

/** Options of `list`. */
export interface ListOptions<Meta = Metadata> extends DocumentConditions<Meta> {
  /** Default 100. */
  limit?: number;
  /** The `cursor` of the page before. */
  cursor?: string | null;
}

/** A page of documents in id order. `cursor` is null on the last one. */
export interface DocumentPage<Meta = Metadata> {
  documents: DocumentSummary<Meta>[];
  cursor: string | null;
}

const summaryColumns = raw(
  'id, title, chunk_count as "chunkCount", (extract(epoch from updated_at) * 1000)::float8 as "updatedAt"',
);

const withDate = <Row extends { updatedAt: Date }>(row: Row): Row => ({ ...row, updatedAt: new Date(row.updatedAt) });

type Conditions = { filter?: unknown; where?: SQL | undefined };

/** A filter, a `where` fragment and any further condition, as one condition on `rag.documents`. */
export async function compileCondition(
  { database }: NamespaceStore,
  { filter, where }: Conditions,
  also?: Sql,
): Promise<Sql | undefined> {
  const parts = [compileFilter(filter), await compileWhere(where, database.dialect), also].filter(
    (part) => part !== undefined,
  );
  // A filter that stands alone stays a MetadataCondition.
  return parts.length > 1 ? join(parts, ' and ') : parts[0];
}

const matching = (tx: NamespaceTransaction, condition: Sql | undefined): Sql =>
  sql`rag.documents where ${inScope('documents', tx)} and ${visible(tx, condition) ?? sql`true`}`;

export async function getDocument<Meta>(
  store: NamespaceStore,
  id: string,
  options: Conditions,
): Promise<StoredDocument<Meta> | undefined> {
  const condition = await compileCondition(store, options, sql`documents.id = ${id}`);
  const rows = await store.read(undefined, (tx) =>
    withCommit(
      tx.query<StoredDocument<Meta>>(sql`
        select ${summaryColumns}, metadata, format, text, (
          select coalesce(json_agg(json_build_object(
            'start', start_offset, 'end', end_offset, 'headings', headings, 'page', page) order by position), '[]')
          from rag.chunks where ${sameDocument('chunks', 'documents')}) as chunks
        from ${matching(tx, condition)}`),
    ),
  );
  const row = rows?.[0];
  const withText = (chunk: Chunk): Chunk => ({ ...chunk, text: row!.text.slice(chunk.start, chunk.end) });
  return row && withDate({ ...row, chunks: row.chunks.map(withText) });
}

// Each may have 256 KiB of metadata.
const documentsPerStatement = 200;

/** A page ends early, with a cursor, once its metadata is over the limit on results. */
export async function listDocuments<Meta>(
  store: NamespaceStore,
  options: ListOptions<Meta>,
): Promise<DocumentPage<Meta>> {
  const { limit = 100, cursor } = options;
  const condition = await compileCondition(store, options);
  const first = cursor ? decodeCursor(cursor) : undefined;
  type Row = Omit<DocumentSummary<Meta>, 'metadata'> & { metadata: string };
  const page = await store.read(undefined, async (tx) => {
    const documents: DocumentSummary<Meta>[] = [];
    const finish = (hasMore: boolean): DocumentPage<Meta> => ({
      documents,
      cursor: hasMore ? encodeCursor(documents.at(-1)!.id) : null,
    });
    let bytes = 0;
    const readMore = async (count: number): Promise<boolean> => {
      const after = documents.at(-1)?.id ?? first;
      const rows = await tx.query<Row>(sql`
        select ${summaryColumns}, metadata::text from ${matching(tx, condition)}
          ${after === undefined ? nothing : sql`and id > ${after}`} order by id limit ${count + 1}`);
      for (const row of rows.slice(0, count)) {
        bytes += row.metadata.length;
        documents.push(withDate({ ...row, metadata: JSON.parse(row.metadata) }));
      }
      return rows.length > count;
    };
    while (limit - documents.length > documentsPerStatement) {
      const hasMore = await readMore(documentsPerStatement);
      if (!hasMore || bytes > limits.resultBytes) return finish(hasMore);
    }
    return withCommit(readMore(limit - documents.length).then(finish));
  });
  return page ?? { documents: [], cursor: null };
}

const encodeCursor = (id: string): string => Buffer.from(`>${id}`).toString('base64url');

function decodeCursor(cursor: string): string {
  const id = Buffer.from(cursor, 'base64url').toString().slice(1);
  if (encodeCursor(id) === cursor && !id.includes('\0')) return id;
  throw new RagError('INVALID_ARGUMENT', 'list: cursor is not one that list() returned.');
}

export async function countDocuments(store: NamespaceStore, options: Conditions): Promise<number> {
  const condition = await compileCondition(store, options);
  const rows = await store.read(undefined, (tx) =>
    withCommit(tx.query<{ count: number }>(sql`select count(*)::float8 as count from ${matching(tx, condition)}`)),
  );
  return rows?.[0]?.count ?? 0;
}

interface Entry {
  namespace: string;
  id: string;
  chunkCount: number;
}

const chunksPerBatch = 1000;

/** Every document of a collection, in batches of one namespace and about a thousand chunks. */
export async function* documentBatches(
  store: CollectionStore,
  signal?: AbortSignal,
  mostDocuments = documentsPerStatement,
): AsyncGenerator<{ namespace: string; ids: string[] }> {
  for (let last: Entry | undefined; ; ) {
    const after = last ? sql`and (namespace, id) > (${last.namespace}, ${last.id})` : nothing;
    const entries =
      (await store.read(signal, (tx) =>
        withCommit(
          tx.query<Entry>(sql`
        select namespace, id, chunk_count as "chunkCount" from rag.documents
        where collection_id = ${tx.collection.id} ${after} order by namespace, id limit ${chunksPerBatch}`),
        ),
      )) ?? [];
    last = entries.at(-1);
    if (!last) return;
    let batch = { namespace: entries[0]!.namespace, ids: [] as string[] };
    let chunks = 0;
    for (const { namespace, id, chunkCount } of entries) {
      if (namespace !== batch.namespace || chunks >= chunksPerBatch || batch.ids.length >= mostDocuments) {
        yield batch;
        [batch, chunks] = [{ namespace, ids: [] }, 0];
      }
      batch.ids.push(id);
      chunks += chunkCount;
    }
    yield batch;
  }
}

// Reading back what is stored.

import { existing } from '../admin/collections.js';
import type { Chunk, ChunkFormat } from '../chunk/chunk.js';
import { nothing, raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import type { Scope } from './access.js';
import { read } from './access.js';
import { compileFilter } from './filter.js';
import type { Filter, Metadata, Stored } from './filter-types.js';
import { inScope, sameDocument } from './keys.js';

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

/** Options of `list`. */
export interface ListOptions<Meta = Metadata> {
  filter?: Filter<Meta>;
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
  'id, title, metadata, chunk_count as "chunkCount", (extract(epoch from updated_at) * 1000)::float8 as "updatedAt"',
);

const withDate = <Row extends { updatedAt: Date }>(row: Row): Row => ({ ...row, updatedAt: new Date(row.updatedAt) });

export function getDocument<Meta>(scope: Scope, id: string): Promise<StoredDocument<Meta> | undefined> {
  return read(scope, undefined, async (tx, target) => {
    if (!target) return undefined;
    const [row] = await tx.queryAndFinish<StoredDocument<Meta>>(sql`
      select ${summaryColumns}, format, text, (
        select coalesce(json_agg(json_build_object(
          'start', start_offset, 'end', end_offset, 'headings', headings, 'page', page) order by position), '[]')
        from rag.chunks where ${sameDocument('chunks', 'documents')}) as chunks
      from rag.documents where ${inScope('documents', target)} and id = ${id}`);
    if (!row) return undefined;
    return withDate({
      ...row,
      chunks: row.chunks.map((chunk) => ({ ...chunk, text: row.text.slice(chunk.start, chunk.end) })),
    });
  });
}

export async function listDocuments<Meta>(scope: Scope, options: ListOptions<Meta>): Promise<DocumentPage<Meta>> {
  const { limit = 100, cursor } = options;
  const condition = compileFilter(options.filter) ?? sql`true`;
  const after = cursor ? sql`and id > ${decodeCursor(cursor)}` : nothing;
  const rows = await read(scope, undefined, async (tx, target) =>
    target
      ? tx.queryAndFinish<DocumentSummary<Meta>>(sql`
          select ${summaryColumns} from rag.documents
          where ${inScope('documents', target)} and ${condition} ${after} order by id limit ${limit + 1}`)
      : [],
  );
  const documents = rows.slice(0, limit).map(withDate);
  return { documents, cursor: rows.length > limit ? encodeCursor(documents.at(-1)!.id) : null };
}

const encodeCursor = (id: string): string => Buffer.from(`>${id}`).toString('base64url');

function decodeCursor(cursor: string): string {
  const id = Buffer.from(cursor, 'base64url').toString().slice(1);
  if (encodeCursor(id) === cursor && !id.includes('\0')) return id;
  throw new RagError('INVALID_ARGUMENT', 'list: cursor is not one that list() returned.');
}

export async function countDocuments(scope: Scope, filter: unknown): Promise<number> {
  const condition = compileFilter(filter) ?? sql`true`;
  return read(scope, undefined, async (tx, target) => {
    if (!target) return 0;
    const [row] = await tx.queryAndFinish<{ count: number }>(sql`
      select count(*)::float8 as count from rag.documents where ${inScope('documents', target)} and ${condition}`);
    return row!.count;
  });
}

interface Entry {
  namespace: string;
  id: string;
  chunkCount: number;
}

const chunksPerBatch = 1000;

/** Every document of a collection, in batches of one namespace and about a thousand chunks. */
export async function* documentBatches(
  scope: Scope,
  signal?: AbortSignal,
): AsyncGenerator<{ namespace: string; ids: string[] }> {
  for (let last: Entry | undefined; ; ) {
    const after = last ? sql`and (namespace, id) > (${last.namespace}, ${last.id})` : nothing;
    const entries = await read({ ...scope, spansNamespaces: true }, signal, (tx, target) =>
      tx.queryAndFinish<Entry>(sql`
        select namespace, id, chunk_count as "chunkCount" from rag.documents
        where collection_id = ${existing(scope, target).collection.id} ${after} order by namespace, id limit ${chunksPerBatch}`),
    );
    last = entries.at(-1);
    if (!last) return;
    let batch = { namespace: entries[0]!.namespace, ids: [] as string[] };
    let chunks = 0;
    for (const { namespace, id, chunkCount } of entries) {
      if (namespace !== batch.namespace || chunks >= chunksPerBatch) {
        yield batch;
        [batch, chunks] = [{ namespace, ids: [] }, 0];
      }
      batch.ids.push(id);
      chunks += chunkCount;
    }
    yield batch;
  }
}

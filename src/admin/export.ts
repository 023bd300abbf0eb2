// A collection as JSON Lines: a header, a line for each document, and a count that shows the file to be whole.

import { raw, sql } from '../db/sql.js';
import type { CleanDocument } from '../ingest/input.js';
import type { Database } from '../store/access.js';
import { publicNamespace, read, wholeCollection } from '../store/access.js';
import type { CollectionSettings } from '../store/catalog.js';
import { documentBatches } from '../store/documents.js';
import { documentKeys, matchesDocument, sameChunk } from '../store/keys.js';
import { decodeVector, vectorToBase64 } from '../vector/encoding.js';
import { existing, findCollection } from './collections.js';

export const exportFormat = { format: 'pg-rag', version: 1 };

export interface ExportHeader extends CollectionSettings {
  format: string;
  version: number;
  name: string;
  embedders: { id: string; dimensions: number }[];
}

export interface ExportedChunk {
  id: string;
  start: number;
  end: number;
  page: number | null;
  headings: string[];
  tableHeader: string | null;
  /** For each embedder of the header: little-endian float32 in base64, or null while it is pending. */
  embeddings: (string | null)[];
}

export interface ExportedDocument extends Pick<CleanDocument, 'id' | 'title' | 'format' | 'text' | 'contentHash'> {
  namespace: string | null;
  metadata: Record<string, unknown>;
  chunks: ExportedChunk[];
}

export async function* exportCollection(database: Database, name: string): AsyncGenerator<string> {
  const collection = await findCollection(database, name);
  const { language, metric, chunking, pgvector } = collection;
  const spaces = collection.spaces.filter(({ state }) => state === 'ready');
  const embedders = spaces.map(({ embedder, dimensions }) => ({ id: embedder, dimensions }));
  const line = (value: object): string => `${JSON.stringify(value)}\n`;
  yield line({ ...exportFormat, name, language, metric, chunking, embedders } satisfies ExportHeader);

  const scope = wholeCollection(database, collection);
  let count = 0;
  for await (const { namespace, ids } of documentBatches(scope)) {
    const [documents, chunks] = await read({ ...scope, namespace }, undefined, (tx, found) => {
      const keys = documentKeys(existing(scope, found), ids);
      return Promise.all([
        tx.query<ExportedDocument>(sql`
          select id, title, metadata, format, content_hash as "contentHash", text
          from ${keys}, rag.documents where ${matchesDocument('documents')} order by id`),
        tx.query<
          Omit<ExportedChunk, 'embeddings'> & { documentId: string; vectors: Record<number, string> | null }
        >(sql`
          select chunks.document_id as "documentId", id, start_offset as start, end_offset as end, page, headings,
            table_header as "tableHeader",
            (select json_object_agg(space_id, ${pgvector.encoded(raw('embedding'))}) from rag.embeddings where ${sameChunk}) as vectors
          from ${keys}, rag.chunks where ${matchesDocument('chunks')} order by position`),
      ]);
    });
    const byId = new Map(documents.map((document) => [document.id, [] as ExportedChunk[]]));
    for (const { documentId, vectors, ...chunk } of chunks) {
      const embeddings = spaces.map(({ id }) => (vectors?.[id] ? vectorToBase64(decodeVector(vectors[id])) : null));
      byId.get(documentId)?.push({ ...chunk, embeddings });
    }
    for (const document of documents) {
      yield line({
        ...document,
        namespace: publicNamespace({ namespace }),
        chunks: byId.get(document.id),
      });
    }
    count += documents.length;
  }
  yield line({ documents: count });
}

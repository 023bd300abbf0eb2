// A collection as JSON Lines: a header, a line for each document, and a count that shows the file to be whole.

import { sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import type { CleanDocument } from '../ingest/input.js';
import type { CollectionSettings, CollectionState, Space } from '../store/catalog.js';
import { fetchVectors } from '../store/chunks.js';
import { documentBatches } from '../store/documents.js';
import type { Database } from '../store/handle.js';
import { plainHandle, publicNamespace } from '../store/handle.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { documentKeys, keyOf, matchesDocument } from '../store/keys.js';
import { visible } from '../store/removals.js';
import { CollectionStore } from '../store/store.js';
import { quote } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { decodeVector, vectorToBase64 } from '../vector/encoding.js';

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

/** The start of a document that is too large for one line. The document's own line follows, with the rest. */
export interface ExportedPart {
  part: Pick<ExportedDocument, 'text' | 'chunks'>;
}

// V8's strings end at 512 MiB, which one document's vectors, or its text once escaped, can pass.
const charactersPerLine = 4 * 2 ** 20;

const line = (value: object): string => `${JSON.stringify(value)}\n`;

export async function* exportCollection(database: Database, name: string): AsyncGenerator<string> {
  const store = new CollectionStore(plainHandle(database, name));
  const collection = await store.requireExisting();
  // The header's settings must be those that every chunk was made with.
  const requireSettled = (current: CollectionState): void => {
    if (current.previousLanguage === null && current.settingsVersion === collection.settingsVersion) return;
    throw new RagError(
      'SETTINGS_MISMATCH',
      `The chunking or language of ${quote(name)} is being changed. Let reconfigure() finish, or call it again, and then export.`,
    );
  };
  requireSettled(collection);
  const { language, metric, chunking } = collection;
  const spaces = collection.spaces.filter(({ state }) => state === 'ready');
  const embedders = spaces.map(({ embedder, dimensions }) => ({ id: embedder, dimensions }));
  yield line({ ...exportFormat, name, language, metric, chunking, embedders } satisfies ExportHeader);

  let count = 0;
  for await (const { namespace, ids } of documentBatches(store)) {
    const documents = await store.namespace(namespace).read(undefined, (tx) => {
      requireSettled(tx.collection);
      return readDocuments(tx, ids, spaces);
    });
    for (const document of documents!) yield* toLines(document);
    count += documents!.length;
  }
  yield line({ documents: count });
}

type WholeDocument = Omit<ExportedDocument, 'chunks'> & {
  chunks: (Omit<ExportedChunk, 'embeddings'> & { vectors: (Float32Array | undefined)[] })[];
};

async function readDocuments(tx: NamespaceTransaction, ids: string[], spaces: Space[]): Promise<WholeDocument[]> {
  const keys = documentKeys(tx, ids);
  const [documents, chunks] = await Promise.all([
    tx.query<Omit<ExportedDocument, 'namespace' | 'chunks'>>(sql`
      select id, title, metadata, format, content_hash as "contentHash", text
      from ${keys}, rag.documents where ${matchesDocument('documents')} and ${visible(tx) ?? sql`true`} order by id`),
    tx.query<ChunkKey & Omit<ExportedChunk, 'id' | 'embeddings'>>(sql`
      select chunks.document_id as "documentId", id as "chunkId", start_offset as start, end_offset as end, page, headings,
        table_header as "tableHeader"
      from ${keys}, rag.chunks where ${matchesDocument('chunks')} order by position`),
  ]);
  const vectors = spaces.map(() => new Map<string, Float32Array>());
  for (const [at, space] of spaces.entries()) {
    for await (const row of fetchVectors({ ...tx, space }, chunks))
      vectors[at]!.set(keyOf(row), decodeVector(row.vector));
  }
  const namespace = publicNamespace(tx.namespace);
  const byId = new Map(
    documents.map((document) => [document.id, { ...document, namespace, chunks: [] } as WholeDocument]),
  );
  for (const chunk of chunks) {
    const { documentId, chunkId, ...place } = chunk;
    byId.get(documentId)?.chunks.push({ id: chunkId, ...place, vectors: vectors.map((all) => all.get(keyOf(chunk))) });
  }
  return [...byId.values()];
}

async function* toLines(document: WholeDocument): AsyncGenerator<string> {
  let { text } = document;
  for (; text.length > charactersPerLine; text = text.slice(charactersPerLine)) {
    yield line({ part: { text: text.slice(0, charactersPerLine), chunks: [] } } satisfies ExportedPart);
  }
  let chunks: ExportedChunk[] = [];
  let characters = 0;
  for (const { vectors, ...place } of document.chunks) {
    await yieldIfBusy();
    if (characters > charactersPerLine) {
      yield line({ part: { text: '', chunks } } satisfies ExportedPart);
      [chunks, characters] = [[], 0];
    }
    const embeddings = vectors.map((vector) => (vector ? vectorToBase64(vector) : null));
    chunks.push({ ...place, embeddings });
    characters += embeddings.reduce((sum, one) => sum + (one?.length ?? 0), JSON.stringify(place).length);
  }
  yield line({ ...document, text, chunks });
}

import { chunkFormats, chunkingChecks } from '../chunk/chunk.js';
import { checkEmbedder, namedOnly, toVector } from '../embed/validate.js';
import { asRagError, RagError } from '../errors.js';
import { cleanDocument } from '../ingest/input.js';
import { insertEmbeddings, type Replacement, replaceDocuments } from '../ingest/write.js';
import type { Embedder } from '../models.js';
import type { CollectionState } from '../store/catalog.js';
import { checkLanguage, collectionSize, createSpace, isSpaceOf } from '../store/catalog.js';
import type { Database, Handle } from '../store/handle.js';
import { defaultNamespace, findSpace, plainHandle } from '../store/handle.js';
import { refuseIfFollowing } from '../store/removals.js';
import { CollectionStore } from '../store/store.js';
import { checkName, checkProperties, is, quote } from '../support/check.js';
import { cleanText } from '../support/clean.js';
import { vectorFromBase64 } from '../vector/encoding.js';
import type { ExportedPart } from './export.js';
import { type ExportedChunk, type ExportedDocument, type ExportHeader, exportFormat } from './export.js';

/** What `importCollection` stored. */
export interface ImportResult {
  name: string;
  documents: number;
  chunks: number;
}

/** A document with, for each embedder, the vectors of its chunks. */
type Imported = Replacement & { namespace: string; vectors: (Float32Array | undefined)[][] };

/** What one line holds of a document. Its vectors are decoded at once, which takes them off the heap. */
interface Part {
  text: string;
  chunks: Omit<ExportedChunk, 'embeddings'>[];
  vectors: Imported['vectors'];
}

const chunksPerBatch = 1000;
const documentsPerBatch = 200;
const isUuid = {
  accepts: (value: unknown) => /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(String(value)),
  expected: 'a UUID',
  required: true,
};

/** Chunks and vectors are stored as they were exported, so nothing is split or embedded. It can be run again. */
export async function importCollection(
  database: Database,
  lines: Iterable<string> | AsyncIterable<string>,
  name: string | undefined,
): Promise<ImportResult> {
  let opened: { store: CollectionStore; header: ExportHeader } | undefined;
  let batch: Imported[] = [];
  const parts: Part[] = [];
  const result = { documents: 0, chunks: 0 };
  let [number, waiting, expected] = [0, 0, -1];
  const flush = async (): Promise<void> => {
    if (batch.length > 0) await saveBatch(opened!.store, opened!.header, batch);
    result.documents += batch.length;
    result.chunks += batch.reduce((sum, { chunks }) => sum + chunks.length, 0);
    [batch, waiting] = [[], 0];
  };

  try {
    for await (const line of lines) {
      const what = `Line ${++number}`;
      if (line.trim() === '') continue;
      const value = parse(line, what);
      if (!opened) opened = await open(database, value as ExportHeader, name);
      else if ('documents' in value) expected = Number(value.documents);
      else if ('part' in value) parts.push(readPart(opened.header, value.part, what));
      else {
        parts.push(readPart(opened.header, value, what));
        const next = await toImported(
          opened.store.handle,
          opened.header,
          value as ExportedDocument,
          parts.splice(0),
          what,
        );
        const isRepeat = batch.some(({ document }) => document.id === next.document.id);
        if (waiting >= chunksPerBatch || isRepeat || next.namespace !== batch[0]?.namespace) await flush();
        batch.push(next);
        waiting += Math.max(next.chunks.length, chunksPerBatch / documentsPerBatch);
      }
    }
    await flush();
    if (expected !== result.documents)
      throw new RagError('FILE_UNREADABLE', 'The export is cut short: its closing count is missing or differs.');
  } catch (error) {
    const { code, message, cause } = asRagError(error, 'SOURCE_FAILED', 'The export could not be read.');
    throw new RagError(code, `${message} Documents stored before that: ${result.documents}.`, { cause });
  }
  return { name: opened!.store.name, ...result };
}

function parse(line: string, what: string): object {
  try {
    return Object(JSON.parse(line.trim()));
  } catch (cause) {
    throw new RagError('FILE_UNREADABLE', `${what} is not valid JSON.`, { cause });
  }
}

async function open(
  database: Database,
  header: ExportHeader,
  name = header.name,
): Promise<{ store: CollectionStore; header: ExportHeader }> {
  if (header.format !== exportFormat.format)
    throw new RagError('FILE_UNREADABLE', 'This is no export of pg-rag. For other JSON Lines, use ingest.');
  if (header.version !== exportFormat.version)
    throw new RagError('SCHEMA_TOO_NEW', 'A newer pg-rag wrote this export. Upgrade the pg-rag package.');
  const { language, metric, chunking } = header;
  checkName('A collection name', name);
  checkProperties('The header', header, {
    language: is.required(is.string),
    metric: is.required(is.oneOf('cosine', 'dot', 'l2')),
    embedders: is.required(is.arrayOf(is.object)),
  });
  checkProperties('The header: chunking', chunking, {
    maxTokens: is.required(chunkingChecks.maxTokens),
    overlapTokens: is.required(chunkingChecks.overlapTokens),
  });
  const embedders = header.embedders.map(({ id, dimensions }) => namedOnly(id, dimensions));
  for (const embedder of embedders) checkEmbedder('The header: an embedder', embedder);

  const store = new CollectionStore({
    ...plainHandle(database, name),
    embedder: embedders[0],
    asked: { language, metric, ...chunking },
    initial: { language, metric, chunking },
  });
  const findNew = ({ spaces }: CollectionState): Embedder | undefined =>
    embedders.find((embedder) => !spaces.some((space) => isSpaceOf(space, embedder)));
  const hasNew = await store.namespace(defaultNamespace).createOrWrite({}, async (tx) => {
    refuseIfFollowing(tx);
    await checkLanguage(tx, language);
    return findNew(tx.collection) !== undefined;
  });
  if (!hasNew) return { store, header };
  await store.alter({}, async (tx) => {
    const added = findNew(tx.collection);
    if (added && (await tx.query<{ chunks: number }>(collectionSize(tx.collection)))[0]!.chunks > 0) {
      throw new RagError(
        'EMBEDDER_MISMATCH',
        `The export has vectors from ${added.id}, which the documents in ${quote(name)} lack. Import it under another name, or call reembed({ to }) first.`,
      );
    }
    for (const embedder of embedders) await createSpace(tx, tx.collection.id, embedder, 'ready');
  });
  return { store, header };
}

function readPart({ embedders }: ExportHeader, value: unknown, what: string): Part {
  checkProperties(what, value, { text: is.required(is.string), chunks: is.required(is.arrayOf(is.object)) });
  const { text, chunks } = value as ExportedPart['part'];
  for (const [at, chunk] of chunks.entries()) {
    checkProperties(`${what}: chunk ${at}`, chunk, { embeddings: is.required(is.arrayOf(is.nullable(is.string))) });
  }
  // Checked as for dot products, so that they are not normalised, and rounded, a second time.
  const vectors = embedders.map(({ dimensions }, at) =>
    chunks.map(({ embeddings }) =>
      embeddings[at] ? toVector(vectorFromBase64(embeddings[at]), dimensions, 'dot', `${what}: a vector`) : undefined,
    ),
  );
  return { text, chunks: chunks.map(({ embeddings: _, ...chunk }) => chunk), vectors };
}

async function toImported(
  handle: Handle,
  { embedders, metric }: ExportHeader,
  exported: ExportedDocument,
  parts: Part[],
  what: string,
): Promise<Imported> {
  checkProperties(what, exported, {
    format: is.required(is.oneOf(...chunkFormats, 'chunks')),
    contentHash: isUuid,
  });
  const { id, title, metadata, format, contentHash } = exported;
  const text = parts.map((part) => part.text).join('');
  const places = parts.flatMap((part) => part.chunks);
  const namespace = exported.namespace ?? defaultNamespace;
  checkName(`${what}: namespace`, namespace);
  const document = { ...(await cleanDocument(handle, metric, { id, title, metadata, text })), format, contentHash };
  const offset = is.required(is.integer(0, text.length));

  const toChunk = (chunk: Part['chunks'][number], position: number): Replacement['chunks'][number] => {
    checkProperties(`${what}: chunk ${position}`, chunk, {
      id: isUuid,
      start: offset,
      end: offset,
      page: is.nullable(is.integer(0)),
      headings: is.required(is.arrayOf(is.string)),
      tableHeader: is.nullable(is.string),
    });
    const { start, end, page = null, tableHeader } = chunk;
    return {
      documentId: document.id,
      chunkId: chunk.id,
      contentId: chunk.id,
      title: document.title,
      text: document.text.slice(start, end),
      spaceBefore: document.text.slice(places[position - 1]?.end ?? start, start),
      headings: chunk.headings.map(cleanText),
      tableHeader: tableHeader ? cleanText(tableHeader) : null,
      vector: undefined,
      ...{ position, start, end, page },
    };
  };
  const chunks = places.map(toChunk);
  const vectors = embedders.map((_, at) => parts.flatMap((part) => part.vectors[at]!));
  return { namespace, document, chunks, vectors };
}

async function saveBatch(store: CollectionStore, { embedders }: ExportHeader, batch: Imported[]): Promise<void> {
  await store.namespace(batch[0]!.namespace).write({}, async (tx) => {
    refuseIfFollowing(tx);
    await (await replaceDocuments(tx, batch)).saved;
    for (const [at, embedder] of embedders.entries()) {
      const rows = batch.flatMap(({ chunks, vectors }) =>
        chunks.map((chunk, position) => ({ ...chunk, vector: vectors[at]![position] })),
      );
      const space = findSpace(tx.collection, embedder, true);
      await insertEmbeddings(
        { ...tx, space },
        rows.filter(({ vector }) => vector),
      );
    }
  });
}

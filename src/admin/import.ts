import { chunkFormats, chunkingChecks } from '../chunk/chunk.js';
import { checkEmbedder, namedOnly, toVector } from '../embed/validate.js';
import { asRagError, RagError } from '../errors.js';
import { cleanDocument } from '../ingest/input.js';
import { insertEmbeddings, type Replacement, replaceDocuments } from '../ingest/write.js';
import type { Database, Scope } from '../store/access.js';
import { defaultNamespace, isSpaceOf, write } from '../store/access.js';
import { checkLanguage, collectionSize, createSpace, revise } from '../store/catalog.js';
import { checkName, checkProperties, is, quote } from '../support/check.js';
import { cleanText } from '../support/clean.js';
import { slices } from '../support/concurrency.js';
import { vectorFromBase64 } from '../vector/encoding.js';
import { type ExportedChunk, type ExportedDocument, type ExportHeader, exportFormat } from './export.js';

/** What `importCollection` stored. */
export interface ImportResult {
  name: string;
  documents: number;
  chunks: number;
}

/** A document with, for each embedder, the vectors of its chunks. */
type Imported = Replacement & { namespace: string; vectors: (Float32Array | undefined)[][] };

const chunksPerBatch = 1000;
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
  let opened: { scope: Scope; header: ExportHeader } | undefined;
  let batch: Imported[] = [];
  const result = { documents: 0, chunks: 0 };
  let [number, waiting, expected] = [0, 0, -1];
  const flush = async (): Promise<void> => {
    if (batch.length > 0) await store(opened!.scope, opened!.header, batch);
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
      else {
        const next = await toImported(opened.scope, opened.header, value as ExportedDocument, what);
        const isRepeat = batch.some(({ document }) => document.id === next.document.id);
        if (waiting >= chunksPerBatch || isRepeat || next.namespace !== batch[0]?.namespace) await flush();
        batch.push(next);
        waiting += next.chunks.length + 1;
      }
    }
    await flush();
    if (expected !== result.documents)
      throw new RagError('FILE_UNREADABLE', 'The export is cut short: its closing count is missing or differs.');
  } catch (error) {
    const { code, message, cause } = asRagError(error, 'SOURCE_FAILED', 'The export could not be read.');
    throw new RagError(code, `${message} Documents stored before that: ${result.documents}.`, { cause });
  }
  return { name: opened!.scope.name, ...result };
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
): Promise<{ scope: Scope; header: ExportHeader }> {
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

  const scope: Scope = {
    ...database,
    name,
    namespace: defaultNamespace,
    embedder: embedders[0],
    asked: { language, metric, ...chunking },
    initial: { language, metric, chunking },
  };
  const collectionId = await write(scope, { create: true, exclusive: true }, async (tx, target) => {
    await checkLanguage(tx, language);
    const { id, spaces } = target!.collection;
    const added = embedders.find((embedder) => !spaces.some((space) => isSpaceOf(space, embedder)));
    if (added && (await tx.query<{ chunks: number }>(collectionSize(id)))[0]!.chunks > 0) {
      throw new RagError(
        'EMBEDDER_MISMATCH',
        `The export has vectors from ${added.id}, which the documents in ${quote(name)} lack. Import it under another name, or call reembed({ to }) first.`,
      );
    }
    for (const embedder of embedders) await createSpace(tx, id, embedder, 'ready');
    await revise(tx, id);
    return id;
  });
  return { scope: { ...scope, collectionId }, header };
}

async function toImported(
  scope: Scope,
  { embedders, metric }: ExportHeader,
  exported: ExportedDocument,
  what: string,
): Promise<Imported> {
  checkProperties(what, exported, {
    text: is.required(is.string),
    format: is.required(is.oneOf(...chunkFormats, 'chunks')),
    contentHash: isUuid,
    chunks: is.required(is.arrayOf(is.object)),
  });
  const { id, title, metadata, text, format, contentHash } = exported;
  const namespace = exported.namespace ?? defaultNamespace;
  checkName(`${what}: namespace`, namespace);
  const document = { ...(await cleanDocument(scope, metric, { id, title, metadata, text })), format, contentHash };
  const offset = is.required(is.integer(0, text.length));

  const toChunk = (chunk: ExportedChunk, position: number): Replacement['chunks'][number] => {
    checkProperties(`${what}: chunk ${position}`, chunk, {
      id: isUuid,
      start: offset,
      end: offset,
      page: is.nullable(is.integer(0)),
      headings: is.required(is.arrayOf(is.string)),
      tableHeader: is.nullable(is.string),
      embeddings: is.required(is.arrayOf(is.nullable(is.string))),
    });
    const { start, end, page = null, tableHeader } = chunk;
    return {
      documentId: document.id,
      chunkId: chunk.id,
      contentId: chunk.id,
      title: document.title,
      text: document.text.slice(start, end),
      spaceBefore: document.text.slice(exported.chunks[position - 1]?.end ?? start, start),
      headings: chunk.headings.map(cleanText),
      tableHeader: tableHeader ? cleanText(tableHeader) : null,
      vector: undefined,
      ...{ position, start, end, page },
    };
  };
  const chunks = exported.chunks.map(toChunk);
  // Checked as for dot products, so that they are not normalised, and rounded, a second time.
  const vectors = embedders.map(({ dimensions }, at) =>
    exported.chunks.map(({ embeddings }) =>
      embeddings[at] ? toVector(vectorFromBase64(embeddings[at]), dimensions, 'dot', `${what}: a vector`) : undefined,
    ),
  );
  return { namespace, document, chunks, vectors };
}

function store(scope: Scope, { embedders }: ExportHeader, batch: Imported[]): Promise<void> {
  return write({ ...scope, namespace: batch[0]!.namespace }, { create: true }, async (tx, found) => {
    const target = found!;
    await tx.query(await replaceDocuments(tx, target, batch));
    for (const [at, embedder] of embedders.entries()) {
      const space = target.collection.spaces.find((one) => isSpaceOf(one, embedder));
      const rows = batch.flatMap(({ chunks, vectors }) =>
        chunks.map((chunk, position) => ({ ...chunk, vector: vectors[at]![position] })),
      );
      for (const some of slices(
        rows.filter(({ vector }) => vector),
        chunksPerBatch,
      ))
        await tx.query(insertEmbeddings({ ...target, space }, some));
    }
  });
}

import { type ChunkFormat, chunkFormats } from '../chunk/chunk.js';
import type { Metric } from '../db/pgvector.js';
import { toVector } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { Metadata, Stored } from '../store/filter-types.js';
import type { Handle } from '../store/handle.js';
import { requireEmbedder } from '../store/handle.js';
import { checkOptions, checkValue, is, isPlainObject, quote } from '../support/check.js';
import { cleanJson, cleanText } from '../support/clean.js';
import { mapYielding } from '../support/event-loop.js';
import { hashToUuid } from '../support/hash.js';
import { checkBytes, limits } from '../support/limits.js';

/** A chunk that the caller made, and perhaps embedded. */
export interface ChunkInput {
  text: string;
  /** From the collection's embedder. Without it, the chunk is embedded as usual. */
  embedding?: ArrayLike<number>;
  headings?: string[];
  page?: number | null;
}

/** How a document's text is split. The default is `markdown`. Of `html`, the content is stored, as Markdown. */
export type DocumentFormat = ChunkFormat | 'html';

/** What `upsert` and `sync` take: a text to split, or chunks. */
export type DocumentInput<Meta = Metadata> = { id: string; title?: string | null; metadata?: Meta | Stored<Meta> } & (
  | { text: string; format?: DocumentFormat }
  | { chunks: readonly ChunkInput[] }
);

export interface GivenChunk {
  text: string;
  headings: string[];
  page: number | null;
  vector: Float32Array | undefined;
}

/** A document that has passed every check and been cleaned. */
export interface CleanDocument {
  id: string;
  title: string | null;
  metadataJson: string;
  format: ChunkFormat | 'chunks';
  text: string;
  given: GivenChunk[];
  contentHash: string;
}

/** Between a caller's chunks in the stored text. */
export const chunkSeparator = '\n\n';

export function cleanId(id: unknown, what = 'A document id'): string {
  checkValue(what, id, {
    accepts: (value) => typeof value === 'string' && value !== '',
    expected: 'a string that is not empty',
  });
  return cleanBounded(what, id as string, limits.idBytes);
}

function cleanBounded(what: string, text: string, maxBytes: number): string {
  checkBytes(what, text, maxBytes);
  const cleaned = cleanText(text);
  if (cleaned !== text) checkBytes(what, cleaned, maxBytes);
  return cleaned;
}

export async function cleanDocument(handle: Handle, metric: Metric, input: unknown): Promise<CleanDocument> {
  checkValue('A document', input, is.object);
  const document = input as {
    id: string;
    title?: string;
    metadata?: object;
    text?: string;
    format?: DocumentFormat;
    chunks?: ChunkInput[];
  };
  const id = cleanId(document.id);
  const what = `Document ${quote(id)}`;
  checkOptions(what, document, {
    id: is.string,
    title: is.nullable(is.string),
    metadata: { accepts: isPlainObject, expected: 'a plain object' },
    text: is.string,
    format: is.oneOf(...chunkFormats, 'html'),
    chunks: is.arrayOf(is.object),
  });
  if ((document.text === undefined) === (document.chunks === undefined)) {
    throw new RagError('INVALID_ARGUMENT', `${what} needs either text or chunks, and not both.`);
  }
  const page =
    document.format === 'html' && document.text !== undefined
      ? (await import('../files/html.js')).readHtml(document.text)
      : undefined;
  const title = cleanBounded(`${what}: the title`, document.title ?? page?.title ?? '', limits.titleBytes) || null;
  const metadataJson = JSON.stringify(cleanJson(document.metadata ?? {}, `${what}: metadata`, limits.metadataBytes));
  checkBytes(`${what}: the metadata`, metadataJson, limits.metadataBytes);

  const given = await mapYielding(document.chunks ?? [], (chunk, at) =>
    cleanChunk(handle, metric, chunk, `${what}: chunk ${at}`),
  );
  const format = document.chunks ? 'chunks' : document.format === 'html' ? 'markdown' : (document.format ?? 'markdown');
  const source = page?.text ?? document.text ?? given.map((chunk) => chunk.text).join(chunkSeparator);
  const text = cleanBounded(`${what}: the text`, source, limits.documentBytes);
  const layout = given.map(({ text, headings, page, vector }) => [
    text.length,
    headings,
    page,
    vector && hashToUuid(vector),
  ]);
  const contentHash = hashToUuid(format, title ?? '', text, JSON.stringify(layout));
  return { id, title, metadataJson, format, text, given, contentHash };
}

function cleanChunk(handle: Handle, metric: Metric, chunk: ChunkInput, what: string): GivenChunk {
  checkOptions(what, chunk, {
    text: is.required({
      accepts: (text) => typeof text === 'string' && text.trim() !== '',
      expected: 'a string that is not blank',
    }),
    embedding: { accepts: (value) => typeof value === 'object', expected: 'an array of numbers' },
    headings: is.arrayOf(is.string),
    page: is.nullable(is.integer(0, 2 ** 31 - 1)),
  });
  const headings = (chunk.headings ?? []).map(cleanText);
  checkBytes(`${what}: the headings`, headings.join(' > '), limits.titleBytes);
  const vector =
    chunk.embedding === undefined
      ? undefined
      : toVector(
          chunk.embedding,
          requireEmbedder(handle, 'A chunk with its own embedding').dimensions,
          metric,
          `${what}: the embedding`,
        );
  return { text: cleanBounded(what, chunk.text, limits.chunkBytes), headings, page: chunk.page ?? null, vector };
}

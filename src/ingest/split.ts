import { chunkText } from '../chunk/chunk.js';
import { contextOf, type PlacedText } from '../chunk/context.js';
import type { CollectionSettings } from '../store/catalog.js';
import type { ChunkKey } from '../store/keys.js';
import { mapYielding } from '../support/event-loop.js';
import { hashToUuid } from '../support/hash.js';
import { type CleanDocument, chunkSeparator } from './input.js';

/** A chunk on its way into the database. */
export interface NewChunk extends ChunkKey, PlacedText {
  /** Equal for chunks that would get equal vectors. It is also the id of the first such chunk in a document. */
  contentId: string;
  position: number;
  start: number;
  end: number;
  page: number | null;
  spaceBefore: string;
  vector: Float32Array | undefined;
}

type Piece = Omit<NewChunk, keyof ChunkKey | 'contentId' | 'position' | 'title' | 'spaceBefore' | 'vector'> &
  Partial<Pick<NewChunk, 'vector'>>;

export const contentIdOf = (chunk: PlacedText, givenVector?: Float32Array): string =>
  hashToUuid(contextOf(chunk), chunk.text, givenVector ?? '');

export async function splitDocument(
  document: CleanDocument,
  chunking: CollectionSettings['chunking'],
  signal?: AbortSignal,
): Promise<NewChunk[]> {
  const pieces = await findPieces(document, chunking, signal);
  // A document with only a title can still be found by it.
  if (pieces.length === 0 && document.title?.trim()) {
    pieces.push({ text: '', start: 0, end: 0, headings: [], page: null, tableHeader: null, vector: undefined });
  }
  const { id: documentId, title } = document;
  const repeats = new Map<string, number>();
  const toChunk = ({ text, start, end, headings, page, tableHeader, vector }: Piece, position: number): NewChunk => {
    const contentId = contentIdOf({ title, headings, tableHeader, text }, vector);
    const repeat = repeats.get(contentId) ?? 0;
    repeats.set(contentId, repeat + 1);
    const chunkId = repeat === 0 ? contentId : hashToUuid(contentId, String(repeat));
    const spaceBefore = document.text.slice(pieces[position - 1]?.end ?? start, start);
    // Spelled out, because an object made by spreading takes several times the memory.
    return {
      title,
      headings,
      tableHeader,
      text,
      spaceBefore,
      documentId,
      chunkId,
      contentId,
      position,
      start,
      end,
      page,
      vector,
    };
  };
  return mapYielding(pieces, toChunk, signal);
}

async function findPieces(
  { format, text, given }: CleanDocument,
  chunking: CollectionSettings['chunking'],
  signal?: AbortSignal,
): Promise<Piece[]> {
  if (format !== 'chunks') return chunkText(text, { ...chunking, format, signal });
  let offset = 0;
  return given.map((chunk) => {
    const start = offset;
    offset += chunk.text.length + chunkSeparator.length;
    return { ...chunk, start, end: start + chunk.text.length, tableHeader: null };
  });
}

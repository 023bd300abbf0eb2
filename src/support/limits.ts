import { RagError } from '../errors.js';

/** Every stated size limit. docs/limits.md lists them for users. */
export const limits = {
  // Names and ids share one btree entry, which holds 2,704 bytes.
  nameBytes: 256,
  idBytes: 1024,
  titleBytes: 4096,
  documentBytes: 100 * 1024 * 1024,
  // Every cell is held in memory until its sheet is laid out.
  cells: 5_000_000,
  // HTML, and the XML inside an office file, become a tree that is many times their size.
  markupBytes: 32 * 1024 * 1024,
  unpackedBytes: 256 * 1024 * 1024,
  // Keeps a chunk's tsvector well under Postgres's 1 MB.
  chunkBytes: 128 * 1024,
  chunkTokens: 8000,
  // A text of 100 MiB gives about 70,000 chunks of the default size.
  chunksPerText: 500_000,
  // The parser's rule for quotes keeps four numbers on the heap for each line, at each level.
  quotedLines: 4_000_000,
  metadataBytes: 256 * 1024,
  metadataDepth: 32,
  queryBytes: 32 * 1024,
  queryOperators: 100,
  phraseWords: 200,
  boosts: 8,
  facets: 20,
  // The values, array items included, that one facet reads.
  facetValuesRead: 200_000,
  facetBytes: 16 * 1024 * 1024,
  searchedHandles: 20,
  filterDepth: 16,
  filterConditions: 1000,
  filterBytes: 1024 * 1024,
  results: 10_000,
  // The text, metadata or vectors that one search or one page of a list reads into memory.
  resultBytes: 128 * 1024 * 1024,
  dimensions: 16_000,
} as const;

export function checkBytes(what: string, text: string, maxBytes: number): void {
  // A UTF-16 unit is at most three bytes, so most strings need no measuring.
  if (text.length * 3 <= maxBytes) return;
  if (text.length > maxBytes || Buffer.byteLength(text) > maxBytes) {
    throw new RagError('LIMIT_EXCEEDED', `${what} is over the limit of ${maxBytes.toLocaleString('en')} bytes.`);
  }
}

export function checkLimit(limit: number | undefined, offset = 0): void {
  const end = offset + (limit ?? 10);
  if (end <= limits.results) return;
  const what = offset > 0 ? 'offset + limit' : 'limit';
  throw new RagError('LIMIT_EXCEEDED', `${what} is ${end}, and the most is ${limits.results.toLocaleString('en')}.`);
}

/** Adds up what a search has read, and stops it before it can fill the heap. */
export function resultBudget(): (bytes: number) => void {
  let left = limits.resultBytes;
  return (bytes) => {
    left -= bytes;
    if (left >= 0) return;
    throw new RagError(
      'LIMIT_EXCEEDED',
      `The search would read over ${limits.resultBytes / 2 ** 20} MiB of text, metadata or vectors. Lower limit, candidates or neighbors.`,
    );
  };
}

import { RagError } from '../errors.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { checkBytes, limits } from '../support/limits.js';
import { proseCuts } from './boundaries.js';
import { codeCuts } from './code.js';
import { markdownSections } from './markdown.js';
import { Packer } from './pack.js';
import { pageSections } from './pages.js';
import type { Section } from './structure.js';
import { loadTokenCounter } from './tokens.js';

/** The size of chunks, in cl100k tokens. */
export interface ChunkingOptions {
  /** No chunk is longer. Default 512. */
  maxTokens?: number;
  /** At most this much of a chunk repeats the end of the one before. Default 50, or a tenth of a smaller size. */
  overlapTokens?: number;
}

export const chunkFormats = ['markdown', 'text', 'code', 'paged'] as const;
/** `paged` is plain text with a form feed between pages, and # before headings. */
export type ChunkFormat = (typeof chunkFormats)[number];

/** A passage of a text: `text` equals `source.slice(start, end)`. */
export interface Chunk {
  text: string;
  start: number;
  end: number;
  /** The headings above it, outermost first. */
  headings: string[];
  page: number | null;
}

/** A chunk as the chunker makes it. */
export interface TextChunk extends Chunk {
  tokens: number;
  /** The header row, when the chunk starts in the middle of a table. */
  tableHeader: string | null;
}

export const chunkingChecks = { maxTokens: is.integer(4, limits.chunkTokens), overlapTokens: is.integer(0) };

export function resolveChunking(options: ChunkingOptions, defaultMaxTokens = 512): Required<ChunkingOptions> {
  const { maxTokens = defaultMaxTokens, overlapTokens = Math.min(50, Math.round(maxTokens / 10)) } = options;
  if (overlapTokens >= maxTokens) {
    throw new RagError(
      'INVALID_ARGUMENT',
      `overlapTokens (${overlapTokens}) must be less than maxTokens (${maxTokens}).`,
    );
  }
  return { maxTokens, overlapTokens };
}

/** Splits a text as `upsert` does. The default format is Markdown. */
export async function chunkText(
  text: string,
  options: ChunkingOptions & { format?: ChunkFormat } = {},
): Promise<TextChunk[]> {
  checkValue('chunkText: text', text, is.string);
  checkOptions('chunkText', options, { ...chunkingChecks, format: is.oneOf(...chunkFormats) });
  checkBytes('The text', text, limits.documentBytes);
  const { maxTokens, overlapTokens } = resolveChunking(options);
  const { format = 'markdown' } = options;
  // An overlap would start a chunk of code in the middle of another function.
  const packer = new Packer(text, await loadTokenCounter(), maxTokens, format === 'code' ? 0 : overlapTokens);

  return (await findSections(text, format)).flatMap(({ blocks, headings, page, tables }) => {
    let table = 0;
    return packer.section(blocks).map(({ start, end, tokens }) => {
      while (table < tables.length && tables[table]!.end <= start) table++;
      const tableHeader = table < tables.length && tables[table]!.start <= start ? tables[table]!.header : null;
      return { text: text.slice(start, end), start, end, headings: [...headings], page, tokens, tableHeader };
    });
  });
}

async function findSections(text: string, format: ChunkFormat): Promise<Section[]> {
  if (format === 'markdown') return markdownSections(text);
  if (format === 'paged') return pageSections(text);
  const whole = { start: 0, end: text.length, cuts: format === 'code' ? codeCuts : proseCuts };
  return [{ blocks: [whole], headings: [], page: null, tables: [] }];
}

import { RagError } from '../errors.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { checkBytes, limits } from '../support/limits.js';
import { proseCuts } from './boundaries.js';
import { codeCuts } from './code.js';
import { findDataUrls } from './data-urls.js';
import { markdownSections } from './markdown.js';
import { isEmptyMarkup } from './markdown-tags.js';
import { Pace } from './pace.js';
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

/** Splits a text as `upsert` does. The default format is Markdown, whose `data:` URLs and stray tags are left out. */
export async function chunkText(
  text: string,
  options: ChunkingOptions & { format?: ChunkFormat; signal?: AbortSignal } = {},
): Promise<TextChunk[]> {
  checkValue('chunkText: text', text, is.string);
  checkOptions('chunkText', options, { ...chunkingChecks, format: is.oneOf(...chunkFormats), signal: is.signal });
  checkBytes('The text', text, limits.documentBytes);
  const { maxTokens, overlapTokens } = resolveChunking(options);
  const { format = 'markdown' } = options;
  const pace = new Pace(options.signal);
  await pace.pause();
  const dataUrls = format === 'markdown' ? findDataUrls(text) : [];
  // An overlap would start a chunk of code in the middle of another function.
  const packer = new Packer(
    text,
    await loadTokenCounter(),
    maxTokens,
    format === 'code' ? 0 : overlapTokens,
    pace,
    dataUrls,
  );

  const chunks: TextChunk[] = [];
  for await (const section of findSections(text, format, pace)) {
    const { headings, page } = section;
    const count = await packer.section(section);
    if (chunks.length + count > limits.chunksPerText) {
      throw new RagError(
        'LIMIT_EXCEEDED',
        `The text is over the limit of ${limits.chunksPerText.toLocaleString('en')} chunks. Each heading and page starts one. Split the text, or raise maxTokens.`,
      );
    }
    for (const { start, end, tokens } of packer.overlapped()) {
      const piece = text.slice(start, end);
      if (format === 'markdown' && isEmptyMarkup(piece, count === 1)) {
        // The chunk before may end inside one of these tags, whose rest must not be lost.
        const unseen = text.slice(Math.max(start, chunks.at(-1)?.end ?? 0), end);
        if (unseen.trimStart().startsWith('<')) continue;
      }
      // Only punctuation may be left between two images.
      if (dataUrls.length > 0 && /^[\s\p{P}|<>]+$/u.test(piece)) continue;
      const tableHeader = section.tableHeaderAt?.(start) ?? null;
      chunks.push({ text: piece, start, end, headings: [...headings], page, tokens, tableHeader });
      if (pace.isDue()) await pace.pause();
    }
  }
  return chunks;
}

function findSections(text: string, format: ChunkFormat, pace: Pace): AsyncIterable<Section> | Section[] {
  if (format === 'markdown') return markdownSections(text, pace);
  if (format === 'paged') return pageSections(text, pace);
  const whole = { start: 0, end: text.length };
  return [
    { ...whole, blocks: [{ ...whole, cuts: format === 'code' ? codeCuts : proseCuts }], headings: [], page: null },
  ];
}

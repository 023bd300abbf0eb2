// The app's own readers, such as OCR or a converter, which take the place of ours for their extensions.

import { basename } from 'node:path';
import { type ChunkFormat, chunkFormats } from '../chunk/chunk.js';
import { RagError } from '../errors.js';
import { type Check, checkOptions, checkValue, is, isPlainObject } from '../support/check.js';
import { normalizeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { type Reader, readerFor } from './formats.js';
import { unreadable, unsupported } from './problem.js';

/** What a reader finds in a file. */
export interface ReadResult {
  text: string;
  /** By default `paged` if the text has a form feed, which starts a new page, and otherwise `markdown`. */
  format?: ChunkFormat | 'html' | undefined;
  title?: string | undefined;
  metadata?: Record<string, unknown> | undefined;
  /** Tells the documents of one file apart. The id is then `path#record`. */
  record?: string | undefined;
}

/** Turns a file into Markdown, or into one or more documents. If it throws, that file fails and the others go on. */
export type FileReader = (file: {
  /** The file's id. */
  path: string;
  bytes: Uint8Array;
  /** Reports a guess or a loss as a `notice`. */
  onNotice(message: string): void;
  /** Reads the file as pg-rag would, so that a reader can take over only where that fails. */
  readBuiltIn(): Promise<ReadResult[]>;
}) => Promise<string | ReadResult | ReadResult[]> | string | ReadResult | ReadResult[];

/** Readers by extension, such as `png` or `tar.gz`, in any case. */
export type Readers = Record<string, FileReader>;

export const isReaders: Check = {
  accepts: (readers) =>
    isPlainObject(readers) &&
    Object.entries(readers).every(
      ([key, reader]) => /^\.?[^./\\*\s][^/\\*\s]*$/.test(key) && typeof reader === 'function',
    ),
  expected: 'an object of functions by extension, such as { png: readImage }',
};

/** The app's reader with the longest extension that the name ends in, or else ours. */
export function chooseReader(name: string, readers: Readers = {}): Reader | undefined {
  const builtIn = readerFor(name);
  const dotted = `.${basename(name).toLowerCase()}`;
  const [extension] = Object.keys(readers)
    .filter((key) => dotted.endsWith(`.${key.replace(/^\./, '').toLowerCase()}`))
    .sort((a, b) => b.length - a.length);
  if (extension === undefined) return builtIn;
  return async (reading) => {
    const { path, bytes, onNotice } = reading;
    const readBuiltIn = async (): Promise<ReadResult[]> => {
      if (!builtIn) throw unsupported();
      return [await builtIn(reading)].flat();
    };
    const what = `The reader for ${extension}`;
    let found: Awaited<ReturnType<FileReader>>;
    try {
      found = await readers[extension]!({ path, bytes, onNotice, readBuiltIn });
    } catch (cause) {
      throw cause instanceof RagError ? cause : unreadable(`${what} failed: ${Object(cause).message ?? cause}`, cause);
    }
    return toExtracted(typeof found === 'string' ? [{ text: found }] : [found].flat(), `${what} gave a result that`);
  };
}

async function toExtracted(results: ReadResult[], what: string): Promise<Extracted[]> {
  const all: Extracted[] = [];
  for (const result of results) {
    checkValue(what, result, { accepts: isPlainObject, expected: 'a string, { text } or an array of those objects' });
    checkOptions(`${what} is wrong`, result, {
      text: is.required(is.string),
      format: is.oneOf(...chunkFormats, 'html'),
      title: is.string,
      metadata: is.object,
      record: is.string,
    });
    const { format = result.text.includes('\f') ? 'paged' : 'markdown', ...rest } = result;
    const text = normalizeText(result.text);
    const read = format === 'html' ? (await import('./html.js')).readHtml(text) : { text, format, title: undefined };
    all.push({ ...rest, ...read, title: result.title ?? read.title });
  }
  if (new Set(all.map(({ record }) => record)).size < all.length)
    throw new RagError('INVALID_ARGUMENT', `${what} has several documents without a distinct record for each.`);
  return all;
}

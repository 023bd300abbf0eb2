import { readFile, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import type { ChunkFormat } from '../chunk/chunk.js';
import { RagError } from '../errors.js';
import type { Check } from '../support/check.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { cleanJson } from '../support/clean.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { checkBytes, limits } from '../support/limits.js';
import { chooseReader, isReaders, type Readers } from './custom-readers.js';
import type { Extracted } from './extracted.js';
import { tooLarge, unreadable, unsupported } from './problem.js';
import type { RecordFields } from './records.js';

/** A document from a file, ready for `upsert` or `sync`. */
export interface FileDocument {
  /** The file's path. For a record of CSV or JSON, `#` and the record's id follow. */
  id: string;
  title?: string;
  text: string;
  format: ChunkFormat;
  metadata: Record<string, unknown>;
}

/** A path, a web `File` as a form gives it, or a name with its bytes. */
type FileInput =
  string | { name: string; bytes: Uint8Array } | { name: string; size: number; arrayBuffer(): Promise<ArrayBuffer> };

/** Something to tell the user about one file. */
export interface FileProblem {
  path: string;
  /** `failed` and `skipped` files gave no document. A `notice` tells of a guess, such as a code page. */
  kind: 'failed' | 'skipped' | 'notice';
  message: string;
}

/** Options of `loadFile` and `loadDirectory`. */
export interface ReadOptions {
  /** The code page of files that are not Unicode, such as `windows-1251`. */
  encoding?: string;
  /** For CSV, TSV, JSON and JSON Lines. */
  fields?: RecordFields;
  /** Your own readers by extension, for OCR or another converter. They take the place of the built-in ones. */
  readers?: Readers;
  /** Added to each document's metadata. */
  metadata?: (path: string) => Record<string, unknown>;
  /** By default, each problem becomes a process warning. */
  onProblem?: (problem: FileProblem) => void;
}

export const readChecks: Record<keyof ReadOptions, Check> = {
  encoding: is.string,
  fields: is.object,
  readers: isReaders,
  metadata: is.function,
  onProblem: is.function,
};

export function checkFields(fields: RecordFields = {}): void {
  const names = is.arrayOf(is.string);
  checkOptions('fields', fields, { id: is.string, title: is.string, text: names, metadata: names, numbers: names });
}

export const warn = ({ path, message }: FileProblem): void =>
  process.emitWarning(`${JSON.stringify(path)}: ${message}`, 'PgRagWarning');

/**
 * Reads a file, by its path or from memory, into documents: one, or one a record. The extension decides the format.
 * The id is the file's name unless `id` is given.
 */
export async function loadFile(file: FileInput, options: ReadOptions & { id?: string } = {}): Promise<FileDocument[]> {
  const { name, bytes, arrayBuffer } = typeof file === 'string' ? { name: file } : Object(file);
  checkValue('loadFile: file', file, {
    accepts: () =>
      typeof name === 'string' && (name === file || bytes instanceof Uint8Array || typeof arrayBuffer === 'function'),
    expected: 'a path, a File, or { name, bytes } with a Uint8Array',
  });
  checkOptions('loadFile', options, { ...readChecks, id: is.string });
  checkFields(options.fields);
  try {
    return await readDocuments(file, options.id ?? basename(name).normalize('NFC'), options);
  } catch (error) {
    const { code, message, cause } = error as RagError;
    throw new RagError(code, `${JSON.stringify(name)}: ${message}`, { cause });
  }
}

/** Fails only with a RagError, whose message does not name the file. */
export async function readDocuments(
  file: FileInput,
  path: string,
  { encoding, fields = {}, readers, metadata, onProblem = warn }: ReadOptions,
): Promise<FileDocument[]> {
  const reader = chooseReader(typeof file === 'string' ? file : file.name, readers);
  const notices: string[] = [];
  const onNotice = (message: string): void => void notices.push(message);
  const onGuess = (guess: string): void =>
    onNotice(`It is not UTF-8, and was read as ${guess}. If that is wrong, name its encoding.`);
  const documents: FileDocument[] = [];
  try {
    const size = await sizeOf(file);
    if (!reader) throw unsupported();
    if (size > limits.documentBytes) throw tooLarge('The file', limits.documentBytes);
    const found = await reader({ bytes: await bytesOf(file), path, fields, onNotice, decoding: { encoding, onGuess } });
    const added = metadata?.(path);
    for (const extracted of Array.isArray(found) ? found : [found]) {
      await yieldIfBusy();
      documents.push(toDocument(path, extracted, added));
    }
  } catch (error) {
    throw fileError(error);
  }
  // A stored title does not make up for a missing body. But a record may be only a title, and empty source files are usual.
  const hasText = ({ id, text, title, format }: FileDocument) =>
    text.trim() || (title && (id !== path || format === 'code'));
  if (!documents.some(hasText)) onNotice('It has no text.');
  for (const message of notices) onProblem({ path, kind: 'notice', message });
  return documents;
}

async function bytesOf(file: FileInput): Promise<Buffer> {
  if (typeof file === 'string') return readFile(file);
  if ('arrayBuffer' in file) return Buffer.from(await file.arrayBuffer());
  return Buffer.from(file.bytes.buffer, file.bytes.byteOffset, file.bytes.length);
}

async function sizeOf(file: FileInput): Promise<number> {
  if (typeof file !== 'string') return 'arrayBuffer' in file ? file.size : file.bytes.length;
  const found = await stat(file);
  if (!found.isFile())
    throw unreadable(found.isDirectory() ? 'It is a folder. Use loadDirectory().' : 'It is no regular file.');
  return found.size;
}

export function fileError(cause: unknown): RagError {
  if (cause instanceof RagError) return cause;
  const { code, syscall } = cause as NodeJS.ErrnoException;
  if (code === 'ENOENT') return new RagError('NOT_FOUND', 'It does not exist.', { cause });
  if (code === 'ERR_MODULE_NOT_FOUND')
    return new RagError('DEPENDENCY_MISSING', "Its parser is not installed. See this error's cause.", { cause });
  return unreadable(syscall ? `The system would not read it (${code}).` : 'Its content could not be parsed.', cause);
}

// Checked here too, so that one file past a limit is that file's problem and does not stop the whole upsert.
function toDocument(
  path: string,
  { record, text, format, title, metadata }: Extracted,
  added: object | undefined,
): FileDocument {
  const id = record === undefined ? path : `${path}#${record}`;
  const merged = cleanJson({ ...metadata, ...added }, 'Its metadata', limits.metadataBytes) as Record<string, unknown>;
  checkBytes('Its id', id, limits.idBytes);
  checkBytes('Its title', title ?? '', limits.titleBytes);
  checkBytes('Its text', text, limits.documentBytes);
  checkBytes('Its metadata', JSON.stringify(merged), limits.metadataBytes);
  return { id, ...(title && { title }), text, format, metadata: merged };
}

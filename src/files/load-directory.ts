import { realpath, stat } from 'node:fs/promises';
import { RagError } from '../errors.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { checkEncoding } from './decode.js';
import {
  checkFields,
  type FileDocument,
  type FileProblem,
  fileError,
  type ReadOptions,
  readChecks,
  readDocuments,
  warn,
} from './load-file.js';
import type { Entry } from './walk.js';

/** Options of `loadDirectory`. */
export interface DirectoryOptions extends ReadOptions {
  /** Globs of the files to read. One without a slash matches at any depth. */
  include?: string[];
  /** Globs of the files and folders to leave out. */
  exclude?: string[];
  /** Put before each id, with a slash. `sync` then deletes only ids that have it. */
  prefix?: string;
  /** Called before each file is read. */
  onProgress?: (progress: { done: number; total: number }) => void;
}

/** The documents of a folder, read as they are iterated. */
export interface DirectorySource extends AsyncIterable<FileDocument> {
  /** What the latest pass has met so far. */
  readonly problems: FileProblem[];
  /** Tells `sync` to keep a document that was not given: its file is still there, or it is not of this folder. */
  retains(id: string): boolean;
}

/** Reads a folder for `upsert` or `sync`. A file that cannot be read is reported, and the rest go on. */
export function loadDirectory(folder: string, options: DirectoryOptions = {}): DirectorySource {
  const globs = is.arrayOf({ accepts: (glob) => typeof glob === 'string' && glob !== '', expected: 'a glob' });
  checkValue('loadDirectory: folder', folder, is.string);
  checkOptions('loadDirectory', options, {
    ...readChecks,
    include: globs,
    exclude: globs,
    prefix: is.string,
    onProgress: is.function,
  });
  checkFields(options.fields);
  const prefix = options.prefix ? options.prefix.replace(/\/*$/, '/') : '';
  const problems: FileProblem[] = [];
  const unread = new Set<string>();
  const onProblem = (problem: FileProblem): void => {
    problems.push(problem);
    (options.onProblem ?? warn)(problem);
  };

  async function read(entry: Entry, path: string, isRepeat: boolean): Promise<FileDocument[] | undefined> {
    if (entry.kind === 'left out') return undefined;
    if (entry.kind === 'link')
      return void onProblem({ path, kind: 'skipped', message: 'It is a symbolic link, and those are not followed.' });
    try {
      if (entry.kind === 'unreadable') throw entry.error;
      if (isRepeat)
        throw new RagError('FILE_UNREADABLE', 'Another file has the same name, with its accents encoded differently.');
      return await readDocuments(entry.location, path, { ...options, onProblem });
    } catch (cause) {
      const { code, message } = fileError(cause);
      return void onProblem({ path, kind: code === 'FILE_UNSUPPORTED' ? 'skipped' : 'failed', message });
    }
  }

  return {
    problems,
    retains(id) {
      // The id's own path, each folder above it, and the file before a record's #.
      const ends = [id.length, ...Array.from(id.matchAll(/[/#]/g), ({ index }) => index)];
      return !id.startsWith(prefix) || ends.some((end) => unread.has(id.slice(0, end)));
    },
    async *[Symbol.asyncIterator]() {
      problems.length = 0;
      unread.clear();
      if (options.encoding) await checkEncoding(options.encoding);
      const entries = await listFolder(folder, options);
      const seen = new Set<string>();
      for (const [done, entry] of entries.entries()) {
        options.onProgress?.({ done, total: entries.length });
        const path = prefix + entry.path;
        const documents = await read(entry, path, seen.has(path));
        seen.add(path);
        if (documents) yield* documents;
        else unread.add(path);
      }
    },
  };
}

async function listFolder(folder: string, { include, exclude = [] }: DirectoryOptions): Promise<Entry[]> {
  const { walk } = await import('./walk.js');
  const entries: Entry[] = [];
  try {
    if (!(await stat(folder)).isDirectory()) throw new RagError('INVALID_ARGUMENT', 'It is no folder. Use loadFile().');
    for await (const entry of walk(await realpath(folder), include, exclude)) entries.push(entry);
  } catch (error) {
    const { code, message, cause } = fileError(error);
    throw new RagError(code, `The folder ${JSON.stringify(folder)}: ${message}`, { cause });
  }
  return entries;
}

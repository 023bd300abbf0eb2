import { readdir, readFile, stat } from 'node:fs/promises';
import { join, relative, sep } from 'node:path';
import { type DocumentInput, RagError } from '../index.js';
import { type Command, UsageError } from './command.js';
import { namespaceFlags, withCollection } from './connect.js';
import { counted, print, printJson, showProgress } from './output.js';

export const ingest: Command = {
  usage: 'ingest <paths...>',
  summary: 'Chunk, embed and store text and Markdown files',
  flags: {
    language: { value: 'name', help: 'for a new collection: a Postgres text-search configuration (default: english)' },
    'max-tokens': { value: 'n', help: 'for a new collection: the size of chunks (default: 512)' },
    'overlap-tokens': { value: 'n', help: 'for a new collection: their overlap (default: 50)' },
    ...namespaceFlags,
  },
  async run(args) {
    if (args.words.length === 0) throw new UsageError('Give at least one file or folder.');
    const files = (await Promise.all(args.words.map(findFiles))).flat();
    const result = await withCollection(args, { creates: true }, (docs) =>
      docs.upsert(readDocuments(files), {
        signal: args.signal,
        onProgress({ added, updated, unchanged }) {
          const done = added + updated + unchanged;
          showProgress(done / files.length, `${done} of ${counted(files.length, 'file')}`);
        },
      }),
    );
    if (args.has('json')) return void printJson(result);
    print(
      `${result.added} added, ${result.updated} updated, ${result.unchanged} unchanged; ${counted(result.embedded, 'chunk')} embedded.`,
    );
  },
};

async function findFiles(path: string): Promise<string[]> {
  const found = await stat(path).catch((cause: unknown) => {
    throw new RagError('NOT_FOUND', `There is no file or folder ${path}.`, { cause });
  });
  if (!found.isDirectory()) return [path];
  const names = await readdir(path, { recursive: true });
  return names.filter((name) => /\.(md|txt)$/i.test(name)).map((name) => join(path, name));
}

async function* readDocuments(files: string[]): AsyncGenerator<DocumentInput> {
  for (const file of files) {
    const id = relative('.', file).replaceAll(sep, '/');
    yield { id, text: await readFile(file, 'utf8'), format: /\.md$/i.test(file) ? 'markdown' : 'text' };
  }
}

import type { Command } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { columns, megabytes, note, print, printJson } from './output.js';

export const collections: Command = {
  usage: 'collections',
  summary: 'List the collections, with their counts and sizes',
  flags: databaseFlags,
  async run(args) {
    args.expectNoWords();
    const all = await withRag(args, {}, async (rag) =>
      Promise.all((await rag.collections()).map(async (info) => ({ ...info, ...(await rag.stats(info.name)) }))),
    );
    if (args.has('json')) return void printJson(all);
    if (all.length === 0) return void note('There is no collection yet.');
    const rows = all.map((one) => [
      one.name,
      ...[one.namespaces, one.documents, one.chunks].map((count) => count.toLocaleString('en')),
      ...[one.textBytes, one.vectorBytes, one.indexBytes].map(megabytes),
      one.embedders
        .map(({ id, dimensions, state }) => `${id} (${dimensions}${state === 'ready' ? '' : ', filling'})`)
        .join(', ') || 'none',
    ]);
    print(columns([['Name', 'Namespaces', 'Documents', 'Chunks', 'Text', 'Vectors', 'Index', 'Embedder'], ...rows]));
  },
};

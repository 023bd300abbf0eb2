import type { CollectionStats } from '../index.js';
import type { Command } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { columns, counted, megabytes, note, print, printJson } from './output.js';

function describeLag({ queued, failed, lagMs, isBackfilling }: NonNullable<CollectionStats['following']>): string {
  const parts = [
    isBackfilling && 'backfilling',
    queued > 0 && `${Math.ceil(lagMs / 1000).toLocaleString('en')} s, ${counted(queued, 'change')} queued`,
    failed > 0 && `${counted(failed, 'row')} failed`,
  ];
  return parts.filter(Boolean).join(', ') || 'none';
}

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
    const isAnyFollowing = all.some((one) => one.following);
    const rows = all.map((one) => [
      one.name,
      ...[one.namespaces, one.documents, one.chunks].map((count) => count.toLocaleString('en')),
      ...[one.textBytes, one.vectorBytes, one.indexBytes].map(megabytes),
      one.embedders
        .map(({ id, dimensions, state }) => `${id} (${dimensions}${state === 'ready' ? '' : ', filling'})`)
        .join(', ') || 'none',
      ...(isAnyFollowing ? [one.following?.table ?? '', one.following ? describeLag(one.following) : ''] : []),
    ]);
    const header = ['Name', 'Namespaces', 'Documents', 'Chunks', 'Text', 'Vectors', 'Index', 'Embedder'];
    print(columns([[...header, ...(isAnyFollowing ? ['Follows', 'Lag'] : [])], ...rows]));
  },
};

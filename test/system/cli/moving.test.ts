import { expect, test } from 'vitest';
import { cli, folderWith } from '../../support/commands.js';
import { emptyDatabase, noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();

test.skipIf(noServer)('the commands export, import, list and delete', async () => {
  const docs = context.collection();
  await docs.upsert([...'abcd'].map((id) => ({ id, text: `word\u2028${id}`, metadata: { id } })));
  const [cwd, other] = [folderWith(), await emptyDatabase()];
  await other.rag.migrate();
  await cli(['export', 'dump.jsonl', '--collection', docs.name, '--database-url', context.url], { cwd });
  const run = async (...args: string[]) => (await cli([...args, '--database-url', other.url], { cwd })).stdout;
  expect(await run('import', 'dump.jsonl', '--collection', 'default')).toMatch(/^Imported 4 documents/);
  expect(JSON.parse(await run('collections', '--json'))).toMatchObject([
    { name: 'default', documents: 4, chunks: 4, textBytes: 32, vectors: 4 },
  ]);
  expect([
    await run('delete'),
    await run('delete', 'a'),
    await run('delete', '--filter', '{"id":"b"}'),
    await run('delete', '--all'),
  ]).toEqual(['', 'Deleted 1 document.\n', 'Deleted 1 document.\n', 'Deleted 2 documents.\n']);
  await run('delete', '--drop', '--collection', 'default');
  expect(await other.rag.collections()).toEqual([]);
});

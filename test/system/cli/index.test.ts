import { expect, test } from 'vitest';
import { cli } from '../../support/commands.js';
import { corpus } from '../../support/corpus.js';
import { givenVectors, noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();

test.skipIf(noServer)('the command builds and reports', async () => {
  const run = (...args: string[]) => cli(['index', ...args, '--collection', docs.name, '--database-url', context.url]);
  const docs = context.collection({ embedder: givenVectors(64) });
  await docs.upsert(corpus(64).documents(0, 1100));
  expect((await run('--m', '8')).stdout).toMatch(/hnsw index \(built\): 1,100 chunks.*m 8.*Recall 0\.9|Recall 1/s);
  expect(JSON.parse((await run('status', '--json')).stdout)).toMatchObject({ type: 'hnsw', m: 8, valid: true });
});

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { cli, root } from '../../support/commands.js';
import { failure, ids, noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();

const many = (count: number) =>
  Array.from({ length: count }, (_, at) => ({ id: `d${at}`, text: `document number${at}` }));
const byVector = async (docs, text: string) => ids(await docs.search(text, { mode: 'vector', limit: 1 }))[0];

test.skipIf(noServer)('the commands change the model and embed what waits', async () => {
  const docs = context.collection({ embedder: hashEmbedder({ dimensions: 32 }) });
  await docs.upsert(many(2));
  const where = ['--collection', docs.name, '--database-url', context.url];
  expect((await cli(['reembed', '--to', 'hash', '--dimensions', '64', ...where])).stdout).toMatch(/^2 chunks embedded/);
  const worker = spawn(process.execPath, [
    join(root, 'dist/cli/main.js'),
    'embed',
    '--watch',
    '--interval',
    '0.1',
    ...where,
  ]);
  await docs.upsert({ id: 'later', text: 'giraffe' }, { embed: 'later' });
  const fresh = context.rag.collection(docs.name, { embedder: hashEmbedder({ dimensions: 64 }) });
  await vi
    .waitFor(
      async () =>
        expect([await byVector(docs, 'giraffe'), await byVector(fresh, 'giraffe')]).toEqual(['later', 'later']),
      30_000,
    )
    .finally(() => worker.kill());
  expect(await once(worker, 'exit')).toEqual([0, null]);
  expect((await cli(['reembed', '--drop', 'hash:v1', '--dimensions', '32', ...where])).code).toBe(0);
  await failure(docs.count(), 'EMBEDDER_MISMATCH');
});

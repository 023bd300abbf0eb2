import { expect, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { cli } from '../../support/commands.js';
import { noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();

test.skipIf(noServer)('the exit code suits a cron job', async () => {
  // An older pgvector would be a finding of its own.
  await context.query("update pg_extension set extversion = '0.8.6' where extname = 'vector'");
  const run = async (...args: string[]) => (await cli(['doctor', '--database-url', context.url, ...args])).code;
  await context.collection({ embedder: hashEmbedder() }).upsert({ id: 'a', text: 'word' }, { embed: 'later' });
  expect([await run(), await run('--strict')]).toEqual([0, 1]);
  await context.query('delete from rag.terms');
  expect([await run(), await run('--repair')]).toEqual([1, 0]);
});

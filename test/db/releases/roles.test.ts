// A role that got its grants before an upgrade needs no new ones.
import { expect, test } from 'vitest';
import { createRag } from '../../../src/index.js';
import { emptyDatabase, ids, noServer } from '../../support/rag.js';
import { embedder, expectFound, expectHealthy, loadDump, releases } from '../../support/release.js';
import { appRole } from '../../support/roles.js';

test.skipIf(noServer).each(releases)('a role of $name reads and writes under row security', async (release) => {
  const { recorded } = release;
  const database = await emptyDatabase();
  await loadDump(database, release);
  const pool = await appRole(database.url);
  await database.rag.migrate();
  const app = createRag({ db: pool });
  expect(await app.migrate()).toMatchObject({ applied: 0 });
  const tables = [
    'documents',
    'chunks',
    'embeddings',
    'terms',
    'query_log',
    'claims',
    'sketches',
    'changes',
    'removals',
    'queue',
  ];
  for (const table of tables) expect((await pool.query(`select from rag.${table}`)).rowCount, table).toBe(0);
  await expectFound(app, recorded.scopes);

  const acme = app.collection('handbook', { embedder: embedder(64), queryLog: true }).namespace('acme');
  const anvils = { id: 'anvils', text: 'Anvils ship by rail.' };
  const changed = { id: 'refunds', text: 'Acme pays in vouchers.' };
  expect(await acme.upsert([anvils, changed])).toMatchObject({ added: 1, updated: 1, embedded: 2 });
  expect(ids(await acme.search('vouchers', { mode: 'keyword' }))).toEqual(['refunds']);
  expect(await acme.search('cheque', { mode: 'keyword' })).toEqual([]);
  await expect.poll(() => acme.queryLog.list()).toHaveLength(3);
  expect(await acme.sync([anvils, changed])).toMatchObject({ unchanged: 2, deleted: 1 });
  expect(await acme.delete({ ids: ['refunds'] })).toBe(1);
  expect(ids(await acme.search('anvils'))).toEqual(['anvils']);
  expect(await acme.clear()).toBe(1);

  expect(await database.rag.stats('handbook')).toMatchObject({ documents: recorded.stats.handbook.documents - 2 });
  await expectHealthy(database);
});

// Several versions of the library on one database, and what a migration may lock.
import { describe, expect, test, vi } from 'vitest';
import { migrations } from '../../../src/db/migrations.generated.js';
import { createRag, migrationSql } from '../../../src/index.js';
import { runOnce } from '../../support/databases.js';
import { emptyDatabase, failure, noServer } from '../../support/rag.js';

const released = 3;
const future = (at: number, kind: string) =>
  `with recorded as (insert into rag.migrations (hash, created_at) values ('future', ${99999999999990 + at}))
   insert into rag.options values ('migration ${99999999999990 + at}', '${kind}')`;

test('a version keeps serving on a newer compatible schema, and stops at a breaking one', async () => {
  const { db, rag, query } = await emptyDatabase();
  await rag.migrate();
  const running = rag.collection('docs');
  await running.upsert({ id: 'a', text: 'word' });
  await query('alter table rag.documents add column added text');
  await query(future(1, 'compatible'));

  const started = createRag({ db });
  expect(await started.migrate()).toEqual({ applied: 0 });
  await started.collection('docs').upsert({ id: 'b', text: 'word' });
  expect(await running.search('word')).toHaveLength(2);
  expect((await started.doctor()).ok).toBe(true);

  await query('update rag.collections set revision = gen_random_uuid()');
  await query(future(2, 'breaking'));
  await query(future(3, 'compatible'));
  await failure(running.search('word'), 'SCHEMA_TOO_NEW');
  await failure(running.upsert({ id: 'c', text: 'word' }), 'SCHEMA_TOO_NEW');
  await failure(createRag({ db }).migrate(), 'SCHEMA_TOO_NEW');
});

test('every later migration is marked', async () => {
  const { rag, query } = await emptyDatabase();
  await rag.migrate();
  const marks = await query("select name from rag.options where value in ('compatible', 'breaking') order by name");
  expect(marks).toEqual(migrations.slice(released).map(({ createdAt }) => ({ name: `migration ${createdAt}` })));
});

describe.skipIf(noServer)('on the schema of the first release', () => {
  async function firstRelease() {
    const database = await emptyDatabase();
    const blocks = migrationSql().split('\n\nDO $migration$');
    await runOnce(database.url, `${blocks.slice(0, 1 + released).join('\n\nDO $migration$')}\nCOMMIT;`);
    return database;
  }

  test('no later migration reads or rewrites a table that grows with the data', async () => {
    const { transaction, url } = await firstRelease();
    // On another connection, so that this transaction's counts start at zero.
    await runOnce(
      url,
      `insert into rag.documents values (1, 'n', 'd', 0, '{}', gen_random_uuid(), now(), 'text', null, '')`,
    );
    const work = `
      select relname, pg_relation_filenode(relid) as file, seq_scan + coalesce(idx_scan, 0) as scans
      from pg_stat_xact_user_tables where relname in ('documents', 'chunks', 'embeddings', 'terms', 'query_log', 'claims')
      order by 1`;
    await transaction(async (tx) => {
      const before = (await tx.query(work)).rows;
      expect(before).toHaveLength(6);
      expect(await createRag({ db: tx }).migrate()).toEqual({ applied: migrations.length - released });
      expect((await tx.query(work)).rows).toEqual(before);
    });
  });

  test('a migration that waits for a long transaction lets readers through', async () => {
    const { rag, query, transaction } = await firstRelease();
    let migrating: Promise<unknown>;
    await transaction(async (tx) => {
      await tx.query('select from rag.documents');
      migrating = rag.migrate();
      await vi.waitUntil(
        async () =>
          (await query("select from pg_locks where not granted and relation = 'rag.documents'::regclass")).length,
        { timeout: 30_000, interval: 5 },
      );
      expect(await query('select from rag.collections, rag.documents')).toEqual([]);
    });
    expect(await migrating!).toEqual({ applied: migrations.length - released });
  });
});

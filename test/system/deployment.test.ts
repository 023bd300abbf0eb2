import { spawn } from 'node:child_process';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sql } from 'drizzle-orm';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createRag, hashEmbedder } from '../../src/index.js';
import { findBinaries, freePort, serverFolder, serverUser, startCluster } from '../support/cluster.js';
import { runOnce } from '../support/databases.js';
import { emptyDatabase, failure, ids, noServer, quietPool } from '../support/rag.js';

const embedder = hashEmbedder({ dimensions: 64 });
const many = Array.from({ length: 1200 }, (_, at) => ({ id: `d${at}`, text: `document number${at}` }));
const pgbouncer = ['/usr/sbin/pgbouncer', '/opt/homebrew/bin/pgbouncer', '/usr/bin/pgbouncer'].find(existsSync);

async function startPgBouncer(serverUrl: string, settings = '') {
  const [folder, port, server] = [serverFolder(), await freePort(), new URL(serverUrl)];
  const password = server.password ? `password=${server.password}` : '';
  writeFileSync(
    join(folder, 'pgbouncer.ini'),
    `[databases]\napp = host=${server.hostname} port=${server.port || 5432} dbname=${server.pathname.slice(1)} user=${server.username} ${password}
[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n${settings}\n`,
  );
  const child = spawn(pgbouncer!, [join(folder, 'pgbouncer.ini')], { ...serverUser(), stdio: 'ignore' });
  onTestFinished(() => {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true });
  });
  const url = `postgres://app@127.0.0.1:${port}/app`;
  await vi.waitFor(() => runOnce(url, 'select 1'), 10_000);
  return url;
}

test.skipIf(noServer || !pgbouncer)(
  'a pooler that deals two backends in rotation is not taken for a session',
  async () => {
    const direct = await emptyDatabase();
    await direct.rag.migrate();
    await direct.rag.collection('docs', { embedder }).upsert(many);
    const db = quietPool(await startPgBouncer(direct.url, 'server_round_robin = 1'));
    onTestFinished(() => db.end());
    await Promise.all([1, 2].map(() => db.query('select pg_sleep(0.2)')));
    const docs = createRag({ db }).collection('docs', { embedder });
    await failure(docs.index.ensure(), 'SESSION_REQUIRED');
  },
);

test.skipIf(noServer || !pgbouncer)(
  'through PgBouncer in transaction mode, all works and no setting or lock stays behind',
  async () => {
    const direct = await emptyDatabase();
    const db = quietPool(await startPgBouncer(direct.url));
    onTestFinished(() => db.end());
    const rag = createRag({ db });
    await Promise.all([rag.migrate(), rag.migrate()]);
    await rag.setRowSecurity(true);
    const docs = rag.collection('docs', { embedder });
    await docs.upsert(many, { embed: 'later' });
    await docs.embedPending();

    await failure(docs.index.ensure(), 'SESSION_REQUIRED', /directDb/);
    await createRag({ db, directDb: direct.db }).collection('docs', { embedder }).index.ensure();
    expect(await docs.index.ensure()).toMatchObject({ action: 'unchanged' });
    await failure(docs.reembed({ to: hashEmbedder({ dimensions: 8 }) }), 'SESSION_REQUIRED');
    expect((await rag.collections())[0].embedders).toHaveLength(1);

    const client = async (at: number) => {
      await docs.namespace(`tenant${at}`).upsert(many.slice(0, at + 1));
      const { vector, hits } = await docs.explain(`number${at}`, { efSearch: 50 + at, alpha: 0.2 });
      expect([vector!.plan, hits[0].documentId, await docs.namespace(`tenant${at}`).count()]).toEqual([
        'index',
        `d${at}`,
        at + 1,
      ]);
    };
    await Promise.all(Array.from({ length: 10 }, (_, at) => client(at)));
    await failure(docs.search('a', { where: sql`pg_sleep(20) is not null`, timeoutMs: 300 }), 'TIMEOUT');
    expect(
      await direct.query(
        "select 1 from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'",
      ),
    ).toEqual([]);

    // The sleep holds each server connection, so that both are looked at.
    const leftBehind = `select pg_sleep(0.2), pg_backend_pid() as pid, coalesce(current_setting('rag.namespace', true), '') as namespace,
    array(select name from pg_settings where source = 'session' and name not in ('application_name', 'client_encoding', 'DateStyle', 'TimeZone', 'standard_conforming_strings')
      union all select locktype from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as left`;
    const servers = (await Promise.all([db.query(leftBehind), db.query(leftBehind)])).map(({ rows }) => rows[0]);
    expect(servers).toMatchObject(Array(2).fill({ namespace: '', left: [] }));
    expect(servers[0].pid).not.toBe(servers[1].pid);
  },
);

test.skipIf(noServer || !pgbouncer)('through PgBouncer, several workers follow a table', async () => {
  const db = quietPool(await startPgBouncer((await emptyDatabase()).url));
  onTestFinished(() => db.end());
  const rag = createRag({ db });
  await rag.migrate();
  await db.query("create table posts as select n as id, 'common word' || n as body from generate_series(1, 200) n");
  await db.query('alter table posts add primary key (id)');
  const docs = rag.collection('posts', { embedder });
  await docs.follow({ table: 'posts', id: 'id', text: 'body', where: 'id <= 150', backfill: 'later' });
  const passes = await Promise.all([1, 2, 3].map(() => docs.catchUp()));
  expect(passes.reduce((sum, { added }) => sum + added, 0)).toBe(150);
  await db.query('delete from posts where id > 2');
  expect(ids(await docs.search('common')).sort()).toEqual(['1', '2']);
  expect(await docs.catchUp()).toMatchObject({ deleted: 148, remaining: 0 });
  expect(await docs.unfollow()).toBe(true);
});

describe.skipIf(noServer || !findBinaries())('on a hot standby', () => {
  test('every kind of search works, and a write says where to go', async () => {
    const primary = await startCluster({ fsync: 'off' });
    onTestFinished(primary.stop);
    const writer = createRag({ db: primary.url });
    await writer.migrate();
    await writer.collection('docs', { embedder }).upsert(many);
    await writer.collection('docs', { embedder }).index.ensure();
    await writer.close();
    const standby = await startCluster({}, primary.url);
    onTestFinished(standby.stop);
    expect(await runOnce(standby.url, 'select pg_is_in_recovery() as follows')).toEqual([{ follows: true }]);

    const reader = createRag({ db: standby.url });
    onTestFinished(() => reader.close());
    const docs = reader.collection('docs', { embedder });
    for (const mode of ['hybrid', 'vector', 'keyword'] as const) {
      expect(ids(await docs.search('document number77', { mode, neighbors: 1, diversity: 0.1 }))[0]).toBe('d77');
    }
    expect([
      (await docs.explain('number7')).vector!.plan,
      (await docs.similar('d1')).length,
      (await docs.context('number7', { compress: true })).passages.length > 0,
    ]).toEqual(['index', 10, true]);
    expect((await reader.doctor()).ok).toBe(true);
    await failure(docs.upsert({ id: 'a', text: 'a' }), 'PERMISSION_DENIED', /primary/);
  });
});

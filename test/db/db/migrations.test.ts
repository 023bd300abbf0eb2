import { join } from 'node:path';
import { readMigrationFiles } from 'drizzle-orm/migrator';
import { describe, expect, onTestFinished, test } from 'vitest';
import { migrations } from '../../../src/db/migrations.generated.js';
import { createRag, migrationSql } from '../../../src/index.js';
import { root } from '../../support/commands.js';
import { runOnce } from '../../support/databases.js';
import { useLibrary } from '../../support/migrating.js';
import { emptyDatabase, failure, noServer, quietPool, serverUrl } from '../../support/rag.js';

test('the compiled migrations equal the folder', () => {
  const files = readMigrationFiles({ migrationsFolder: join(root, 'migrations') });
  expect(migrations).toEqual(
    files.map(({ folderMillis, hash, sql }) => ({
      createdAt: folderMillis,
      hash,
      statements: sql.map((text) => text.trim()),
    })),
  );
});

test('the errors for a database that is behind or ahead say what to do', async () => {
  const { db, rag, query } = await emptyDatabase();
  await failure(rag.collection('a').search('a'), 'NOT_MIGRATED', /rag\.migrate\(\)/);
  expect([await rag.migrate(), await rag.migrate()]).toEqual([{ applied: migrations.length }, { applied: 0 }]);
  expect(await rag.collection('a').count()).toBe(0);
  await query("insert into rag.migrations (hash, created_at) values ('future', 99999999999999)");
  await failure(rag.migrate(), 'SCHEMA_TOO_NEW', /Upgrade the pg-rag package/);
  await failure(createRag({ db }).collection('a').count(), 'SCHEMA_TOO_NEW');
});

test('a pgvector that is too old is named', async () => {
  const { db, rag, query } = await emptyDatabase();
  const claimVersion = (version: string) =>
    query("update pg_extension set extversion = $1 where extname = 'vector'", [version]);
  await query('create extension vector');
  await claimVersion('0.7.4');
  await failure(rag.migrate(), 'PGVECTOR_TOO_OLD', /0\.7\.4.*ALTER EXTENSION/);
  await claimVersion('0.10.0');
  await rag.migrate();
  await claimVersion('0.7.4');
  await failure(createRag({ db }).collections(), 'PGVECTOR_TOO_OLD');
});

test("pgvector outside search_path works, and the session's path is unchanged", async () => {
  const { rag, query } = await emptyDatabase();
  await query('create schema extensions');
  await query('create extension vector schema extensions');
  const path = await query('show search_path');
  await rag.migrate();
  const docs = await useLibrary(rag);
  await docs.index.ensure();
  expect((await docs.explain('number7')).vector).toMatchObject({
    plan: 'index',
    indexes: [expect.stringMatching(/^embeddings_\d/)],
  });
  expect(await query('show search_path')).toEqual(path);
});

describe.skipIf(noServer)('on a server', () => {
  test('the printed SQL finishes a database that is partly migrated', async () => {
    const database = await emptyDatabase();
    await runOnce(
      database.url,
      `${migrationSql().split('\n\nDO $migration$').slice(0, 2).join('\n\nDO $migration$')}\nCOMMIT;`,
    );
    await failure(database.rag.collections(), 'NOT_MIGRATED');
    await runOnce(database.url, migrationSql());
    expect(await database.rag.collections()).toEqual([]);
  });

  test("an owner without the use of pgvector's schema is told so", async () => {
    const role = `owner_${process.pid}`;
    await runOnce(serverUrl!, `create role ${role} login password 'x'`);
    onTestFinished(async () => void (await runOnce(serverUrl!, `drop role ${role}`)));
    const url = new URL((await emptyDatabase()).url);
    await runOnce(
      url.href,
      `create schema hidden; create extension vector schema hidden; grant create on database ${url.pathname.slice(1)} to ${role}`,
    );
    const rag = createRag({ db: Object.assign(url, { username: role, password: 'x' }).href });
    await failure(rag.migrate(), 'PERMISSION_DENIED', /USAGE on pgvector's schema, hidden/).finally(() => rag.close());
  });

  test.each(['migrate()', 'the script'])(
    'the owner of a ready-made schema rag needs no CREATE on the database for %s',
    async (route) => {
      const role = `schema_owner_${process.pid}`;
      await runOnce(serverUrl!, `create role ${role} login password 'x'`);
      onTestFinished(async () => void (await runOnce(serverUrl!, `drop role ${role}`)));
      const { url } = await emptyDatabase();
      await runOnce(url, `create extension vector; create schema rag authorization ${role}`);
      const ownerUrl = Object.assign(new URL(url), { username: role, password: 'x' }).href;
      await expect(runOnce(ownerUrl, 'create schema if not exists rag')).rejects.toMatchObject({ code: '42501' });
      const rag = createRag({ db: ownerUrl });
      onTestFinished(() => rag.close());
      if (route === 'the script') await runOnce(ownerUrl, migrationSql());
      expect(await rag.migrate()).toEqual({ applied: route === 'the script' ? 0 : migrations.length });
      await (await useLibrary(rag)).index.ensure();
    },
  );

  test('a role that may only read and write rows can migrate a current database, upsert and search', async () => {
    const role = `rows_only_${process.pid}`;
    await runOnce(serverUrl!, `create role ${role} login password 'x'`);
    onTestFinished(async () => void (await runOnce(serverUrl!, `drop role ${role}`)));
    const { url, rag } = await emptyDatabase();
    const db = quietPool(Object.assign(new URL(url), { username: role, password: 'x' }).href);
    onTestFinished(() => db.end());
    await rag.migrate();
    await failure(createRag({ db }).collections(), 'PERMISSION_DENIED', /grants/);
    await runOnce(
      url,
      `grant usage on schema rag to ${role}; grant select, insert, update, delete on all tables in schema rag to ${role}`,
    );
    const limited = createRag({ db });
    expect(await limited.migrate()).toEqual({ applied: 0 });
    expect(await (await useLibrary(limited)).clear()).toBe(250);
  });
});

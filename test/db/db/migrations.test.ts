import { cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { readMigrationFiles } from 'drizzle-orm/migrator';
import { describe, expect, onTestFinished, test } from 'vitest';
import { migrations } from '../../../src/db/migrations.generated.js';
import { createRag, hashEmbedder, migrationSql } from '../../../src/index.js';
import { cli, drizzleKit, folderWith, root } from '../../support/commands.js';
import { runOnce } from '../../support/databases.js';
import { emptyDatabase, failure, ids, noServer, quietPool, serverUrl } from '../../support/rag.js';

const describeSchema = ({ query }) =>
  query(`
    select attrelid::regclass || '.' || attname || ' ' || format_type(atttypid, atttypmod) || attnotnull || attstorage::text as line
    from pg_attribute join pg_class c on c.oid = attrelid where relnamespace = 'rag'::regnamespace and attnum > 0
    union all select relname || coalesce(reloptions::text, '') || relreplident::text from pg_class where relnamespace = 'rag'::regnamespace
    union all select indexdef from pg_indexes where schemaname = 'rag'
    union all select pg_get_constraintdef(oid) from pg_constraint where connamespace = 'rag'::regnamespace
    union all select hash || created_at from rag.migrations order by 1`);

/** An app with pg-rag in its node_modules. */
function appFolder(files = {}) {
  const folder = folderWith({ 'node_modules/pg-rag/package.json': '{"type":"module"}', ...files });
  for (const part of ['migrations', 'drizzle.config.ts'])
    cpSync(join(root, part), join(folder, 'node_modules/pg-rag', part), { recursive: true });
  for (const name of ['drizzle-orm', 'drizzle-kit', 'pg'])
    symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name));
  return folder;
}

const kitMigrate = (url: string, cwd = appFolder()) =>
  drizzleKit(['migrate', '--config', 'node_modules/pg-rag/drizzle.config.ts'], { cwd, env: { DATABASE_URL: url } });

async function useLibrary(rag) {
  const docs = rag.collection('docs', { embedder: hashEmbedder({ dimensions: 32 }) });
  await docs.upsert(Array.from({ length: 1100 }, (_, at) => ({ id: `d${at}`, text: `word number${at}` })));
  expect(ids(await docs.search('number7'))[0]).toBe('d7');
  return docs;
}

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

test('drizzle-kit generate finds no change in the schema', async () => {
  const cwd = appFolder();
  cpSync(join(root, 'src/store/schema.ts'), join(cwd, 'node_modules/pg-rag/src/store/schema.ts'));
  expect((await drizzleKit(['generate', '--config', 'node_modules/pg-rag/drizzle.config.ts'], { cwd })).stdout).toMatch(
    /No schema changes/,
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

test('the command does not migrate the embedded database in place of a server that only .env names', async () => {
  const cwd = folderWith({ '.env': 'DATABASE_URL=postgres://unused' });
  expect(await cli(['migrate'], { cwd })).toMatchObject({ code: 2, stderr: expect.stringContaining('is in .env') });
  expect(readdirSync(cwd)).toEqual(['.env']);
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

test('a server without pgvector is named', async () => {
  const db = new (await import('@electric-sql/pglite')).PGlite();
  await failure(createRag({ db }).migrate(), 'PGVECTOR_MISSING', /Install pgvector/).finally(() => db.close());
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
  test('eight processes migrate at once, and each migration runs once', async () => {
    const { url, query } = await emptyDatabase();
    const runs = await Promise.all(
      Array.from({ length: 8 }, () => cli(['migrate', '--json'], { env: { DATABASE_URL: url } })),
    );
    expect(runs.map(({ code, stderr }) => [code, stderr])).toEqual(Array(8).fill([0, '']));
    expect(runs.reduce((sum, { stdout }) => sum + JSON.parse(stdout).applied, 0)).toBe(migrations.length);
    expect(await query('select 1 from rag.migrations')).toHaveLength(migrations.length);
  });

  test('the three routes give the same schema, and can be mixed', async () => {
    const routes = [
      ({ rag }) => rag.migrate(),
      ({ url }) => kitMigrate(url),
      async ({ url }) => runOnce(url, (await cli(['migrate', '--sql'])).stdout),
    ];
    const schemas = [];
    for (const first of routes) {
      const database = await emptyDatabase();
      await first(database);
      schemas.push(await describeSchema(database));
      for (const other of routes) expect(await other(database)).not.toMatchObject({ code: 1 });
      schemas.push(await describeSchema(database));
      expect(await database.query("select 1 from pg_namespace where nspname = 'drizzle'")).toEqual([]);
    }
    for (const schema of schemas) expect(schema).toEqual(schemas[0]);
  });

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

  test('SQL generated from pg-rag/schema applies with no edit, and a second run finds no change', async () => {
    const { url } = await emptyDatabase();
    const cwd = appFolder({ 'schema.ts': readFileSync(join(root, 'src/store/schema.ts')) });
    const generate = () =>
      drizzleKit(['generate', '--dialect', 'postgresql', '--schema', 'schema.ts', '--out', 'out'], { cwd });
    await generate();
    const file = readdirSync(join(cwd, 'out')).find((name) => name.endsWith('.sql'))!;
    await runOnce(url, `create extension vector; ${readFileSync(join(cwd, 'out', file), 'utf8')}`);
    expect((await generate()).stdout).toMatch(/No schema changes/);
  });

  test("the app's own push and generate leave the tables and the index alone", async () => {
    const database = await emptyDatabase();
    await database.rag.migrate();
    await (await useLibrary(database.rag)).index.ensure();
    const before = await describeSchema(database);
    const cwd = appFolder({
      'schema.ts':
        "import { pgTable, text } from 'drizzle-orm/pg-core'; export const notes = pgTable('notes', { id: text() });",
      'drizzle.config.ts': `export default { dialect: 'postgresql', schema: 'schema.ts', schemaFilter: ['public'], dbCredentials: { url: '${database.url}' } };`,
    });
    for (const command of ['push', 'generate']) expect((await drizzleKit([command], { cwd })).code).toBe(0);
    expect(await database.query('select * from notes')).toEqual([]);
    expect(await describeSchema(database)).toEqual(before);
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
    expect(await (await useLibrary(limited)).clear()).toBe(1100);
  });
});

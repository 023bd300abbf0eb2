import { cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { migrations } from '../../src/db/migrations.generated.js';
import { cli, drizzleKit, folderWith, root } from '../support/commands.js';
import { runOnce } from '../support/databases.js';
import { useLibrary } from '../support/migrating.js';
import { emptyDatabase, noServer } from '../support/rag.js';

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

test('drizzle-kit generate finds no change in the schema', async () => {
  const cwd = appFolder();
  cpSync(join(root, 'src/store/schema.ts'), join(cwd, 'node_modules/pg-rag/src/store/schema.ts'));
  expect((await drizzleKit(['generate', '--config', 'node_modules/pg-rag/drizzle.config.ts'], { cwd })).stdout).toMatch(
    /No schema changes/,
  );
});

test('the command does not migrate the embedded database in place of a server that only .env names', async () => {
  const cwd = folderWith({ '.env': 'DATABASE_URL=postgres://unused' });
  expect(await cli(['migrate'], { cwd })).toMatchObject({ code: 2, stderr: expect.stringContaining('is in .env') });
  expect(readdirSync(cwd)).toEqual(['.env']);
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
});

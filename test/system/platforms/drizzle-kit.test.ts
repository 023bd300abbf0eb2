// Needs `npm ci --prefix test/system/platforms`.
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { migrations } from '../../../src/db/migrations.generated.js';
import { migrationSql } from '../../../src/index.js';
import { drizzleKit, node } from '../../support/commands.js';
import { runOnce } from '../../support/databases.js';
import { emptyDatabase, noServer, type TestDatabase } from '../../support/rag.js';
import { type DrizzleVersion, drizzleApp } from './drizzle-app.js';
import { isInstalled } from './installed.js';

const released = 3;
const kitApp = (version: DrizzleVersion, files = {}) => drizzleApp(version, files, 'dist/migrations');
const kit1 = (args: string[], options: object) => node(['node_modules/drizzle-kit/bin.js', ...args], options);

async function kitMigrate(version: DrizzleVersion, cwd: string, { url }: TestDatabase) {
  const { code, stdout, stderr } = await (version === '1.0' ? kit1 : drizzleKit)(
    ['migrate', '--config', 'node_modules/pg-rag/drizzle.config.ts'],
    { cwd, env: { DATABASE_URL: url } },
  );
  expect(code, stdout + stderr).toBe(0);
}

const routes = {
  'kit 0.31': (database: TestDatabase) => kitMigrate('0.45', kitApp('0.45'), database),
  'kit 1.0': (database: TestDatabase) => kitMigrate('1.0', kitApp('1.0'), database),
  'migrate()': ({ rag }: TestDatabase) => rag.migrate(),
  'the script': ({ url }: TestDatabase) => runOnce(url, migrationSql()),
};

const ledger = ({ query }: TestDatabase) =>
  query('select hash, created_at::float8 as "createdAt" from rag.migrations order by id');
const fullLedger = migrations.map(({ hash, createdAt }) => ({ hash, createdAt }));

const describeSchema = ({ query }: TestDatabase) =>
  query(`
    select relname || '.' || attname || ' ' || format_type(atttypid, atttypmod) || attnotnull || attstorage::text as line
    from pg_attribute join pg_class c on c.oid = attrelid
    where relnamespace = 'rag'::regnamespace and attnum > 0 and relname <> 'migrations'
    union all select indexdef from pg_indexes where schemaname = 'rag'
    union all select pg_get_functiondef(oid) from pg_proc where pronamespace = 'rag'::regnamespace and proname <> 'name_migration'
    union all select name || value from rag.options order by 1`);

let expectedSchema: unknown;
async function expectMigrated(database: TestDatabase) {
  expectedSchema ??= await emptyDatabase().then((other) => other.rag.migrate().then(() => describeSchema(other)));
  expect(await ledger(database)).toEqual(fullLedger);
  expect(await describeSchema(database)).toEqual(expectedSchema);
}

async function firstRelease() {
  const database = await emptyDatabase();
  const blocks = migrationSql().split('\n\nDO $migration$');
  await runOnce(database.url, `${blocks.slice(0, 1 + released).join('\n\nDO $migration$')}\nCOMMIT;`);
  return database;
}

describe.skipIf(noServer || !isInstalled)(
  'drizzle-kit 1.0 (needs a server and `npm ci --prefix test/system/platforms`)',
  () => {
    test.each([
      ['an empty database', ['kit 0.31', 'kit 1.0', 'migrate()']],
      ['an empty database', ['migrate()', 'kit 1.0']],
      ['an empty database', ['kit 1.0', 'kit 0.31', 'migrate()', 'the script']],
      ['the first release', ['kit 1.0', 'migrate()']],
      ['the first release', ['kit 0.31']],
      ['the first release', ['migrate()']],
    ] as const)('from %s, %j apply each migration once', async (start, order) => {
      const database = await (start === 'the first release' ? firstRelease() : emptyDatabase());
      for (const route of order) {
        await routes[route](database);
        await expectMigrated(database);
      }
      expect(await database.rag.collections()).toEqual([]);
    });

    test.each(['migrate()', 'kit 0.31'] as const)(
      'a ledger that it began is what the first release expects, and %s can carry it on',
      async (route) => {
        const database = await emptyDatabase();
        const older = kitApp('1.0');
        const folder = join(older, 'node_modules/pg-rag/dist/migrations');
        for (const name of readdirSync(folder).sort().slice(released)) rmSync(join(folder, name), { recursive: true });
        await kitMigrate('1.0', older, database);
        // The first release starts only if this is the time of its last migration, to the millisecond.
        expect(await database.query('select max(created_at)::float8 from rag.migrations')).toEqual([
          { max: 1797733351689 },
        ]);
        await routes[route](database);
        // The rows just added have no name, which is all that drizzle-kit 1.0 goes by.
        await routes['kit 1.0'](database);
        await expectMigrated(database);
        expect(await database.query('select from rag.migrations where name is null')).toEqual([]);
      },
    );

    test("with the documented setting, the app's push and pull leave the schema rag alone", async () => {
      const setting = "schemaFilter: ['public']";
      expect(readFileSync('docs/migrations.md', 'utf8')).toContain(setting);
      const database = await emptyDatabase();
      await database.rag.migrate();
      const config = (extra: string) =>
        `export default { dialect: 'postgresql', schema: 'schema.ts', dbCredentials: { url: '${database.url}' }, ${extra} };`;
      const cwd = kitApp('1.0', {
        'schema.ts':
          "import { pgTable, text } from 'drizzle-orm/pg-core'; export const notes = pgTable('notes', { id: text() });",
        'drizzle.config.ts': config(`out: 'filtered', ${setting}`),
        'default.config.ts': config("out: 'default'"),
      });
      for (const args of [['push', '--force'], ['pull'], ['pull', '--config', 'default.config.ts']]) {
        const { code, stdout, stderr } = await kit1(args, { cwd });
        expect(code, stdout + stderr).toBe(0);
      }
      await expectMigrated(database);
      const pulled = (out: string) => readFileSync(join(cwd, out, 'schema.ts'), 'utf8');
      expect(pulled('filtered')).toContain('"notes"');
      expect(pulled('filtered')).not.toContain('"rag"');
      expect(pulled('default')).toContain('"rag"');
    });
  },
);

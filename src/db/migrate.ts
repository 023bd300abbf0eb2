import { RagError } from '../errors.js';
import { checkNoOptions } from '../support/check.js';
import type { Driver } from './driver.js';
import { notMigrated } from './errors.js';
import { migrationLock, transactLocked } from './locks.js';
import { migrations } from './migrations.generated.js';
import { requireVectors } from './pgvector.js';
import type { Sql } from './sql.js';
import { literal, raw, sql } from './sql.js';
import type { Queryable } from './transaction.js';

type Migration = (typeof migrations)[number];

// IF NOT EXISTS asks for CREATE on the database even when the schema is there, and its owner may lack that.
const createSchema = `DO $schema$ BEGIN IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'rag') THEN CREATE SCHEMA "rag"; END IF; END $schema$;`;
const statementsOf = ({ statements }: Migration): string[] =>
  statements.filter((statement) => !statement.endsWith('CREATE SCHEMA IF NOT EXISTS "rag";'));

// The same table that drizzle-kit makes from drizzle.config.ts, so that the routes can be mixed.
const createLedger = [
  createSchema,
  'CREATE TABLE IF NOT EXISTS "rag"."migrations" (id SERIAL PRIMARY KEY, hash text NOT NULL, created_at bigint);',
];
export const takeLock = `SELECT pg_advisory_xact_lock(${migrationLock.key.compile().text});`;
const record = ({ hash, createdAt }: Migration): string =>
  `INSERT INTO "rag"."migrations" (hash, created_at) VALUES ('${hash}', ${createdAt});`;
const newest = migrations.at(-1)!.createdAt;

/** Whether a newer version has applied a migration that it did not mark as compatible with the versions before. */
export const isSchemaTooNew: Sql = sql`exists (
  select from rag.migrations where created_at > ${literal(newest)} and not exists (
    select from rag.options where options.name = 'migration ' || created_at and value = 'compatible'))`;

export const schemaTooNew = (): RagError =>
  new RagError(
    'SCHEMA_TOO_NEW',
    'A newer pg-rag has migrated this database in a way that this version cannot use. Upgrade the pg-rag package.',
  );

/** The migrations that this database lacks. Throws if it has a breaking one that this version does not know. */
export async function pendingMigrations(db: Queryable): Promise<Migration[]> {
  // Not to_regclass: its cache can miss a table that was made while this transaction waited for the lock.
  const ledger = await db.query(sql`select from pg_tables where schemaname = 'rag' and tablename = 'migrations'`);
  if (ledger.length === 0) return migrations;
  const [row] = await db.query<{ last: number }>(
    sql`select coalesce(max(created_at), 0)::float8 as last from rag.migrations`,
  );
  if (row!.last > newest && (await db.query(sql`select where ${isSchemaTooNew}`)).length > 0) throw schemaTooNew();
  return migrations.filter(({ createdAt }) => createdAt > row!.last);
}

/**
 * Says what to do if the schema `rag` comes before the app's own on a role's `search_path`. The default path begins
 * with `"$user"`, so that happens to any role that is named `rag`.
 */
export async function findSchemaOnPath(db: Queryable): Promise<{ cause: string; remedy: string } | undefined> {
  const [row] = await db.query<{ role: string }>(
    sql`
      select quote_ident(rolname) as role from pg_roles
      where rolname = current_user and current_schema() = 'rag'
        or rolname = 'rag' and rolname <> current_user and rolcanlogin and has_schema_privilege(oid, 'rag', 'USAGE')
          and not exists (select from pg_db_role_setting, unnest(setconfig) as setting
            where setrole = pg_roles.oid and setting like 'search\\_path=%') and not rolsuper`,
  );
  return (
    row && {
      cause: `The schema rag is first on the search_path of the role ${row.role}, so pg-rag's tables hide the app's tables of the same name, such as documents, and the app's new tables are created in rag.`,
      remedy: `Run ALTER ROLE ${row.role} SET search_path = public, and reconnect.`,
    }
  );
}

export async function requireMigrated(db: Queryable): Promise<void> {
  if ((await pendingMigrations(db)).length > 0) throw notMigrated();
}

/** Applies what is pending, in one transaction, and returns how many that was. With none it sends no DDL. */
export function migrate(driver: Driver): Promise<number> {
  return transactLocked(driver, [migrationLock], undefined, async (tx) => {
    const pending = await pendingMigrations(tx);
    if (pending.length === 0) {
      await requireVectors(tx);
      return 0;
    }
    const [before] = await tx.query<{ path: string; timeout: string }>(
      sql`select current_setting('search_path') as path, current_setting('lock_timeout') as timeout`,
    );
    const statements = [
      ...createLedger,
      ...pending.flatMap((migration) => [...statementsOf(migration), record(migration)]),
    ];
    for (const statement of statements) await tx.query(raw(statement));
    // Migrations change these for their transaction, which may be the caller's.
    await tx.query(
      sql`select set_config('search_path', ${before!.path}, true), set_config('lock_timeout', ${before!.timeout}, true)`,
    );
    return pending.length;
  });
}

/** One statement that applies and records a migration, unless the ledger has it. */
export const guarded = (migration: Migration): string =>
  [
    'DO $migration$ BEGIN',
    `IF NOT EXISTS (SELECT FROM "rag"."migrations" WHERE created_at >= ${migration.createdAt}) THEN`,
    ...statementsOf(migration).map((statement) => `EXECUTE $statement$\n${statement}\n$statement$;`),
    record(migration),
    'END IF;',
    'END $migration$;',
  ].join('\n');

/** The whole schema as one script. It consults the ledger, so it can run on a database in any state. */
export function migrationSql(...extra: []): string {
  checkNoOptions('migrationSql', extra);
  return `${['BEGIN;', takeLock, ...createLedger, ...migrations.map(guarded), 'COMMIT;'].join('\n\n')}\n`;
}

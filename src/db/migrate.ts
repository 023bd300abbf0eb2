import { RagError } from '../errors.js';
import type { Driver } from './driver.js';
import { notMigrated } from './errors.js';
import { migrationLock } from './locks.js';
import { migrations } from './migrations.generated.js';
import { requireVectors } from './pgvector.js';
import { raw, sql } from './sql.js';
import { type Queryable, transact } from './transaction.js';

type Migration = (typeof migrations)[number];

// The same table that drizzle-kit makes from drizzle.config.ts, so that the routes can be mixed.
const createLedger = [
  'CREATE SCHEMA IF NOT EXISTS "rag";',
  'CREATE TABLE IF NOT EXISTS "rag"."migrations" (id SERIAL PRIMARY KEY, hash text NOT NULL, created_at bigint);',
];
const takeLock = `SELECT pg_advisory_xact_lock(${migrationLock.compile().text});`;
const record = ({ hash, createdAt }: Migration): string =>
  `INSERT INTO "rag"."migrations" (hash, created_at) VALUES ('${hash}', ${createdAt});`;
const newest = migrations.at(-1)!.createdAt;

/** The migrations that this database lacks. Throws if it has one that this version does not know. */
export async function pendingMigrations(db: Queryable): Promise<Migration[]> {
  // Not to_regclass: its cache can miss a table that was made while this transaction waited for the lock.
  const ledger = await db.query(sql`select from pg_tables where schemaname = 'rag' and tablename = 'migrations'`);
  if (ledger.length === 0) return migrations;
  const [row] = await db.query<{ last: number }>(
    sql`select coalesce(max(created_at), 0)::float8 as last from rag.migrations`,
  );
  if (row!.last > newest) {
    throw new RagError('SCHEMA_TOO_NEW', 'A newer pg-rag has migrated this database. Upgrade the pg-rag package.');
  }
  return migrations.filter(({ createdAt }) => createdAt > row!.last);
}

export async function requireMigrated(db: Queryable): Promise<void> {
  if ((await pendingMigrations(db)).length > 0) throw notMigrated();
}

/** Applies what is pending, in one transaction, and returns how many that was. With none it sends no DDL. */
export function migrate(driver: Driver): Promise<number> {
  return transact(driver, 'write', undefined, async (tx) => {
    await tx.query(raw(takeLock));
    const pending = await pendingMigrations(tx);
    if (pending.length === 0) {
      await requireVectors(tx);
      return 0;
    }
    const [before] = await tx.query<{ path: string }>(sql`select current_setting('search_path') as path`);
    const statements = [
      ...createLedger,
      ...pending.flatMap((migration) => [...migration.statements, record(migration)]),
    ];
    for (const statement of statements) await tx.query(raw(statement));
    // Migrations change the path for their transaction, which may be the caller's.
    await tx.query(sql`select set_config('search_path', ${before!.path}, true)`);
    return pending.length;
  });
}

/** The whole schema as one script. It consults the ledger, so it can run on a database in any state. */
export function migrationSql(): string {
  const guarded = (migration: Migration): string =>
    [
      'DO $migration$ BEGIN',
      `IF NOT EXISTS (SELECT FROM "rag"."migrations" WHERE created_at >= ${migration.createdAt}) THEN`,
      ...migration.statements.map((statement) => `EXECUTE $statement$\n${statement}\n$statement$;`),
      record(migration),
      'END IF;',
      'END $migration$;',
    ].join('\n');
  return `${['BEGIN;', takeLock, ...createLedger, ...migrations.map(guarded), 'COMMIT;'].join('\n\n')}\n`;
}

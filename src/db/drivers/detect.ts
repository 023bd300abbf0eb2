import { RagError } from '../../errors.js';
import type { Driver } from '../driver.js';
import { clientDriver, connectionStringDriver, type PgClient, type PgPool, poolDriver } from './pg.js';
import { type PgliteSession, pgliteDriver } from './pglite.js';
import {
  type PostgresJsPool,
  type PostgresJsTransaction,
  postgresJsDriver,
  postgresJsTransactionDriver,
} from './postgres-js.js';

/** A driver, and the Drizzle dialect whose column casing a `where` fragment must follow. */
export interface Source {
  driver: Driver;
  dialect?: object;
}

const has = (value: unknown, ...keys: string[]): boolean => keys.every((key) => key in Object(value));

/** The driver for `createRag({ db })`. */
export function detectDatabase(db: unknown): Source {
  if (typeof db === 'string' && db !== '') return { driver: connectionStringDriver(db) };
  const { client, dialect } = unwrapDrizzle(db);
  if (has(client, 'connect', 'totalCount')) return { driver: poolDriver(client as PgPool), dialect };
  if (has(client, 'reserve', 'unsafe')) return { driver: postgresJsDriver(client as PostgresJsPool), dialect };
  const driver = singleConnectionDriver(client, has(db, 'rollback'));
  if (driver) return { driver, dialect };
  if (dialect || typeof client === 'function') {
    throw new RagError(
      'UNSUPPORTED_DRIVER',
      "pg-rag needs interactive transactions, which HTTP drivers such as neon-http lack. Use Drizzle on node-postgres, postgres.js or PGlite, or on Neon's Pool (drizzle-orm/neon-serverless).",
    );
  }
  throw new RagError(
    'UNSUPPORTED_DRIVER',
    `db must be a connection string, a pg Pool, a Drizzle Postgres database or PGlite${db ? '' : ', but it is empty'}.`,
  );
}

/** The driver for `withTransaction(tx)`. */
export function detectTransaction(tx: unknown): Source {
  const { client, dialect } = unwrapDrizzle(tx);
  const isWholeDatabase = has(client, 'totalCount') || has(client, 'transaction');
  const driver = isWholeDatabase ? undefined : singleConnectionDriver(client, true);
  if (driver) return { driver, dialect };
  throw new RagError(
    'INVALID_ARGUMENT',
    'withTransaction takes a Drizzle transaction, or a pg client after BEGIN. A pool or a database is not a transaction, and those of Prisma and Kysely cannot be joined.',
  );
}

function singleConnectionDriver(client: unknown, joinsTransaction: boolean): Driver | undefined {
  if (has(client, 'query', 'escapeLiteral')) return clientDriver(client as PgClient, joinsTransaction);
  if (has(client, 'savepoint', 'unsafe')) return postgresJsTransactionDriver(client as PostgresJsTransaction);
  if (has(client, 'query', 'exec')) return pgliteDriver(client as PgliteSession);
  return undefined;
}

// Going past Drizzle to its client allows pipelining, and avoids its errors, which quote every parameter.
function unwrapDrizzle(db: unknown): { client: unknown; dialect?: object } {
  const drizzle = db as { _?: { session?: { client?: unknown } }; dialect?: object } | undefined;
  const session = drizzle?._?.session;
  return session ? { client: session.client, dialect: drizzle?.dialect } : { client: db };
}

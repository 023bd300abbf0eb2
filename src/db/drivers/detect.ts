import { RagError } from '../../errors.js';
import type { Driver } from '../driver.js';
import { type BunPool, type BunSession, bun, bunDriver } from './bun.js';
import { type NeonHttpClient, neonHttpDriver } from './neon-http.js';
import { clientDriver, connectionStringDriver, type PgClient, type PgPool, poolDriver } from './pg.js';
import { type PgliteSession, pgliteDriver } from './pglite.js';
import { type PostgresJsPool, type PostgresJsSession, postgresJs, postgresJsDriver } from './postgres-js.js';
import { type SavepointTransaction, savepointDriver } from './reserving.js';

/** A driver, and the Drizzle dialect whose column casing a `where` fragment must follow. */
export interface Source {
  driver: Driver;
  dialect?: object;
}

const has = (value: unknown, ...keys: string[]): boolean => keys.every((key) => key in Object(value));

// Each library is known by names that no other has, since several imitate the interface of pg or postgres.js.
const isPostgresJs = (client: unknown): boolean => has(client, 'unsafe', 'typed', 'types');
// Bun.SQL also speaks to MySQL and SQLite.
const isBun = (client: unknown): boolean =>
  has(client, 'unsafe', 'commitDistributed') &&
  ((client as { options?: { adapter?: string } }).options?.adapter ?? 'postgres') === 'postgres';
const isNeonHttp = (client: unknown): boolean =>
  typeof client === 'function' && has(client, 'transaction') && !has(client, 'begin');

/** The driver for `createRag({ db })`. */
export function detectDatabase(db: unknown): Source {
  if (typeof db === 'string' && db !== '') return { driver: connectionStringDriver(db) };
  const { client, dialect, authToken } = unwrapDrizzle(db);
  const driver = singleConnectionDriver(client, has(db, 'rollback')) ?? pooledDriver(client, authToken);
  if (driver) return { driver, dialect };
  const given = !db ? 'empty' : dialect ? 'Drizzle on another driver' : 'none of these';
  throw new RagError(
    'UNSUPPORTED_DRIVER',
    `db must be a Postgres connection string or a client of pg, postgres.js, Bun.SQL, Neon or PGlite, alone or under Drizzle, but it is ${given}.`,
  );
}

/** The driver for `withTransaction(tx)`. */
export function detectTransaction(tx: unknown): Source {
  const { client, dialect } = unwrapDrizzle(tx);
  const isWholePglite = has(client, 'exec', 'transaction');
  const driver = isWholePglite ? undefined : singleConnectionDriver(client, true);
  if (driver) return { driver, dialect };
  throw new RagError(
    'INVALID_ARGUMENT',
    'withTransaction takes a transaction of Drizzle, postgres.js, Bun.SQL or PGlite, or a pg client after BEGIN. A pool or a database is not a transaction, and those of Prisma and Kysely cannot be joined.',
  );
}

function pooledDriver(client: unknown, authToken: unknown): Driver | undefined {
  if (has(client, 'connect', 'totalCount')) return poolDriver(client as PgPool);
  if (has(client, 'reserve') && isPostgresJs(client)) return postgresJsDriver(client as PostgresJsPool);
  if (isBun(client)) return bunDriver(client as BunPool);
  if (isNeonHttp(client)) return neonHttpDriver(client as NeonHttpClient, authToken);
  return undefined;
}

function singleConnectionDriver(client: unknown, joinsTransaction: boolean): Driver | undefined {
  if (has(client, 'query', 'escapeLiteral')) return clientDriver(client as PgClient, joinsTransaction);
  if (has(client, 'savepoint') && isPostgresJs(client))
    return savepointDriver(client as SavepointTransaction<PostgresJsSession>, postgresJs);
  if (has(client, 'savepoint') && isBun(client))
    return savepointDriver(client as SavepointTransaction<BunSession>, bun);
  // A SQLite client has these two as well, but also `prepare`.
  if (has(client, 'query', 'exec') && !has(client, 'prepare')) return pgliteDriver(client as PgliteSession);
  return undefined;
}

interface Drizzle {
  _?: { session?: { client?: unknown; options?: { authToken?: unknown } } };
  dialect?: object;
  authToken?: unknown;
}

// Going past Drizzle to its client allows pipelining, and avoids its errors, which quote every parameter.
function unwrapDrizzle(db: unknown): { client: unknown; dialect?: object; authToken?: unknown } {
  const { _: { session } = {}, dialect, authToken } = Object(db) as Drizzle;
  return session
    ? { client: session.client, dialect, authToken: authToken ?? session.options?.authToken }
    : { client: db };
}

import { RagError } from '../errors.js';
import { throwIfAborted, withTimeout } from '../support/abort.js';
import { type Connection, type Driver, requireWritable } from './driver.js';
import { backOff, indexLockKey } from './locks.js';
import type { Sql } from './sql.js';
import { array, raw, sql } from './sql.js';
import type { Queryable, Settings } from './transaction.js';
import { execute, withConnection } from './transaction.js';

/** One connection, held for a whole piece of index work, with the lock that keeps other builders out. */
export class Session implements Queryable {
  /** For transactions on this same connection. */
  readonly driver: Driver;
  /** On PGlite, all work is inside a transaction, and there is nobody to be concurrent with. */
  readonly concurrently: Sql;

  constructor(
    readonly connection: Connection,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.driver = { connect: (work) => work(connection) };
    this.concurrently = raw(connection.inTransaction ? '' : 'concurrently');
  }

  /** A concurrent build cannot be in a transaction, so its settings are the session's, and are put back after it. */
  async query<Result>(statement: Sql, settings: Settings = {}): Promise<Result[]> {
    const all = { statement_timeout: 0, lock_timeout: 0, ...settings };
    const before = await execute<{ name: string; value: string; source: string }>(
      this.connection,
      sql`select name, setting as value, source from pg_settings where name = any(${array('text', Object.keys(all))})`,
    );
    const set = (name: string, value: string | number): Sql =>
      sql`select set_config(${name}, ${String(value)}, ${this.connection.inTransaction})`;
    try {
      for (const [name, value] of Object.entries(all)) await execute(this.connection, set(name, value));
      return await execute<Result>(this.connection, statement, this.signal);
    } finally {
      for (const { name, value, source } of before) {
        await this.cleanUp(
          source === 'session' || this.connection.inTransaction ? set(name, value) : sql`reset ${raw(name)}`,
        );
      }
    }
  }

  /** If cleaning up fails, the connection is closed instead, which has the same effect. */
  async cleanUp(statement: Sql): Promise<void> {
    await execute(this.connection, statement).catch(() => this.connection.discard?.());
  }
}

/** The connections of an instance. `direct` is for work that needs a session, if `driver` goes through a pooler. */
export interface Drivers {
  driver: Driver;
  direct: Driver | undefined;
}

const driversInUse = new WeakSet<Driver>();

/** Calls of one instance take turns here, without asking the database. */
async function unlessInUse<T>(
  driver: Driver,
  signal: AbortSignal | undefined,
  work: (connection: Connection) => Promise<T>,
): Promise<T | undefined> {
  if (driversInUse.has(driver)) return undefined;
  driversInUse.add(driver);
  return withConnection(driver, signal, work).finally(() => driversInUse.delete(driver));
}

/** While another call has the lock, no connection is held and `onBusy` is called. It may throw to give up. */
export async function withSession<T>(
  { driver, direct }: Drivers,
  { signal, onBusy }: { signal?: AbortSignal | undefined; onBusy?: () => void },
  work: (session: Session) => Promise<T>,
): Promise<T> {
  requireWritable(direct ?? driver);
  // Polled also because a waiting statement holds a snapshot, which the other process's concurrent build would wait for.
  const tryLock = sql`select pg_try_advisory_lock(${indexLockKey}) as locked`;
  for (let round = 0; ; round++) {
    const done = await unlessInUse(direct ?? driver, signal, async (connection) => {
      const session = new Session(connection, signal);
      if (connection.inTransaction) return { result: await work(session) };
      await checkSession(connection, { driver, direct }, signal);
      const [lock] = await execute<{ locked: boolean }>(connection, tryLock).catch((error: unknown) => {
        // A cancelled statement may have taken the lock all the same.
        connection.discard?.();
        throw error;
      });
      if (!lock!.locked) return undefined;
      try {
        return { result: await work(session) };
      } finally {
        await session.cleanUp(sql`select pg_advisory_unlock(${indexLockKey})`);
      }
    });
    if (done) return done.result;
    onBusy?.();
    await backOff(round + 4, signal);
  }
}

/** Fails now if index work would fail later for its role or its connection. */
export async function requireSession({ driver, direct }: Drivers, signal: AbortSignal | undefined): Promise<void> {
  requireWritable(direct ?? driver);
  return withConnection(direct ?? driver, signal, async (connection) => {
    if (!connection.inTransaction) await checkSession(connection, { driver, direct }, signal);
  });
}

async function checkSession(
  connection: Connection,
  { driver, direct }: Drivers,
  signal: AbortSignal | undefined,
): Promise<void> {
  await requireOwner({ query: (statement) => execute(connection, statement) }, 'Index work');
  // Through a transaction pooler, the lock and the settings would stay behind on other clients' connections.
  if (direct || (await keepsSession(connection, driver, signal))) return;
  throw new RagError(
    'SESSION_REQUIRED',
    'Index work needs a session of its own, and this connection goes through a pooler, or through a proxy that could not be told from one. Give createRag a directDb (the command: DIRECT_DATABASE_URL). If the proxy keeps sessions, that may be the same as db.',
  );
}

const backendOf = async (connection: Connection): Promise<number> =>
  (await execute<{ pid: number }>(connection, sql`select pg_backend_pid() as pid`))[0]!.pid;

const probeRounds = 6;
const probeTimeoutMs = 5000;

/**
 * Poolers make up the process id that they tell the client, but so do proxies that keep sessions, such as Neon's. Two
 * connections that take turns tell them apart: a pooler gives both the same idle backend, or moves them about.
 */
async function keepsSession(connection: Connection, driver: Driver, signal: AbortSignal | undefined): Promise<boolean> {
  const own = await backendOf(connection);
  if (own === connection.processId) return true;
  if (driver.isShared) return false;
  const takeTurns = async (other: Connection): Promise<boolean> => {
    const others = await backendOf(other);
    for (let round = 0; round < probeRounds && others !== own; round++) {
      // Twice in a row, or a pooler that deals two backends in rotation would give each connection the same one.
      for (const turn of [connection, connection, other]) {
        if ((await backendOf(turn)) !== (turn === other ? others : own)) return false;
      }
    }
    return others !== own;
  };
  return withConnection(driver.spare ?? driver, withTimeout(signal, probeTimeoutMs), takeTurns).catch(() => {
    throwIfAborted(signal);
    return false;
  });
}

/** Asked before work of several steps, so that a role which cannot finish it changes nothing. */
export async function requireOwner(db: Queryable, what: string): Promise<void> {
  const [other] = await db.query<{ owner: string }>(sql`
    select tableowner::text as owner from pg_tables
    where schemaname = 'rag' and tablename = 'embeddings' and not pg_has_role(tableowner, 'USAGE')`);
  if (other) throw new RagError('PERMISSION_DENIED', `${what} needs the role that owns the tables, ${other.owner}.`);
}

import { RagError } from '../errors.js';
import { throwIfAborted, timeLeft, withGrace } from '../support/abort.js';
import { runCancellable } from './cancel.js';
import { type Connection, type Driver, type Row, requireWritable, type Statement } from './driver.js';
import { databaseError } from './errors.js';
import { array, literal, raw, type Sql, sql } from './sql.js';

/** Postgres settings by name. They are applied by SET LOCAL, which PgBouncer and Citus both understand. */
export type Settings = Readonly<Record<string, string | number>>;

export interface Queryable {
  /** `settings` hold for this statement alone. */
  query<Result = Row>(statement: Sql, settings?: Settings): Promise<Result[]>;
}

interface Queued {
  statement: Statement;
  resolve?(rows: Row[]): void;
  reject?(error: unknown): void;
}

// In a caller's transaction even a read is released and not rolled back, which would also undo whatever the app has sent
// on that connection meanwhile. So it puts back the settings that it found.
const boundaries = {
  read: { begin: ['begin isolation level repeatable read read only'], finish: ['commit'], abandon: ['rollback'] },
  write: { begin: ['begin isolation level read committed'], finish: ['commit'], abandon: ['rollback'] },
  nested: {
    begin: ['savepoint pg_rag'],
    finish: ['release savepoint pg_rag'],
    abandon: ['rollback to savepoint pg_rag', 'release savepoint pg_rag'],
  },
  stateless: { begin: [], finish: [], abandon: [] },
};

const rollbackGraceMs = 500;

export type Access = 'read' | 'write';

/**
 * A transaction, or a savepoint inside the caller's. Statements asked for in the same turn of the event loop travel
 * together, so independent code that runs under `Promise.all` shares round trips. Only `transact` can end it.
 */
export interface Transaction extends Queryable {
  /** True for a savepoint. */
  readonly isNested: boolean;
  /** Adds settings for every later statement. */
  use(settings: Settings): void;
  /** Sends a statement with the next ones. If `check` throws on its rows, they all fail with that error. */
  guard(statement: Sql, check: (rows: Row[]) => void): void;
}

class LastStatements<T> {
  constructor(readonly result: Promise<T>) {}
}

/** What the work in a transaction gives: a value, or one from `withCommit`. */
export type WorkResult<T> = T | LastStatements<T>;
export type Outcome<T> = Promise<WorkResult<T>> | LastStatements<T>;

/**
 * Returned by the work in a transaction, this says that `result` waits only for statements that are already queued.
 * The opener then sends COMMIT in the same round trip.
 */
export const withCommit = <T>(result: Promise<T>): LastStatements<T> => new LastStatements(result);

class PipelinedTransaction implements Transaction {
  readonly isNested: boolean;
  private readonly boundary: (typeof boundaries)['read'];
  private readonly applied = new Map<string, string | number>();
  private readonly found = new Map<string, string | null>();
  private base: Settings;
  private queue: Queued[] = [];
  private sending: Promise<void> = Promise.resolve();
  private failure: RagError | undefined;
  /** Whether BEGIN has been queued, and whether the server may have got it. */
  private begun = false;
  private isOpen = false;
  private isEnding = false;
  private isLimited = false;

  constructor(
    private readonly connection: Connection,
    access: Access,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.isNested = connection.inTransaction;
    this.boundary = boundaries[connection.isStateless ? 'stateless' : this.isNested ? 'nested' : access];
    this.base = connection.settings ?? {};
  }

  use(settings: Settings): void {
    this.base = { ...this.base, ...settings };
  }

  query<Result = Row>(statement: Sql, settings?: Settings): Promise<Result[]> {
    if (this.isEnding) return Promise.reject(ended());
    this.prepare(settings);
    return this.request(statement) as Promise<Result[]>;
  }

  guard(statement: Sql, check: (rows: Row[]) => void): void {
    this.prepare();
    this.enqueue(statement, check);
  }

  async commit(): Promise<void> {
    this.isEnding = true;
    if (!this.begun) return;
    if (this.isNested && (this.applied.size > 0 || this.isLimited)) {
      await this.request(raw('select'));
      // Last first, so that Citus passes on the others before its own setting goes.
      for (const [name, value] of [...this.found].reverse()) this.set(name, value);
    }
    await Promise.all([...this.boundary.finish.map((text) => this.request(raw(text))), this.sending]);
    // With no COMMIT to fail, a guard's failure shows only here.
    if (this.failure) throw this.failure;
  }

  async rollBack(): Promise<void> {
    this.failure ??= ended();
    await this.sending;
    if (!this.isOpen || this.connection.isStateless || this.connection.hasRolledBack) return;
    const statements = this.boundary.abandon.map((text) => ({ text, values: [] }));
    // The network may go silent now too. A connection that cannot be closed must be waited for.
    const signal = this.connection.discard && this.signal;
    const rollingBack = withGrace(runCancellable(this.connection, statements), signal, rollbackGraceMs);
    // The first error is the one to report. This one only means that the connection cannot be trusted.
    await rollingBack.catch(() => this.connection.discard?.());
  }

  private prepare(settings?: Settings): void {
    const isNewBatch = this.queue.length === 0;
    if (!this.begun) for (const text of this.boundary.begin) this.enqueue(raw(text));
    this.begun = true;
    // Each round trip is then a new transaction, which starts without our settings.
    if (this.connection.isStateless && isNewBatch) this.applied.clear();
    this.apply(settings ? { ...this.base, ...settings } : this.base);
    if (isNewBatch) this.limitToDeadline();
  }

  /** Some proxies drop cancel requests, so the server is told the deadline too. A stricter timeout of its own stays. */
  private limitToDeadline(): void {
    const left = timeLeft(this.signal);
    if (left === undefined || !this.connection.cancel) return;
    if (this.isNested) this.remember(['statement_timeout']);
    this.isLimited = true;
    // A little later than the signal, whose error says more.
    const limit = Math.min(2 ** 31 - 1, Math.max(0, Math.ceil(left)) + 50);
    const own = raw(`nullif(extract(epoch from current_setting('statement_timeout')::interval) * 1000, 0)`);
    this.enqueue(sql`select set_config('statement_timeout', least(${own}, ${limit}::int)::int::text, true)`);
  }

  private apply(wanted: Settings): void {
    for (const name of this.applied.keys()) {
      // pgvector's settings affect only index scans, each of which gives its own.
      if (name in wanted || /^(hnsw|ivfflat)\./.test(name)) continue;
      this.applied.delete(name);
      this.set(name, null);
    }
    const changed = Object.entries(wanted).filter(([name, value]) => this.applied.get(name) !== value);
    if (this.isNested) this.remember(changed.map(([name]) => name));
    for (const [name, value] of changed) {
      this.applied.set(name, value);
      this.set(name, value);
    }
  }

  private set(name: string, value: string | number | null): void {
    this.enqueue(sql`set local ${raw(name)} = ${value === null ? raw('default') : literal(value)}`);
  }

  private remember(names: string[]): void {
    if (names.length === 0) return;
    const current = sql`select name, current_setting(name, true) as value from unnest(${array('text', names)}) as name`;
    this.enqueue(current, (rows) => {
      for (const { name, value } of rows as { name: string; value: string | null }[]) {
        if (!this.found.has(name)) this.found.set(name, value || null);
      }
    });
  }

  private request(statement: Sql): Promise<Row[]> {
    return new Promise((resolve, reject) => this.enqueue(statement, resolve, reject));
  }

  private enqueue(statement: Sql, resolve?: Queued['resolve'], reject?: Queued['reject']): void {
    if (this.queue.push({ statement: statement.compile(), resolve, reject }) > 1) return;
    // nextTick, asked for from a promise callback, waits until every other ready callback has had its turn.
    this.sending = this.sending.then(() => new Promise(process.nextTick)).then(() => this.send());
  }

  private async send(): Promise<void> {
    const batch = this.queue;
    this.queue = [];
    try {
      if (this.failure) throw this.failure;
      throwIfAborted(this.signal);
      this.isOpen = true;
      // Results are passed on in order, so none gets past a guard that has failed.
      let [received, passed] = [0, 0];
      const early: Row[][] = [];
      const onResult = (rows: Row[]): void => {
        early[received] = rows;
        if (!batch[received++]!.statement.isUrgent || this.failure) return;
        try {
          for (; passed < received; passed++) batch[passed]!.resolve?.(early[passed]!);
        } catch (error) {
          this.failure = error as RagError;
        }
      };
      const statements = batch.map(({ statement }) => statement);
      const results = await runCancellable(this.connection, statements, this.signal, onResult);
      this.isOpen = statements.at(-1)!.text !== this.boundary.finish.at(-1);
      if (this.failure) throw this.failure;
      for (; passed < batch.length; passed++) batch[passed]!.resolve?.(results[passed]!);
    } catch (error) {
      this.failure ??= error as RagError;
      for (const { reject } of batch) reject?.(this.failure);
    }
  }
}

const ended = (): RagError => new RagError('DATABASE_ERROR', 'The transaction has ended.');

/** Lends a connection. Errors of `work` pass through untouched; those of the driver become RagErrors. */
export async function withConnection<T>(
  driver: Driver,
  signal: AbortSignal | undefined,
  work: (connection: Connection) => Promise<T>,
): Promise<T> {
  throwIfAborted(signal);
  let workError: unknown;
  const watched = (connection: Connection): Promise<T> =>
    work(connection).catch((error: unknown) => {
      workError = error;
      throw error;
    });
  try {
    return await driver.connect(watched, signal);
  } catch (error) {
    throw workError ?? databaseError(error);
  }
}

/** Opens a transaction for `work`, and ends it: with COMMIT, or with ROLLBACK if anything fails. */
export async function transact<T>(
  driver: Driver,
  access: Access,
  signal: AbortSignal | undefined,
  work: (tx: Transaction) => Outcome<T>,
): Promise<T> {
  if (access === 'write') requireWritable(driver);
  return withConnection(driver, signal, async (connection) => {
    const tx = new PipelinedTransaction(connection, access, signal);
    try {
      const outcome = await work(tx);
      const [result] = await Promise.all([outcome instanceof LastStatements ? outcome.result : outcome, tx.commit()]);
      return result;
    } catch (error) {
      await tx.rollBack();
      throw error;
    }
  });
}

/** One statement outside any transaction of ours, as CREATE INDEX CONCURRENTLY needs. */
export async function execute<Result = Row>(
  connection: Connection,
  statement: Sql,
  signal?: AbortSignal,
): Promise<Result[]> {
  throwIfAborted(signal);
  const [rows] = await runCancellable(connection, [statement.compile()], signal);
  return rows as Result[];
}

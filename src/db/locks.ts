// Advisory locks, and waiting for any lock without taking up the app's pool.

import { RagError } from '../errors.js';
import { sleep } from '../support/abort.js';
import type { Driver } from './driver.js';
import { sqlState } from './errors.js';
import type { Sql } from './sql.js';
import { join, literal, raw, sql } from './sql.js';
import type { Outcome, Transaction } from './transaction.js';
import { transact } from './transaction.js';

// Advisory locks take two ints. The first is "pgra" in ASCII plus the kind of lock, to stay clear of the app's own.
const base = 1885827681;

export interface Lock {
  key: Sql;
  isExclusive: boolean;
}

/** The migrations take the same lock, for the drizzle-kit route. */
export const migrationLock: Lock = { key: raw(`${base}, 0`), isExclusive: true };

/** Writers share it. Whatever changes a collection as a whole takes it exclusively. */
export const collectionLock = (name: string, isExclusive: boolean): Lock => ({
  key: sql`${literal(base + 1)}, hashtext(${name})`,
  isExclusive,
});

/** One for the database: Postgres runs one concurrent build on a table at a time, and two would deadlock. */
export const indexLockKey: Sql = raw(`${base + 2}, 0`);

/** For upkeep of one namespace that must not overlap with itself. Writers do not take it. */
export const namespaceLock = (name: string, namespace: string): Lock => ({
  key: sql`${literal(base + 3)}, hashtext(${JSON.stringify([name, namespace])})`,
  isExclusive: true,
});

class LockBusy extends Error {}

// lock_not_available, which is how lock_timeout ends a statement, and deadlock_detected.
const lockFailures = ['55P03', '40P01'];
const lockTimeoutMs = 250;
const probeTimeoutMs = 2;
const longestQueueMs = 16_000;
const longestPauseMs = 8000;

/** The drivers of which one connection is retrying in a lock queue of the server. */
const queueing = new WeakSet<Driver>();

const lockCall = ({ key, isExclusive }: Lock, waits: boolean): Sql =>
  sql`${raw(`pg_${waits ? '' : 'try_'}advisory_xact_lock${isExclusive ? '' : '_shared'}`)}(${key})`;

const serverTimeoutMs = raw(`(extract(epoch from least(
  nullif(current_setting('lock_timeout')::interval, '0'), nullif(current_setting('statement_timeout')::interval, '0')
)) * 1000)::float8`);

/** A pause that grows with each round, and is random so that those who wait do not all come back at once. */
export const backOff = (round: number, signal: AbortSignal | undefined, longestMs = 250): Promise<void> =>
  sleep(Math.min(longestMs, 5 * 2 ** round) * (0.5 + Math.random() / 2), signal);

/**
 * A write transaction under these advisory locks. If they, or a row or table, are locked by someone else, it rolls
 * back, gives up its connection and runs `work` again later, within the server's own lock and statement timeouts.
 *
 * Trying alone could starve behind a stream of other writers. So one such call at a time for each driver also queues
 * on the server for a while. Inside the app's transaction it simply waits: the connection is taken anyway, and
 * Postgres can then detect deadlocks.
 */
export async function transactLocked<T>(
  driver: Driver,
  locks: Lock[],
  signal: AbortSignal | undefined,
  work: (tx: Transaction) => Outcome<T>,
): Promise<T> {
  const started = performance.now();
  const isExclusive = locks.some((lock) => lock.isExclusive);
  let allowedMs: number | null = null;
  let canRetry = true;
  let wantsToQueue = false;
  let timesQueued = 0;
  let hasLocks = false;
  let timesBlocking = 0;

  const attempt = (queues: boolean): Promise<T> =>
    transact(driver, 'write', signal, async (tx) => {
      canRetry = !tx.isNested;
      hasLocks = false;
      if (queues) {
        // Each turn is longer, so that it outlasts the transactions that are in the way.
        tx.use({ lock_timeout: Math.min(longestQueueMs, allowedMs ?? Infinity, lockTimeoutMs * 2 ** timesQueued++) });
      }
      if (queues || tx.isNested) {
        for (const lock of locks) {
          tx.guard(sql`select ${lockCall(lock, true)}`, () => {
            hasLocks = true;
          });
        }
      } else {
        const taken = join([raw('true'), ...locks.map((lock) => lockCall(lock, false))], ' and ');
        tx.guard(sql`select ${taken} as taken, ${serverTimeoutMs} as allowed`, ([row]) => {
          allowedMs = row!.allowed as number | null;
          if (!row!.taken) throw new LockBusy();
          hasLocks = true;
        });
        tx.use({ lock_timeout: wantsToQueue ? probeTimeoutMs : lockTimeoutMs });
      }
      return work(tx);
    });

  for (let round = 0; ; round++) {
    const queues: boolean = wantsToQueue && !queueing.has(driver);
    try {
      if (queues) queueing.add(driver);
      return await attempt(queues);
    } catch (error) {
      if (!(error instanceof LockBusy) && !(canRetry && lockFailures.includes(sqlState(error) ?? ''))) throw error;
      wantsToQueue = isExclusive || !(error instanceof LockBusy);
    } finally {
      if (queues) queueing.delete(driver);
    }
    if (performance.now() - started >= (allowedMs ?? Infinity)) {
      const message = `Another transaction held a lock for longer than the server's timeout of ${allowedMs} ms.`;
      throw new RagError('TIMEOUT', message);
    }
    // Exclusive work that had its advisory locks was waiting for a table, and the app's statements waited behind it.
    if (isExclusive && hasLocks)
      await sleep(Math.min(longestPauseMs, 4 * lockTimeoutMs * 2 ** timesBlocking++), signal);
    // After a turn in the queue, the pause is long enough for those behind it to get through.
    else if (isExclusive && queues) await sleep(lockTimeoutMs + 50, signal);
    else await backOff(round, signal, wantsToQueue ? 1000 : 250);
  }
}

/**
 * Prepares for ALTER TABLE, behind which searches wait, so that it may only try briefly. Autovacuum gives way only to
 * a longer wait, so that is spent first on a lock which blocks no read or write.
 */
export async function prepareToAlter(tx: Transaction, tables: Sql[]): Promise<void> {
  if (tx.isNested) return;
  await tx.query(sql`lock table ${join(tables, ', ')} in share update exclusive mode`, { lock_timeout: 10_000 });
  tx.use({ lock_timeout: lockTimeoutMs });
}

// Syncs of one namespace take turns. A lease in a table, unlike a lock, needs no connection while a sync reads its
// source or waits for the embedder, and works through a transaction pooler.

import { randomUUID } from 'node:crypto';
import { backOff, transactLocked } from '../db/locks.js';
import type { Sql } from '../db/sql.js';
import { sql } from '../db/sql.js';
import type { Outcome, Queryable, Transaction } from '../db/transaction.js';
import { withCommit } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { withGrace, withTimeout } from '../support/abort.js';
import { quote } from '../support/check.js';
import type { Handle } from './handle.js';

/** The lease of a process that dies runs out after this long. */
export const leaseSeconds = 12;

// The sync that has the turn may be waiting for rows that the app's transaction has locked, and Postgres cannot see
// that deadlock.
const longestWaitInTransactionMs = 30_000;

export const inSeconds = (seconds: number): Sql => sql`clock_timestamp() + ${seconds}::int * interval '1 second'`;

/** Calls `renew` often enough to keep a lease while `work` runs. A renewal that fails only lets the lease run out. */
export async function renewing<T>(
  renew: () => Promise<unknown>,
  work: () => Promise<T>,
  signal: AbortSignal | undefined,
): Promise<T> {
  let renewal: Promise<unknown> | undefined;
  const timer = setInterval(
    () => {
      renewal ??= renew()
        .catch(() => {})
        .finally(() => {
          renewal = undefined;
        });
    },
    (leaseSeconds * 1000) / 3,
  );
  try {
    return await work();
  } finally {
    clearInterval(timer);
    if (renewal) await withGrace(renewal, signal).catch(() => {});
  }
}

class LeaseTaken extends Error {}

/**
 * Runs `work` when no other sync of the namespace is under way. Its last transaction must call `confirm`, which fails
 * if the lease ran out and another sync has had a turn since.
 */
export async function withSyncLease<T>(
  { database, name, namespace }: Handle,
  signal: AbortSignal | undefined,
  work: (confirm: (tx: Queryable) => Promise<void>) => Promise<T>,
): Promise<T> {
  const holder = randomUUID();
  const turn = JSON.stringify([name, namespace]);
  let isInTransaction = database.isAppTransaction;
  const ours = sql`name = ${name} and namespace = ${namespace} and holder = ${holder}::uuid`;
  const run = <Result>(stop: AbortSignal | undefined, send: (tx: Transaction) => Outcome<Result>): Promise<Result> =>
    transactLocked(database.driver, [], stop, async (tx) => {
      await database.catalog.verify(tx);
      tx.use({ 'rag.namespace': namespace });
      return send(tx);
    });
  let seconds = leaseSeconds;
  const take = async (tx: Transaction): Promise<void> => {
    isInTransaction ||= tx.isNested && database.driver.isShared === true;
    // In the app's transaction the row's lock keeps the turn until the commit. The lease is written as ended, since under
    // SERIALIZABLE its release can fail in a transaction that still commits.
    if (database.isAppTransaction && tx.isNested) seconds = 0;
    const taken = await tx.query(sql`
      insert into rag.leases values (${name}, ${namespace}, ${holder}::uuid, ${inSeconds(seconds)})
      on conflict (name, namespace) do update set holder = excluded.holder, until = excluded.until
      where leases.until <= clock_timestamp() returning 1`);
    // Thrown, because only a rollback frees the row, which the statement has locked even so.
    if (taken.length === 0) throw new LeaseTaken();
  };
  const renew = async (tx: Queryable): Promise<void> => {
    const kept = await tx.query(sql`update rag.leases set until = ${inSeconds(seconds)} where ${ours} returning 1`);
    if (kept.length > 0) return;
    const message = `This sync could not renew its lease for ${leaseSeconds} seconds and lost its turn, so it deleted nothing.`;
    throw new RagError('TIMEOUT', message);
  };
  // The row stays, so that a sync from an older snapshot of the app's meets it and gets a serialization failure.
  const release = (tx: Transaction): Outcome<unknown> =>
    withCommit(
      Promise.all([
        tx.query(sql`update rag.leases set until = '-infinity' where ${ours}`),
        tx.query(
          sql`delete from rag.leases where ${ours} and not exists (select from rag.collections where name = ${name})`,
        ),
      ]),
    );

  const started = performance.now();
  for (let round = 0; ; round++) {
    try {
      // Within one instance, a sync that is still running keeps its turn even if its lease could not be renewed.
      if (!database.syncs.has(turn)) {
        database.syncs.add(turn);
        await run(signal, take);
        break;
      }
    } catch (error) {
      database.syncs.delete(turn);
      if (!(error instanceof LeaseTaken)) throw error;
    }
    if (isInTransaction && performance.now() - started > longestWaitInTransactionMs) {
      const message = `Another sync of ${quote(name)} has kept this transaction waiting for ${longestWaitInTransactionMs / 1000} seconds.`;
      throw new RagError('TIMEOUT', message);
    }
    await backOff(round, signal);
  }
  try {
    // On a connection that the app shares, a renewal could come between the app's own statements.
    if (database.driver.isShared) return await work(renew);
    return await renewing(
      () => run(withTimeout(undefined, 5000), renew),
      () => work(renew),
      signal,
    );
  } finally {
    await withGrace(run(withTimeout(undefined, 5000), release), signal).catch(() => {});
    database.syncs.delete(turn);
  }
}

/** Deletes the rows of finished syncs that meet a condition on `rag.leases`. */
export const deleteEndedLeases = (condition: Sql): Sql => sql`
  delete from rag.leases where (name, namespace) in (
    select name, namespace from rag.leases where ${condition} and until <= clock_timestamp() for update skip locked)`;

import { limiterFor } from '../../support/concurrency.js';
import type { Connection, Driver, Row } from '../driver.js';
import { borrow } from '../driver.js';
import { parameterText } from '../sql.js';
import { toRow } from './rows.js';

type RawResult = (Buffer | null)[][] & { columns?: { name: string; type: number }[] | null; state?: { pid?: number } };

interface RunningQuery extends PromiseLike<RawResult> {
  cancel(): unknown;
}

interface Session {
  unsafe(text: string, values: unknown[]): { raw(): RunningQuery };
}

export interface PostgresJsPool {
  reserve(): Promise<Session & { release(): void }>;
}

export interface PostgresJsTransaction {
  savepoint<T>(work: (session: Session) => Promise<T>): Promise<T>;
}

export function postgresJsDriver(pool: PostgresJsPool): Driver {
  return {
    async connect(work, signal) {
      const session = await borrow(pool.reserve(), signal);
      const state = { isLost: false };
      try {
        return await work(connection(session, false, state));
      } finally {
        // The pool has taken a lost connection back by itself. Released too, it would be lent out while closed.
        if (!state.isLost) session.release();
      }
    },
  };
}

// postgres.js fails a whole transaction after any error in it, unless that came inside its own savepoint().
export function postgresJsTransactionDriver(tx: PostgresJsTransaction): Driver {
  return {
    isShared: true,
    async connect(work) {
      // Wrapped, or postgres.js would await each item of a result that is one.
      const run = async (session: Session) => ({ result: await work(connection(session, true, { isLost: false })) });
      return (await limiterFor(tx, 1)(() => tx.savepoint(run))).result;
    },
  };
}

// It serializes by the type that the server reports, and only these two types do not take their own text.
const encode = (value: unknown): unknown =>
  typeof value === 'boolean' || value instanceof Uint8Array ? value : parameterText(value);

function connection(session: Session, inTransaction: boolean, state: { isLost: boolean }): Connection {
  let running: RunningQuery | undefined;
  const lent: Connection = {
    inTransaction,
    async run(statements) {
      const results: Row[][] = [];
      for (const { text, values } of statements) {
        if (state.isLost) throw new Error('the connection was lost');
        // Raw, because the app may have set transforms that rename the keys in our JSON.
        running = session.unsafe(text, values.map(encode)).raw();
        const result = await Promise.resolve(running).catch((error: { severity?: string }) => {
          state.isLost = error.severity === undefined || error.severity === 'FATAL';
          throw error;
        });
        lent.processId = result.state?.pid;
        const columns = (result.columns ?? []).map(({ name, type }) => ({ name, dataTypeID: type }));
        results.push(
          Array.from(result, (cells) =>
            toRow(
              columns,
              cells.map((cell) => cell?.toString() ?? null),
            ),
          ),
        );
      }
      return results;
    },
    async cancel() {
      await Promise.resolve(running?.cancel()).catch(() => {});
    },
  };
  return lent;
}

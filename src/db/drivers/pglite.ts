import { limiterFor } from '../../support/concurrency.js';
import type { Connection, Driver, Row } from '../driver.js';
import { VectorParameter } from '../vector-parameter.js';

export interface PgliteSession {
  query(text: string, values: unknown[]): Promise<{ rows: Row[] }>;
  transaction?<T>(work: (session: PgliteSession) => Promise<T>): Promise<T>;
}

/** A PGlite database, or a transaction on one. */
export function pgliteDriver(session: PgliteSession): Driver {
  return {
    isShared: !session.transaction,
    // PGlite's transaction is its only lock: it keeps the app's own queries off the single connection.
    connect: (work) =>
      session.transaction
        ? session.transaction((transaction) => work(connection(transaction)))
        : limiterFor(session, 1)(() => work(connection(session))),
  };
}

function connection(session: PgliteSession): Connection {
  return {
    inTransaction: true,
    async run(statements) {
      const results: Row[][] = [];
      for (const { text, values } of statements) {
        const encoded = values.map((value) => (value instanceof VectorParameter ? value.toText() : value));
        results.push((await session.query(text, encoded)).rows);
      }
      return results;
    },
  };
}

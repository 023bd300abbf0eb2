import type { Driver, Row } from '../driver.js';
import { parameterText } from '../sql.js';
import { type Library, type ReservingPool, reservingDriver } from './reserving.js';

interface Query extends PromiseLike<Row[] & { command: string | null }> {
  cancel(): unknown;
}

export interface BunSession {
  unsafe(text: string, values: unknown[]): { execute(): Query };
}

export interface BunPool extends ReservingPool<BunSession> {
  options: object;
  close(): Promise<void>;
}

// Bun encodes by the type that the server reports, and would make a JSON string of text that is JSON already.
function encode(value: unknown): unknown {
  const text = parameterText(value);
  const mayBeJson = text !== null && /^\s*(["[{\d-]|true|false|null)/.test(text);
  return mayBeJson ? { toString: () => text, toJSON: (): unknown => JSON.parse(text) } : text;
}

// Its `code` is one of its own, and the SQLSTATE is in `errno`.
function withSqlState(error: Error & { errno?: unknown }): never {
  throw typeof error.errno === 'string' ? Object.assign(error, { code: error.errno }) : error;
}

export const bun: Library<BunSession> = {
  send: (session, statements) =>
    statements.map(({ text, values }) => {
      const query = session.unsafe(text, values.map(encode)).execute();
      const answer = Promise.resolve(query).then((rows) => ({ rows: [...rows], command: rows.command }), withSqlState);
      return { answer, cancel: () => query.cancel() };
    }),
  reclaimsLost: false,
  // Bun prepares every statement, and a generic plan would miss the partial indexes.
  settings: { plan_cache_mode: 'force_custom_plan' },
};

export function bunDriver(pool: BunPool): Driver {
  const spare: Driver = {
    async connect(work, signal) {
      const { SQL } = (globalThis as unknown as { Bun: { SQL: new (options: object) => BunPool } }).Bun;
      const own = new SQL({ ...pool.options, max: 1 });
      return reservingDriver(own, bun)
        .connect(work, signal)
        .finally(() => own.close());
    },
  };
  return { ...reservingDriver(pool, bun), spare };
}

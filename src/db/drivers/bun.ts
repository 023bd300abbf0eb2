import type { Driver, Row, Statement } from '../driver.js';
import { parameterText } from '../sql.js';
import { isBegin, type Library, type ReservingPool, reservingDriver, type Sent } from './reserving.js';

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

// Undefined for text that is not JSON, which Postgres then refuses. Numbers keep all their digits.
function parseExactly(text: string): unknown {
  const { rawJSON } = JSON as unknown as { rawJSON(source: string): unknown };
  try {
    return JSON.parse(text, (_, value: unknown, context?: { source: string }) =>
      typeof value === 'number' && context ? rawJSON(context.source) : value,
    );
  } catch {
    return undefined;
  }
}

// Bun encodes by the type that the server reports, and would make a JSON string of text that is JSON already.
function encode(value: unknown): unknown {
  const text = parameterText(value);
  const mayBeJson = text !== null && /^\s*(["[{\d-]|true|false|null)/.test(text);
  return mayBeJson ? { toString: () => text, toJSON: () => parseExactly(text) } : text;
}

// Its `code` is one of its own, and the SQLSTATE is in `errno`.
function withSqlState(error: Error & { errno?: unknown }): never {
  throw typeof error.errno === 'string' ? Object.assign(error, { code: error.errno }) : error;
}

function sendOne(session: BunSession, { text, values }: Statement): Sent {
  const query = session.unsafe(text, values.map(encode)).execute();
  const answer = Promise.resolve(query).then((rows) => ({ rows: [...rows], command: rows.command }), withSqlState);
  return { answer, cancel: isBegin(text) ? undefined : () => query.cancel() };
}

// Bun may drop a statement unsent, as when it is cancelled. Postgres would know of no error, and commit the rest.
function send(session: BunSession, statements: Statement[]): Sent[] {
  const last = statements.at(-1);
  if (last?.text !== 'commit') return statements.map((statement) => sendOne(session, statement));
  const sent = statements.slice(0, -1).map((statement) => sendOne(session, statement));
  const committed = Promise.all(sent.map(({ answer }) => answer)).then(() => sendOne(session, last).answer);
  return [...sent, { answer: committed, cancel: undefined }];
}

export const bun: Library<BunSession> = {
  send,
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
  return { ...reservingDriver(pool, bun, spare), spare };
}

// For a statement with parameters, postgres.js normally asks the server for their types and waits for the answer. We
// send every parameter as text and let Postgres infer its type, so that a whole batch is one round trip.

import { RagError } from '../../errors.js';
import type { Driver, Statement } from '../driver.js';
import { parameterText } from '../sql.js';
import { type PgPool, spareDriver } from './pg.js';
import { type Answer, isBegin, type Library, type ReservingPool, reservingDriver, type Sent } from './reserving.js';
import { toRow } from './rows.js';

type RawResult = (Buffer | null)[][] & {
  columns?: { name: string; type: number }[] | null;
  command?: string | null;
  state?: { pid?: number };
};

interface Query<Result> extends PromiseLike<Result> {
  cancel(): unknown;
  parameters: unknown;
}

export interface PostgresJsSession {
  unsafe(text: string, values: unknown[], options: { simple: false }): { raw(): Query<RawResult> };
  typed(value: unknown, oid: number): unknown;
  /** From version 4. */
  batch?(queries: Query<RawResult>[]): Query<RawResult[]>;
}

const unknownOid = 705;

// Raw, because the app may have set transforms that rename the keys in our JSON.
const rawQuery = (session: PostgresJsSession, text: string, values: unknown[]): Query<RawResult> =>
  session.unsafe(text, values, { simple: false }).raw();

function toAnswer(result: RawResult): Answer {
  const columns = (result.columns ?? []).map(({ name, type }) => ({ name, dataTypeID: type }));
  const texts = (cells: (Buffer | null)[]): (string | null)[] => cells.map((cell) => cell?.toString() ?? null);
  const rows = Array.from(result, (cells) => toRow(columns, texts(cells)));
  return { rows, command: result.command, processId: result.state?.pid };
}

function sendBatch(session: PostgresJsSession, statements: Statement[]): Sent[] {
  const untyped = (value: unknown): unknown => session.typed(parameterText(value), unknownOid);
  const batch = session.batch!(statements.map(({ text, values }) => rawQuery(session, text, values.map(untyped))));
  const results = Promise.resolve(batch);
  return statements.map((_, at) => ({
    answer: results.then((all) => toAnswer(all[at]!)),
    cancel: () => batch.cancel(),
  }));
}

// Version 3 waits whenever it is given arguments. Parameters that are already on the query, as on a retry, it just binds.
function sendEach(session: PostgresJsSession, statements: Statement[]): Sent[] {
  return statements.map(({ text, values }) => {
    const query = Object.assign(rawQuery(session, text, []), { parameters: values.map(parameterText) });
    return { answer: Promise.resolve(query).then(toAnswer), cancel: isBegin(text) ? undefined : () => query.cancel() };
  });
}

export const postgresJs: Library<PostgresJsSession> = {
  send: (session, statements) => (session.batch ? sendBatch : sendEach)(session, statements),
  isReclaimedAfter(error) {
    // Its own errors have no severity. All are about the connection, except that of a query cancelled before it left.
    const { severity, code } = error as { severity?: string; code?: string };
    return severity === 'FATAL' || (severity === undefined && code !== '57014');
  },
};

export interface PostgresJsPool extends ReservingPool<PostgresJsSession> {
  options: {
    fetch_types?: boolean;
    host?: string[];
    port?: number[];
    path?: string | false;
    user?: string;
    pass?: unknown;
    database?: string;
    ssl?: unknown;
    socket?: unknown;
  };
  batch?: unknown;
}

/** postgres.js cannot open a connection outside its pool, so node-postgres does, where the address is a plain one. */
function monitorOf({
  options: { host, port, path, user, pass, database, ssl, socket },
}: PostgresJsPool): Driver | undefined {
  if (host?.length !== 1 || path || socket) return undefined;
  // In these modes postgres.js does not check the certificate either.
  const isUnverified = ssl === 'require' || ssl === 'allow' || ssl === 'prefer';
  const tls = isUnverified ? { rejectUnauthorized: false } : typeof ssl === 'object' ? ssl : Boolean(ssl);
  const options = { host: host[0], port: port?.[0], user, password: pass, database, ssl: tls } as PgPool['options'];
  return {
    connect: async (work, signal) =>
      spareDriver({ Client: (await import('pg')).default.Client, options }).connect(work, signal),
  };
}

export function postgresJsDriver(pool: PostgresJsPool): Driver {
  if (pool.batch || pool.options.fetch_types !== false) return reservingDriver(pool, postgresJs, monitorOf(pool));
  const message =
    'With fetch_types: false, postgres.js 3 hangs when a connection is reserved. Leave that option out, or use postgres.js 4.';
  // Not at once, because a transaction of the app's reserves nothing and can still be joined.
  return { connect: () => Promise.reject(new RagError('UNSUPPORTED_DRIVER', message)) };
}

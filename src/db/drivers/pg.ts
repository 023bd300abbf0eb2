import { untilAborted } from '../../abort.js';
import { limiterFor } from '../../concurrency.js';
import type { Connection, Driver, Row, Statement } from '../driver.js';
import { encodeParameter, Pipeline, parserFor } from './pg-pipeline.js';

export interface PgClient {
  query(query: object): unknown;
  on(event: 'error', listener: () => void): unknown;
  removeListener(event: 'error', listener: () => void): unknown;
  getTransactionStatus?(): string | null;
  connection?: object;
  pipeline?: boolean;
}

export interface PgPool {
  connect(): Promise<PgClient & { release(destroy?: boolean): void }>;
}

export function poolDriver(pool: PgPool): Driver {
  return {
    async connect(work, signal) {
      const connecting = pool.connect();
      const client = await untilAborted(connecting, signal).catch((error: unknown) => {
        connecting.then((late) => late.release()).catch(() => {});
        throw error;
      });
      let broken = false;
      const discard = (): void => {
        broken = true;
      };
      // A client that loses its connection emits 'error', which would end the process if nobody listened.
      client.on('error', discard);
      try {
        return await work({ run: (statements) => run(client, statements), inTransaction: false, discard });
      } finally {
        if (!broken) client.removeListener('error', discard);
        client.release(broken);
      }
    },
  };
}

/** One client that the app owns. Calls take turns on it. */
export function clientDriver(client: PgClient, joinsTransaction: boolean): Driver {
  const connection = (): Connection => ({
    run: (statements) => run(client, statements),
    inTransaction: joinsTransaction || (client.getTransactionStatus?.() ?? 'I') !== 'I',
  });
  return { connect: (work) => limiterFor(client, 1)(() => work(connection())) };
}

/** A pool of our own, opened at first use. */
export function connectionStringDriver(connectionString: string): Driver {
  let opening: Promise<PgPool & { end(): Promise<void> }> | undefined;
  const open = async (): NonNullable<typeof opening> => {
    const { default: pg } = await import('pg');
    const pool = new pg.Pool({ connectionString, allowExitOnIdle: true });
    // The pool has already dropped the idle connection that failed; the next call opens another.
    pool.on('error', () => {});
    return pool;
  };
  return {
    async connect(work, signal) {
      opening ??= open();
      return poolDriver(await opening).connect(work, signal);
    },
    async close() {
      const closing = opening;
      opening = undefined;
      await (await closing)?.end();
    },
  };
}

async function run(client: PgClient, statements: Statement[]): Promise<Row[][]> {
  if (client.connection && !client.pipeline) {
    return new Promise((resolve, reject) => {
      client.query(new Pipeline(statements, (error, results) => (results ? resolve(results) : reject(error))));
    });
  }
  // A client in pg's own pipeline mode takes no custom query.
  const results: Row[][] = [];
  for (const { text, values } of statements) {
    const query = { text, values: values.map(encodeParameter), types: { getTypeParser: parserFor } };
    results.push(((await client.query(query)) as { rows: Row[] }).rows);
  }
  return results;
}

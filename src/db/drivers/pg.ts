import { connect } from 'node:net';
import { untilAborted } from '../../support/abort.js';
import { limiterFor } from '../../support/concurrency.js';
import { isWorkerd } from '../../support/runtime.js';
import type { Connection, Driver, Row, Statement } from '../driver.js';
import { borrow } from '../driver.js';
import { encodeParameter, Pipeline } from './pg-pipeline.js';
import { parserFor } from './rows.js';

export interface PgClient extends Backend {
  query(query: object): unknown;
  on(event: 'error', listener: () => void): unknown;
  removeListener(event: 'error', listener: () => void): unknown;
  getTransactionStatus?(): string | null;
  connection?: { stream?: { destroy(): void } };
  pipeline?: boolean;
}

export interface PgPool {
  connect(): Promise<PgClient & { release(destroy?: boolean): void }>;
  options?: object;
  Client?: new (options: object) => PgClient & { connect(): Promise<unknown>; end(): Promise<void> };
}

export function poolDriver(pool: PgPool): Driver {
  return {
    spare: pool.Client && spareDriver(pool),
    async connect(work, signal) {
      const client = await borrow(pool.connect(), signal);
      let broken = false;
      const retire = (): void => {
        broken = true;
      };
      const discard = (): void => {
        retire();
        client.connection?.stream?.destroy();
      };
      // A client that loses its connection emits 'error', which would end the process if nobody listened.
      client.on('error', retire);
      try {
        return await work({ ...connectionOf(client), inTransaction: false, discard, retire });
      } finally {
        if (!broken) client.removeListener('error', retire);
        client.release(broken);
      }
    },
  };
}

function spareDriver({ Client, options }: PgPool): Driver {
  return {
    async connect(work, signal) {
      const client = new Client!(options!);
      client.on('error', () => {});
      try {
        await untilAborted(client.connect(), signal);
        return await work({ ...connectionOf(client), inTransaction: false });
      } finally {
        client.end().catch(() => {});
      }
    },
  };
}

/** One client that the app owns. Calls take turns on it. */
export function clientDriver(client: PgClient, joinsTransaction: boolean): Driver {
  const connection = (): Connection => ({
    ...connectionOf(client),
    inTransaction: joinsTransaction || (client.getTransactionStatus?.() ?? 'I') !== 'I',
  });
  return { isShared: true, connect: (work) => limiterFor(client, 1)(() => work(connection())) };
}

/** A pool of our own, opened at first use. */
export function connectionStringDriver(connectionString: string): Driver {
  let opening: Promise<PgPool & { end(): Promise<void> }> | undefined;
  const open = async (): NonNullable<typeof opening> => {
    const { default: pg } = await import('pg');
    // In Workers a connection must not pass from one request to another, neither idle nor through the pool's queue.
    const unshared = isWorkerd && { maxUses: 1, max: Number.POSITIVE_INFINITY };
    const pool = new pg.Pool({ connectionString, allowExitOnIdle: true, keepAlive: true, ...unshared });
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

function connectionOf(client: PgClient): Omit<Connection, 'inTransaction'> {
  return {
    run: (statements, onResult) => run(client, statements, onResult),
    cancel: () => cancelBackend(client),
    processId: client.processID ?? undefined,
  };
}

async function run(client: PgClient, statements: Statement[], onResult?: (rows: Row[]) => void): Promise<Row[][]> {
  if (client.connection && !client.pipeline) {
    return new Promise((resolve, reject) => {
      client.query(
        new Pipeline(statements, (error, results) => (results ? resolve(results) : reject(error)), onResult),
      );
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

export interface Backend {
  host?: string;
  port?: number;
  processID?: number | null;
  secretKey?: number | null;
}

const cancelRequestCode = 80_877_102;

/**
 * Sends Postgres's CancelRequest, which takes no login and no place in the pool, and which PgBouncer passes on. It
 * resolves when the server has acted on it or cannot be reached.
 */
export function cancelBackend({ host, port, processID, secretKey }: Backend): Promise<void> {
  if (!host || !port || typeof processID !== 'number' || typeof secretKey !== 'number') return Promise.resolve();
  const message = Buffer.alloc(16);
  for (const [at, value] of [16, cancelRequestCode, processID, secretKey].entries())
    message.writeInt32BE(value | 0, at * 4);
  return new Promise((resolve) => {
    const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
    socket.setTimeout(1000, () => socket.destroy());
    socket
      .on('error', () => {})
      .on('close', () => resolve())
      .resume()
      .write(message);
  });
}

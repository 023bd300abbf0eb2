import { untilAborted } from '../../support/abort.js';
import { limiterFor } from '../../support/concurrency.js';
import { isWorkerd } from '../../support/runtime.js';
import { thresholds } from '../../support/thresholds.js';
import type { Connection, Driver, Row, Statement } from '../driver.js';
import { borrow } from '../driver.js';
import { type Backend, cancelBackend } from './pg-cancel.js';
import { encodeParameter, Pipeline } from './pg-pipeline.js';
import { parserFor } from './rows.js';

export interface PgClient extends Backend {
  query(query: object): unknown;
  on(event: 'error', listener: () => void): unknown;
  removeListener(event: 'error', listener: () => void): unknown;
  getTransactionStatus?(): string | null;
  pipeline?: boolean;
}

export interface PgPool {
  connect(): Promise<PgClient & { release(destroy?: boolean): void }>;
  options?: { stream?: unknown; connectionTimeoutMillis?: number };
  _clients?: (Backend & { _connecting?: boolean })[];
  Client?: new (options: object) => PgClient & { connect(): Promise<unknown>; end(): Promise<void> };
}

export function poolDriver(pool: PgPool): Driver {
  const spare = pool.Client && spareDriver(pool);
  return {
    spare,
    async connect(work, signal) {
      const client = await borrow(connectOrGiveUp(pool), signal);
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
        return await work({
          ...connectionOf(client, pool.options),
          inTransaction: false,
          discard,
          retire,
          monitor: spare,
        });
      } finally {
        if (!broken) client.removeListener('error', retire);
        client.release(broken);
      }
    },
  };
}

const connectingSince = new WeakMap<object, number>();

/** By default node-postgres waits for ever for a new connection, which then keeps its place in the pool. */
function connectOrGiveUp(pool: PgPool): ReturnType<PgPool['connect']> {
  if (pool.options?.connectionTimeoutMillis) return pool.connect();
  const { connectMs } = thresholds;
  const endStalled = (): void => {
    for (const client of pool._clients?.filter(({ _connecting }) => _connecting) ?? []) {
      if (!connectingSince.has(client)) connectingSince.set(client, performance.now());
      if (performance.now() - connectingSince.get(client)! < connectMs) continue;
      client.connection?.stream?.destroy(new Error(`no answer to a new connection in ${connectMs / 1000} seconds`));
    }
  };
  const timer = setInterval(endStalled, connectMs / 20);
  timer.unref?.();
  return pool.connect().finally(() => clearInterval(timer));
}

/** Opens a client of its own for each use. */
export function spareDriver({ Client, options }: Pick<PgPool, 'Client' | 'options'>): Driver {
  return {
    async connect(work, signal) {
      const client = new Client!(options!);
      const discard = (): void => void client.connection?.stream?.destroy();
      client.on('error', () => {});
      try {
        await untilAborted(client.connect(), signal);
        return await work({ ...connectionOf(client, options), inTransaction: false, discard });
      } finally {
        if (signal?.aborted) discard();
        else client.end().catch(() => {});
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

function connectionOf(client: PgClient, options?: PgPool['options']): Omit<Connection, 'inTransaction'> {
  return {
    run: (statements, onResult) => run(client, statements, onResult),
    cancel: () => cancelBackend(client, options?.stream),
    processId: client.processID ?? undefined,
    bytesRead: () => client.connection?.stream?.bytesRead,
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

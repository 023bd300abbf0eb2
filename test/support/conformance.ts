// One conformance suite, which runs on every driver, on both majors of Drizzle, and on Bun.

import { Pool as NeonPool, neonConfig } from '@neondatabase/serverless';
import { sql } from 'drizzle-orm';
import { drizzle as onNeonHttp } from 'drizzle-orm/neon-http';
import { drizzle as onNeon } from 'drizzle-orm/neon-serverless';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import { drizzle as onPglite } from 'drizzle-orm/pglite';
import { drizzle as onPostgresJs } from 'drizzle-orm/postgres-js';
import pg from 'pg';
import postgres from 'postgres';
import postgres3 from 'postgres-3';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { bun } from '../../src/db/drivers/bun.js';
import { detectDatabase } from '../../src/db/drivers/detect.js';
import { sql as ownSql, raw } from '../../src/db/sql.js';
import { transact, withCommit, withConnection } from '../../src/db/transaction.js';
import { createRag, hashEmbedder, type Rag } from '../../src/index.js';
import { embeddedDatabase } from '../../src/providers/embedded.js';
import { documents } from '../../src/store/schema.js';
import { createDatabase } from './databases.js';
import { neonHttpClient } from './neon-http.js';
import { failure, ids, migratedDatabase, noServer, quietPool, serverUrl } from './rag.js';
import { expectSameReads, fillForReading } from './reading.js';
import { setThresholds, smallIndexes } from './thresholds.js';
import { startWebSocketProxy } from './websocket-proxy.js';

function viaDrizzle(db, close) {
  const run = (on) => async (text: string) => {
    const result = await on.execute(sql.raw(text));
    return result.rows ?? result;
  };
  return { db, close, query: run(db), transaction: (work) => db.transaction((tx) => work(tx, run(tx))) };
}

function viaPool(pool: pg.Pool, db: unknown = pool) {
  const run = (on) => async (text: string) => (await on.query(text)).rows;
  async function transaction(work) {
    const client = await pool.connect();
    await client.query('begin');
    try {
      await work(client, run(client));
      await client.query('commit');
    } catch (error) {
      await client.query('rollback');
      throw error;
    } finally {
      client.release();
    }
  }
  return { db, close: () => pool.end(), query: run(pool), transaction };
}

// postgres.js and Bun.SQL.
function viaSql(client) {
  const run = (on) => async (text: string) => [...(await on.unsafe(text))];
  return {
    db: client,
    close: () => client.end({ timeout: 1 }),
    query: run(client),
    transaction: (work) => client.begin(async (tx) => void (await work(tx, run(tx)))),
  };
}

// A notice would be printed by default, so none may come of our statements but those of the migrations.
const notices: string[] = [];
const onnotice = ({ severity, message }) => severity === 'WARNING' && notices.push(message);

const onBun = {
  'Bun.SQL': (url) => viaSql(new Bun.SQL({ url, max: 1 })),
  'Bun.SQL without prepared statements': (url) => viaSql(new Bun.SQL({ url, max: 1, prepare: false })),
  'Drizzle on Bun.SQL': async (url) => {
    const client = new Bun.SQL({ url, max: 1 });
    return viaDrizzle((await import('drizzle-orm/bun-sql')).drizzle({ client }), () => client.close());
  },
};

// Pools have one connection: a call that needed two would hang, and a leaked setting would show.
const drivers = {
  'pg Pool': (url) => viaPool(quietPool(url, { max: 1 })),
  'pg Pool in pipeline mode': (url) => viaPool(quietPool(url, { max: 1, pipeline: true } as never)),
  'connection string': (url) => viaPool(quietPool(url), url),
  'Drizzle on a pg Pool': (url) => {
    const client = quietPool(url, { max: 1 });
    return viaDrizzle(onPg({ client }), () => client.end());
  },
  'Drizzle on a pg Client': async (url) => {
    const client = new pg.Client(url);
    await client.connect();
    return viaDrizzle(onPg({ client }), () => client.end());
  },
  'postgres.js': (url) => viaSql(postgres(url, { max: 1, onnotice, prepare: false, fetch_types: false })),
  'postgres.js 3': (url) => viaSql(postgres3(url, { max: 1, onnotice })),
  'Drizzle on postgres.js': (url) => {
    const client = postgres(url, { max: 1, onnotice, transform: postgres.camel });
    return viaDrizzle(onPostgresJs({ client }), () => client.end({ timeout: 1 }));
  },
  "Drizzle on Neon's Pool": async (url) => {
    const proxy = await startWebSocketProxy(url);
    Object.assign(neonConfig, {
      webSocketConstructor: WebSocket,
      wsProxy: () => proxy.address,
      useSecureWebSocket: false,
      pipelineConnect: false,
    });
    const client = new NeonPool({ connectionString: url, max: 1 }).on('error', () => {});
    return viaDrizzle(onNeon({ client }), () => client.end().finally(proxy.stop));
  },
  PGlite: () => {
    const db = embeddedDatabase();
    const run = (on) => async (text: string) => (await on.query(text)).rows;
    return {
      db,
      close: () => db.close(),
      query: run(db),
      transaction: (work) => db.transaction((tx) => work(tx, run(tx))),
    };
  },
  'Drizzle on PGlite': () => {
    const client = embeddedDatabase();
    return viaDrizzle(onPglite({ client }), () => client.close());
  },
};

/** Runs the suite on the drivers whose names match. */
export function describeDrivers(wanted = /./) {
  // To keep the run short, Bun gets its own drivers and one of Node's.
  const here = 'Bun' in globalThis ? { ...onBun, 'pg Pool': drivers['pg Pool'] } : drivers;
  for (const [name, open] of Object.entries(here)) if (wanted.test(name)) describeDriver(name, open);
}

export function describeNeonHttp() {
  test.skipIf(noServer)('every reading call works on neon-http, alone and under Drizzle', async () => {
    const { rag, url } = await migratedDatabase();
    await fillForReading(rag);
    const { client } = await neonHttpClient(url, { arrayMode: true, fullResults: true });
    for (const db of [client, onNeonHttp({ client })]) await expectSameReads(createRag({ db }), rag);
  });
}

function describeDriver(name: string, open) {
  const embedded = name.includes('PGlite');
  describe.skipIf(noServer && !embedded)(name, () => {
    let database: Awaited<ReturnType<typeof createDatabase>> | undefined;
    let app: ReturnType<typeof viaDrizzle>;
    let rag: Rag;
    const collection = (title: string) => rag.collection(title, { embedder: hashEmbedder({ dimensions: 32 }) });
    beforeAll(async () => {
      database = embedded ? undefined : await createDatabase(serverUrl!);
      app = await open(database?.url);
      rag = createRag({ db: app.db });
      await rag.migrate();
    });
    afterAll(async () => {
      await rag.close();
      await app.close();
      await database?.drop();
      expect(notices).toEqual([]);
    });

    test.skipIf(embedded)('every reading call gives what it gives on pg', async () => {
      await fillForReading(rag);
      const reference = createRag({ db: database!.url });
      await expectSameReads(rag, reference).finally(() => reference.close());
    });

    test('metadata is stored as a JSON object, and filters and where reach it', async () => {
      const docs = collection('metadata');
      const metadata = { a: { b: 1 }, s: '10.5', snake_case: true };
      await docs.upsert([
        { id: 'a', text: 'apple', metadata },
        { id: 'b', text: 'apple pie' },
      ]);
      expect([...(await app.query("select jsonb_typeof(metadata) as type from rag.documents where id = 'a'"))]).toEqual(
        [{ type: 'object' }],
      );
      const where = sql`${documents.id} in ${['a', 'b']} and ${documents.chunkCount} = ${1} and ${true}`;
      const hits = await docs.search('apple', { filter: { 'a.b': 1, s: { $in: ['10.5', 'x'] } }, where });
      expect(hits).toMatchObject([
        { documentId: 'a', metadata, similarity: expect.closeTo(1, 2), headings: [], start: 0 },
      ]);
      expect(await docs.get('a')).toMatchObject({ metadata, updatedAt: expect.any(Date), chunkCount: 1 });
      expect([await docs.count({ filter: { s: 10.5 } }), await docs.delete({ ids: ['a'] })]).toEqual([0, 1]);
    });

    test("a write commits and rolls back with the app's transaction", async () => {
      const docs = collection('joined');
      const attempt = app.transaction(async (tx) => {
        await docs.withTransaction(tx).upsert({ id: 'lost', text: 'word' });
        expect(ids(await docs.withTransaction(tx).search('word'))).toEqual(['lost']);
        throw new Error('undo');
      });
      await expect(attempt).rejects.toThrow('undo');
      expect(await docs.search('word')).toEqual([]);
      await app.transaction((tx) =>
        Promise.all(['a', 'b'].map((id) => docs.withTransaction(tx).upsert({ id, text: 'word' }))),
      );
      expect(await docs.count()).toBe(2);
    });

    test('what the app sends in its transaction during a call is not undone', async () => {
      const docs = collection('interleaved');
      await docs.upsert({ id: 'first', text: 'word' });
      await app.query('create table own (n int)');
      await app.transaction(async (tx, query) => {
        const insert = () => query('insert into own values (1)');
        async function* source() {
          // A repeated id starts a new batch.
          for (let at = 0; at < 12; at++) yield insert().then(() => ({ id: `d${at % 4}`, text: `word ${at}` }));
        }
        await docs.withTransaction(tx).upsert(source());
        const inserting = (async () => {
          for (let at = 0; at < 20; at++) await insert();
        })();
        await Promise.all([inserting, docs.withTransaction(tx).search('word')]);
      });
      expect(await app.query('select 1 from own')).toHaveLength(32);
    });

    test("a failed call leaves the app's transaction usable", async () => {
      const docs = collection('joined');
      await app.transaction(async (tx, query) => {
        await failure(
          docs.withTransaction(tx).search('word', { where: sql`no_such_column` }),
          'DATABASE_ERROR',
          /no_such_column/,
        );
        expect(await query('select 1 as one')).toHaveLength(1);
      });
    });

    test('deferred embedding, the query log and the doctor work', async () => {
      const docs = rag.collection('later', { embedder: hashEmbedder({ dimensions: 32 }), queryLog: true });
      await docs.upsert({ id: 'a', text: 'apple' }, { embed: 'later' });
      expect([
        (await docs.embedPending()).chunks,
        (await docs.context('apple', { compress: true, neighbors: 1 })).passages.length,
      ]).toEqual([1, 1]);
      expect([(await docs.queryLog.list()).length, (await rag.doctor()).ok]).toEqual([1, true]);
    });

    test.skipIf(embedded)('a timeout stops the statement', async () => {
      await failure(
        collection('joined').search('word', { where: sql`pg_sleep(20) is not null`, timeoutMs: 300 }),
        'TIMEOUT',
      );
      expect([
        ...(await app.query(
          "select 1 from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'",
        )),
      ]).toEqual([]);
    });

    test.skipIf(embedded)('an aborted write stores nothing, and frees its connection', async () => {
      await app.query('create table written (n int)');
      await app.query('create table locked (n int)');
      const holder = new pg.Client(database!.url);
      await holder.connect();
      // At once, the batch has not left. Later, its second statement is still being parsed.
      for (const delayMs of [0, 100]) {
        await holder.query('begin; lock table locked');
        const aborting = new AbortController();
        // The signal is listened to just before the batch is handed to the driver.
        const listen = aborting.signal.addEventListener.bind(aborting.signal);
        const abort = () => aborting.abort();
        const write = transact(detectDatabase(app.db).driver, 'write', aborting.signal, (tx) => {
          const inserts = ['written', 'locked'].map((table) =>
            tx.query(ownSql`insert into ${raw(table)} values (${1})`),
          );
          aborting.signal.addEventListener = (...args) => {
            listen(...args);
            if (delayMs > 0) setTimeout(abort, delayMs);
            else queueMicrotask(abort);
          };
          return withCommit(Promise.all(inserts));
        });
        const failed = failure(write, 'ABORTED');
        await Promise.race([failed, new Promise((resolve) => setTimeout(resolve, 1500))]);
        await holder.query('commit');
        await failed;
        expect(await app.query('select 1 from written')).toHaveLength(0);
      }
      await holder.end();
    });

    if (name === 'Bun.SQL') {
      test('no COMMIT follows a statement that Bun dropped unsent', async () => {
        await app.query('create table dropped (n int)');
        const session = await app.db.reserve();
        const inserts = [1, 2].map((n) => ownSql`insert into dropped values (${n} + ${raw(`${n}`)})`);
        const sent = bun.send(
          session,
          [raw('begin'), ...inserts, raw('commit')].map((one) => one.compile()),
        );
        sent[2].cancel!();
        await Promise.allSettled(sent.map(({ answer }) => answer));
        await session.unsafe('rollback');
        session.release();
        expect(await app.query('select 1 from dropped')).toEqual([]);
      });
    }

    test('each of several failed transactions on one connection is rolled back', async () => {
      await withConnection(detectDatabase(app.db).driver, undefined, async (connection) => {
        const run = (text: string) =>
          transact({ connect: (work) => work(connection) }, 'read', undefined, (tx) => tx.query(raw(text)));
        for (const _ of [1, 2]) await failure(run('select no_such_column'), 'DATABASE_ERROR', /no_such_column/);
        expect(await run('select 1 as one')).toEqual([{ one: 1 }]);
      });
    });

    test('JSON in where keeps its digits, and broken JSON is an error of the statement', async () => {
      const count = (json: string) => collection('joined').count({ where: sql`${json}::jsonb = '[9007199254740993]'` });
      await failure(count('[1,'), 'DATABASE_ERROR', /22P02/);
      expect([await count('[9007199254740993]'), await count('[9007199254740992]')]).toEqual([2, 0]);
    });

    // postgres.js 3 itself does not recover from that on a reserved connection.
    test.skipIf(embedded || /(Client|3)$/.test(name))(
      'after its connection is killed, the next call works',
      async () => {
        const where = sql`pg_terminate_backend(pg_backend_pid())`;
        await failure(collection('joined').search('word', { where }), 'CONNECTION_FAILED');
        await vi.waitFor(async () => expect(await collection('joined').count()).toBe(2), 10_000);
      },
    );

    test("no setting leaks into the pool or the rest of the app's transaction", async () => {
      setThresholds(smallIndexes);
      const docs = collection('settings');
      await docs.upsert(Array.from({ length: 250 }, (_, at) => ({ id: `d${at}`, text: `word ${at}` })));
      await docs.index.ensure({ type: 'hnsw', queries: ['word 1'] });
      const show =
        "select name, setting from pg_settings where name ~ '^(hnsw|enable_|jit$|search_path|maintenance_work_mem|statement_timeout)' order by 1";
      const changed = `select name from pg_settings where source = 'session'`;
      expect((await docs.explain('word', { efSearch: 77 })).vector).toMatchObject({
        plan: 'index',
        settings: { 'hnsw.ef_search': 77 },
      });
      expect([...(await app.query(changed))].filter(({ name }) => name !== 'search_path')).toEqual([]);
      await app.transaction(async (tx, query) => {
        await docs.withTransaction(tx).search('word');
        await query('set local hnsw.ef_search = 13');
        const before = await query(show);
        await docs.withTransaction(tx).search('word', { efSearch: 77 });
        await docs.withTransaction(tx).upsert({ id: 'new', text: 'word' });
        expect(await query(show)).toEqual(before);
      });
    });
  });
}

import { drizzle as drizzleOnProxy } from 'drizzle-orm/pg-proxy';
import { Kysely, sql as kyselySql, PostgresDialect } from 'kysely';
import postgres3 from 'postgres-3';
import { expect, test } from 'vitest';
import { createRag } from '../../../src/index.js';
import { describeDrivers, describeNeonHttp } from '../../support/conformance.js';
import { emptyDatabase, failure, migratedDatabase, noServer, serverUrl } from '../../support/rag.js';

describeDrivers(/^(?!.*PGlite)/);
describeNeonHttp();

test('what is no database or no transaction is refused', async () => {
  for (const db of [undefined, '', {}]) await failure(() => createRag({ db: db as never }), 'UNSUPPORTED_DRIVER');
  const { db, rag } = await emptyDatabase();
  await failure(() => rag.collection('a').withTransaction(db), 'INVALID_ARGUMENT', /not a transaction/);
});

test.skipIf(noServer)('a client outside a transaction is refused, and close() leaves a given pool open', async () => {
  const { pool, rag } = await emptyDatabase();
  const client = await pool.connect();
  await failure(rag.collection('a').withTransaction(client).count(), 'INVALID_ARGUMENT', /open transaction/).finally(
    () => client.release(),
  );
  await rag.close();
  expect((await pool.query('select 1')).rowCount).toBe(1);
});

test.skipIf(noServer)('a connection error holds no password', async () => {
  const url = Object.assign(new URL(serverUrl!), { password: 'hunter2', pathname: 'no_such_database' });
  const rag = createRag({ db: url.href });
  expect((await failure(rag.migrate(), 'CONNECTION_FAILED')).message).not.toContain('hunter2');
  await rag.close();
});

test('a client that only resembles a known one is refused', async () => {
  const none = () => {};
  const strangers = [
    drizzleOnProxy(async () => ({ rows: [] })),
    Object.assign(() => {}, { unsafe: none, reserve: none, begin: none }),
    { query: none, exec: none, prepare: none },
    { query: none, execute: none, getConnection: none },
  ];
  for (const db of strangers) await failure(() => createRag({ db }), 'UNSUPPORTED_DRIVER', /pg, postgres.js, Bun.SQL/);
});

test.skipIf(noServer)('postgres.js 3 with fetch_types: false gets an error, and does not hang', async () => {
  const db = postgres3((await emptyDatabase()).url, { fetch_types: false });
  await failure(createRag({ db }).migrate(), 'UNSUPPORTED_DRIVER', /fetch_types/);
});

test.skipIf(noServer)('Kysely and pg-rag share a pool', async () => {
  const { pool, rag } = await migratedDatabase();
  await rag.collection('a').upsert({ id: 'a', text: 'a' });
  expect(
    (await kyselySql`select id from rag.documents`.execute(new Kysely({ dialect: new PostgresDialect({ pool }) })))
      .rows,
  ).toEqual([{ id: 'a' }]);
});

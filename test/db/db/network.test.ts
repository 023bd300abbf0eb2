// What depends on the way to the server: round trips, and proxies like Neon's.

import { sql } from 'drizzle-orm';
import pg from 'pg';
import postgres from 'postgres';
import postgres3 from 'postgres-3';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { failure, ids, noServer, quietPool, useDatabase } from '../../support/rag.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { smallIndexes, useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
useThresholds(smallIndexes);
const embedder = hashEmbedder({ dimensions: 32 });
const many = Array.from({ length: 250 }, (_, at) => ({ id: `d${at}`, text: `document number${at} topic${at % 7}` }));

const clients = {
  pg: (url) => quietPool(url, { max: 1 }),
  'a pg Client': async (url) => {
    const client = new pg.Client(url).on('error', () => {});
    await client.connect();
    return client;
  },
  'postgres.js': (url) => postgres(url, { max: 2 }),
  'postgres.js, prepare: false': (url) => postgres(url, { max: 2, prepare: false }),
  'postgres.js 3': (url) => postgres3(url, { max: 2 }),
  'postgres.js 3, prepare: false': (url) => postgres3(url, { max: 2, prepare: false }),
};

async function through(name: string, options) {
  const proxy = await startProxy(context.url, options);
  const db = await clients[name](proxy.url);
  onTestFinished(() => db.end(db.unsafe && { timeout: 0 }));
  return { proxy, db, rag: createRag({ db }) };
}

describe.skipIf(noServer)('round trips', () => {
  test.for(Object.keys(clients).filter((name) => !name.endsWith('Client')))('on %s', async (name) => {
    const direct = context.collection({ embedder });
    await direct.upsert(many);
    await direct.index.ensure({ type: 'hnsw', queries: ['number1'] });
    const { proxy, rag } = await through(name, { latencyMs: 20 });
    const docs = rag.collection(direct.name, { embedder });
    // The first call of a process connects, and reads the catalog.
    await docs.search('document');
    const count = async (work: () => Promise<unknown>) => {
      const before = proxy.roundTrips;
      await work();
      return proxy.roundTrips - before;
    };
    const trips = {
      hybrid: await count(async () => expect(ids(await docs.search('number7 topic0'))).toContain('d7')),
      added: await count(() => docs.upsert({ id: 'a', text: '# Fresh\n\nUnseen words.\n\n# Second\n\nMore of them.' })),
      edited: await count(() =>
        docs.upsert({ id: 'a', text: '# Other\n\nDifferent text.\n\n# Second\n\nMore of them.' }),
      ),
      unchanged: await count(() => docs.upsert(many[0])),
    };
    // Version 3 leaves Nagle's algorithm on, which holds back the end of a batch until its start is acknowledged.
    const factor = name.includes('3') ? 2 : 1;
    for (const [call, most] of Object.entries({ hybrid: 3, added: 5, edited: 6, unchanged: 1 })) {
      expect(trips[call], call).toBeGreaterThanOrEqual(1);
      expect(trips[call], call).toBeLessThanOrEqual(factor * most);
    }
    expect(ids(await direct.search('different', { mode: 'keyword' }))).toEqual(['a']);
  });
});

describe.skipIf(noServer)("behind a proxy like Neon's", () => {
  const sleeping = "select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'";
  const cases = ['pg', 'a pg Client', 'postgres.js', 'postgres.js 3'];

  test.for(cases)("a late cancel request never stops the app's next query, on %s", async (name) => {
    const { db, rag } = await through(name, { cancelLagMs: 150 });
    const docs = rag.collection(`late ${name}`);
    await docs.upsert({ id: 'a', text: 'word' });
    const query = (text: string) => (db.unsafe ? db.unsafe(text) : db.query(text));
    // The first statement ends by itself while the request is on its way. The second is stopped by it.
    for (const seconds of [0.1, 20]) {
      const stop = new AbortController();
      const slow = sql`(select pg_sleep(${seconds})::text) is not null`;
      const searching = failure(docs.search('word', { where: slow, signal: stop.signal }), 'ABORTED');
      await vi.waitFor(async () => expect(await context.query(sleeping)).not.toEqual([]), {
        interval: 5,
        timeout: 5000,
      });
      stop.abort();
      await searching;
      await Promise.all([query('select pg_sleep(0.3)'), db.unsafe && query('select pg_sleep(0.3)')]);
    }
  });

  test.for(['pg', 'postgres.js'])('index work runs on %s, although the process id is made up', async (name) => {
    const { rag } = await through(name, { cancelLagMs: 0 });
    const docs = rag.collection(`made up ${name}`, { embedder });
    await docs.upsert(many);
    expect(await docs.index.ensure()).toMatchObject({ action: 'built' });
  });
});

// Legal input that must not starve the pool, fill the heap or block the event loop. Work is counted, never timed.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createRag, hashEmbedder } from '../../src/index.js';
import { node } from '../support/commands.js';
import {
  driftedTerms,
  emptyDatabase,
  failure,
  givenVectors,
  noServer,
  quietPool,
  useDatabase,
} from '../support/rag.js';
import { seededRandom, zipfTexts } from '../support/synthetic.js';

const context = useDatabase();
const embedder = hashEmbedder({ dimensions: 32 });
const times = <T>(length: number, make: (at: number) => T) => Array.from({ length }, (_, at) => make(at));
const note = (at: number) => ({ id: `n${at}`, text: `A note on topic${at}.` });
const random = seededRandom(1);
const vector = (dimensions: number) => new Float32Array(dimensions).map(() => random() - 0.5);

function ownPool(url: string, max: number) {
  const pool = quietPool(url, { max });
  onTestFinished(() => pool.end());
  return { pool, rag: createRag({ db: pool }) };
}

/** A database with one connection, on which the work done on tables can be counted. */
async function countedDatabase() {
  const { pool, rag } = ownPool((await emptyDatabase()).url, 1);
  await rag.migrate();
  const counter = (statistic: string) => async (tables: string[], work: () => Promise<unknown>) => {
    async function total() {
      await pool.query('select pg_stat_force_next_flush()');
      const { rows } = await pool.query(
        `select sum(${statistic}) from pg_stat_user_tables where schemaname = 'rag' and relname = any($1)`,
        [tables],
      );
      return Number(rows[0].sum);
    }
    const before = await total();
    await work();
    return (await total()) - before;
  };
  return { pool, rag, rowsRead: counter('seq_tup_read + idx_tup_fetch'), fullScans: counter('seq_scan') };
}

describe.skipIf(noServer)('on a server', () => {
  /** Starts calls that an open transaction of the app's keeps waiting, and looks at their pool meanwhile. */
  async function whileBlocked(start: (docs) => Promise<Promise<unknown>[]>) {
    const { pool, rag } = ownPool(context.url, 10);
    const owned = context.collection({ embedder });
    await owned.upsert(times(30, note));
    const docs = rag.collection(owned.name, { embedder });
    let calls: Promise<unknown>;
    await context.transaction(async (tx) => {
      await owned.withTransaction(tx).upsert(note(99));
      calls = Promise.all(await start(docs));
      const busy = [];
      for (let sample = 0; sample < 30; sample++)
        busy.push(await sleep(25).then(() => pool.totalCount - pool.idleCount));
      // One is for the call whose turn it is, and one for a call that asks again.
      expect.soft(busy.sort((a, b) => a - b)[15]).toBeLessThanOrEqual(2);
      expect.soft(await docs.search('topic1', { limit: 1, timeoutMs: 2000 }).catch(({ code }) => code)).toHaveLength(1);
    });
    await calls;
    return docs;
  }

  test('ten index.ensure() calls that wait leave the pool free', async () => {
    const docs = await whileBlocked(async ({ index }) => {
      // Each call first reads the collection and samples it, which is work and not waiting.
      const started = new Set<number>();
      const calls = times(10, (at) =>
        index.ensure({ type: 'hnsw', onProgress: ({ phase }) => phase === 'waiting' && started.add(at) }),
      );
      await vi.waitFor(() => expect(started.size).toBeGreaterThanOrEqual(9), 30_000);
      return calls;
    });
    expect(await docs.index.status()).toMatchObject({ type: 'hnsw', valid: true });
  });

  test('ten writers behind a reconfigure leave the pool free', async () => {
    const docs = await whileBlocked(async (docs) => {
      const reconfiguring = docs.reconfigure({ language: 'simple' });
      await sleep(100);
      return [reconfiguring, ...times(10, (at) => docs.upsert(note(100 + at)))];
    });
    expect(await docs.count()).toBe(41);
  });

  test('a long choice for diversity gives way to the event loop, and can be stopped', async () => {
    const { pool, rag } = ownPool(context.url, 1);
    const docs = rag.collection('diverse', { embedder: givenVectors(128) });
    await docs.upsert(
      times(30, (id) => ({
        id: `${id}`,
        chunks: times(100, (at) => ({ text: `${id} ${at}`, embedding: vector(128) })),
      })),
    );
    const query = { vector: vector(128) };
    const options = { limit: 1000, diversity: 0.5 };
    // The choice is made after the last read, so only the turns since then count.
    let [releases, turns] = [0, 0];
    pool.on('release', () => {
      releases++;
      turns = 0;
    });
    const timer = setInterval(() => turns++, 1);
    const hits = await docs.search(query, options).finally(() => clearInterval(timer));
    expect(hits).toHaveLength(1000);
    expect(turns).toBeGreaterThan(1);

    const [last, stop] = [2 * releases, new AbortController()];
    pool.on('release', () => releases === last && setTimeout(() => stop.abort()));
    await failure(docs.search(query, { ...options, signal: stop.signal }), 'ABORTED');
  });

  test('many hits in one document do not each read its metadata', async () => {
    const docs = context.collection({ embedder });
    await docs.upsert({
      id: 'a',
      metadata: { blob: 'x'.repeat(250_000) },
      chunks: times(1200, (at) => ({ text: `word ${at}` })),
    });
    const script = `
      const { createRag, hashEmbedder } = await import('pg-rag');
      const rag = createRag({ db: process.argv[1] });
      const docs = rag.collection(process.argv[2], { embedder: hashEmbedder({ dimensions: 32 }) });
      for (const options of [{ mode: 'keyword' }, { mode: 'vector' }, { mode: 'hybrid' }, { neighbors: 1 }]) {
        const hits = await docs.search('word', { limit: 5000, ...options });
        console.log(hits.length + ' ' + hits.at(-1).metadata.blob.length);
      }
      await rag.close();`;
    const { code, stdout } = await node([
      '--max-old-space-size=128',
      '--input-type=module',
      '-e',
      script,
      context.url,
      docs.name,
    ]);
    expect({ code, stdout }).toEqual({ code: 0, stdout: `${'1200 250000\n'.repeat(3)}1 250000\n` });
  });

  test('edits at REPEATABLE READ do not pile up term statistics', async () => {
    const docs = context.collection({});
    const version = (at: number) => ({ id: 'a', text: times(50, (word) => `w${at % 2}x${word}`).join(' ') });
    const rows = async () =>
      (
        await context.query('select from rag.terms join rag.collections on id = collection_id where name = $1', [
          docs.name,
        ])
      ).length;
    await docs.upsert(version(0));
    for (let at = 1; at <= 60; at++) {
      await context.transaction(async (tx) => {
        await tx.query('set transaction isolation level repeatable read');
        await docs.withTransaction(tx).upsert(version(at));
      });
    }
    expect.soft(await rows()).toBeLessThan(500);
    expect(await driftedTerms(context)).toEqual([]);
    await docs.clear();
    expect(await rows()).toBe(0);
  });

  test('a large drop after a small one does not scan a table for each row', async () => {
    const { pool, rag, fullScans } = await countedDatabase();
    await rag.collection('small', { embedder }).upsert(times(10, note));
    // Postgres keeps the plans of cascading deletes, which it made for tiny tables.
    await pool.query('analyze');
    await rag.dropCollection('small');
    await rag.collection('large', { embedder }).upsert(times(500, note));
    expect(await fullScans(['documents', 'chunks', 'embeddings'], () => rag.dropCollection('large'))).toBeLessThan(20);
  });

  test('neighbors reads only the neighbours', async () => {
    const { rag, rowsRead } = await countedDatabase();
    const docs = rag.collection('long');
    await docs.upsert({
      id: 'a',
      chunks: times(4000, (at) => ({ text: `${at % 80 === 5 ? 'needle' : 'hay'} ${at}` })),
    });
    const search = async () => {
      const hits = await docs.search('needle', { limit: 50, neighbors: 1 });
      expect(hits.map(({ text }) => text.split('\n\n').length)).toEqual(Array(50).fill(3));
    };
    expect(await rowsRead(['chunks'], search)).toBeLessThan(1000);
  });

  test('duplicates() among documents with one footer searches once a chunk, or is refused early', async () => {
    const { rag, rowsRead } = await countedDatabase();
    const docs = rag.collection('footers', { embedder: givenVectors(32) });
    const footer = { text: 'All rights reserved.', embedding: vector(32) };
    await docs.upsert(
      times(500, (at) => ({ id: `${at}`, chunks: [{ text: `${at}`, embedding: vector(32) }, footer] })),
    );
    let outcome: number | string;
    const rows = await rowsRead(['embeddings'], async () => {
      outcome = await docs.duplicates().then(
        ({ length }) => length,
        ({ code }) => code,
      );
    });
    expect([(500 * 499) / 2, 'LIMIT_EXCEEDED']).toContain(outcome);
    // With no index, one search reads all 1,000 vectors.
    expect(rows / 1000).toBeLessThan(outcome === 'LIMIT_EXCEEDED' ? 500 : 1100);
  });
});

describe('a long keyword query', () => {
  const { text } = zipfTexts();
  let filled: Promise<ReturnType<typeof context.collection>>;
  const corpus = () => {
    filled ??= (async () => {
      const docs = context.collection({});
      await docs.upsert(
        times(40, (id) => ({ id: `${id}`, chunks: times(100, (at) => ({ text: text(100 * id + at) })) })),
      );
      return docs;
    })();
    return filled;
  };

  test('of 100 words finds the exact top ten', async () => {
    const docs = await corpus();
    let found = 0;
    for (let at = 0; at < 10; at++) {
      const query = text(10_000 + at);
      const [exact, usual] = await Promise.all([docs.search(query, { exact: true }), docs.search(query)]);
      found += usual.filter(({ score }) => score >= exact[9].score - 1e-9).length;
    }
    expect(found).toBe(100);
  });

  test('of 32,000 characters reads its chunks in a few rounds', async () => {
    const words = new Set(times(400, text).join(' ').split(' '));
    const { hits, keyword } = await (await corpus()).explain([...words].join(' ').slice(0, 32_000));
    expect(hits).toHaveLength(10);
    expect(keyword.terms.length).toBeGreaterThan(4000);
    expect(keyword.rounds).toBeLessThan(5);
  });
});

test('a very large document is exported over several lines, and comes back whole', async () => {
  const wide = givenVectors(16_000);
  const docs = context.collection({ embedder: wide });
  const embedding = vector(16_000);
  await docs.upsert({ id: 'a', chunks: times(260, (at) => ({ text: `part ${at}`, embedding })) });
  const lines = [];
  for await (const line of context.rag.exportCollection(docs.name)) lines.push(line);
  expect(Math.max(...lines.map(({ length }) => length))).toBeLessThan(18_000_000);
  await context.rag.importCollection(lines, { name: 'copy' });
  expect((await context.rag.collection('copy', { embedder: wide }).get('a')).chunks).toEqual(
    (await docs.get('a')).chunks,
  );
  expect(await context.rag.stats('copy')).toMatchObject({ documents: 1, vectors: 260 });
});

test('the batches of an upsert count the size of supplied vectors', async () => {
  const docs = context.collection({ embedder: givenVectors(16_000) });
  const embedding = vector(16_000);
  const totals = [];
  await docs.upsert(
    times(700, (at) => ({ id: `${at}`, chunks: [{ text: `${at}`, embedding }] })),
    { dryRun: true, onProgress: ({ added }) => totals.push(added) },
  );
  expect(totals.at(-1)).toBe(700);
  // A batch ends with the document that fills it.
  expect((totals[0] - 1) * embedding.byteLength).toBeLessThan(32 * 2 ** 20);
});

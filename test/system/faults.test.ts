// After each fault: every document is wholly old or wholly new, every acknowledged write is there, the term statistics
// equal a recount, a rerun converges, and no connection has leaked.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createRag, hashEmbedder } from '../../src/index.js';
import { findBinaries, startCluster } from '../support/cluster.js';
import { root } from '../support/commands.js';
import {
  driftedTerms,
  emptyDatabase,
  failure,
  migratedDatabase,
  noServer,
  openDatabase,
  type TestDatabase,
} from '../support/rag.js';
import { seededRandom } from '../support/synthetic.js';
import { expectOneVersion, storedVersions, versioned } from '../support/versions.js';

const embedder = hashEmbedder({ dimensions: 64 });
const all = (version: number, count = 300) => Array.from({ length: count }, (_, at) => versioned(`d${at}`, version));
const others =
  "from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'";
const midWrite = ({ query }: TestDatabase) =>
  vi.waitUntil(async () => (await query(`select 1 ${others} and backend_xid is not null`)).length, {
    timeout: 30_000,
    interval: 2,
  });

async function expectSound(database: TestDatabase, acknowledged: Map<string, number>, count = 300) {
  const stored = await storedVersions(database, embedder.id);
  for (const [id, version] of acknowledged) expect(stored.get(id)).toBeGreaterThanOrEqual(version);
  expect(await driftedTerms(database)).toEqual([]);
  await database.rag.collection('docs', { embedder }).upsert(all(9999, count));
  expect(new Set((await storedVersions(database, embedder.id)).values())).toEqual(new Set([9999]));
  expect([database.pool.idleCount, await database.query(`select query ${others} and state <> 'idle'`)]).toEqual([
    database.pool.totalCount,
    [],
  ]);
}

/** Writes through faults that `strike` causes in the middle of a write. */
async function writeThrough(database: TestDatabase, strike: () => unknown) {
  const rag = createRag({ db: database.url });
  const docs = rag.collection('docs', { embedder });
  const acknowledged = new Map<string, number>();
  let version = 0;
  for (let faults = 0; faults < 3; faults++) {
    const writing = (async () => {
      for (;;)
        for (const { id } of await docs.upsert(all(++version)).then(() => all(version))) acknowledged.set(id, version);
    })();
    const failed = failure(writing, 'CONNECTION_FAILED');
    await sleep(faults * 250);
    for (let ended = false; !ended; ) {
      await Promise.race([midWrite(database).then(strike), failed]);
      ended = await Promise.race([failed.then(() => true), sleep(500, false)]);
    }
    for (const id of (await failed).stored!) acknowledged.set(id, version);
  }
  await docs.upsert(all(++version, 1));
  await rag.close();
  return acknowledged;
}

describe.skipIf(noServer)('faults', () => {
  async function migrated() {
    const database = await migratedDatabase();
    return database;
  }

  test('a killed process', async () => {
    const database = await migrated();
    let last = 0;
    for (const round of [1, 2, 3]) {
      const writer = spawn(
        process.execPath,
        ['--import', 'tsx', 'test/support/writer.ts', database.url, String(round * 100)],
        { cwd: root },
      );
      writer.stdout.on('data', (lines) => {
        last = Number(String(lines).trim().split('\n').at(-1));
      });
      await once(writer.stdout, 'data');
      await midWrite(database);
      await sleep(round * 15);
      writer.kill('SIGKILL');
      await once(writer, 'close');
    }
    await expectSound(database, new Map(all(0).map(({ id }) => [id, last])));
  });

  test('killed connections', async () => {
    const database = await migrated();
    const strike = () => database.query(`select pg_terminate_backend(pid) ${others} and backend_xid is not null`);
    await expectSound(database, await writeThrough(database, strike));
  });

  test.skipIf(!findBinaries())('a server that crashes and restarts', async () => {
    const cluster = await startCluster();
    onTestFinished(cluster.stop);
    const database = await openDatabase(cluster.url);
    await database.rag.migrate();
    await expectSound(database, await writeThrough(database, cluster.crashAndRestart));
    await database.close();
  });

  test.each(['fails', 'hangs'])('an embedder that %s in the middle of a load', async (fault) => {
    const database = await migrated();
    await database.rag.collection('docs', { embedder }).upsert(all(3, 2200));
    const controller = new AbortController();
    const embed = (texts, context) => {
      if (!texts.some((text) => text.includes('d2100 '))) return embedder.embed(texts, context);
      if (fault === 'fails') return Promise.reject(new Error('down'));
      return new Promise<never>(() => {});
    };
    const load = database.rag
      .collection('docs', { embedder: { ...embedder, embed } })
      .upsert(all(6, 2200), { signal: controller.signal, onProgress: () => controller.abort() });
    const { stored } = await failure(load, fault === 'fails' ? 'PROVIDER_FAILED' : 'ABORTED');
    expect(stored).toHaveLength(2000);
    await expectSound(database, new Map(stored!.map((id) => [id, 6])), 2200);
  });
});

const stressSeconds = Number(process.env.STRESS_SECONDS ?? 10);

test.skipIf(noServer)(
  'eight writers on overlapping documents, beside readers, an index rebuild and a change of model',
  { timeout: (stressSeconds + 120) * 1000 },
  async () => {
    const database = await emptyDatabase();
    const { rag } = database;
    await rag.migrate();
    const next = { ...hashEmbedder({ dimensions: 48 }), id: 'next' };
    let docs = rag.collection('docs', { embedder });
    await docs.upsert(all(1, 500));
    await docs.index.ensure();

    const end = Date.now() + stressSeconds * 1000;
    const done = { writes: 0, hits: 0, rebuilds: 0 };
    let isChanging = true;
    const repeat = async (seed: number, step: (pick: (size: number) => number) => Promise<unknown>) => {
      const random = seededRandom(seed);
      while (Date.now() < end || isChanging) await step((size) => Math.floor(random() * size));
    };
    const write = async (pick) => {
      const ids = [...new Set(Array.from({ length: 8 }, () => `d${pick(40)}`))];
      await (pick(6) === 0 ? docs.delete({ ids }) : docs.upsert(ids.map((id) => versioned(id, pick(30)))));
      done.writes++;
    };
    const read = async (pick) => {
      const hits = await docs.search(`shared d${pick(40)} word${pick(50)}`, {
        mode: (['hybrid', 'vector', 'keyword'] as const)[pick(3)],
        neighbors: pick(2),
      });
      expect(hits.length).toBeGreaterThan(0);
      for (const hit of hits) expectOneVersion(hit);
      done.hits += hits.length;
    };
    const changeModel = async () => {
      await docs.reembed({ to: next });
      docs = rag.collection('docs', { embedder: next });
    };
    await Promise.all([
      ...[1, 2, 3, 4, 5, 6, 7, 8].map((seed) => repeat(seed, write)),
      ...[9, 10].map((seed) => repeat(seed, read)),
      repeat(0, () => docs.index.rebuild().then(() => sleep(1000, done.rebuilds++))),
      changeModel().finally(() => {
        isChanging = false;
      }),
    ]);

    await docs.dropEmbeddings(embedder.id);
    await storedVersions(database, next.id);
    expect(await driftedTerms(database)).toEqual([]);
    expect(Math.min(...Object.values(done))).toBeGreaterThan(0);
    // A writer retries after a deadlock, so only the server's own count shows that there was none.
    await database.query(`select pg_terminate_backend(pid, 5000) ${others}`);
    await vi.waitFor(() => database.query('select 1'));
    expect(
      await database.query('select deadlocks::int from pg_stat_database where datname = current_database()'),
    ).toEqual([{ deadlocks: 0 }]);
  },
);

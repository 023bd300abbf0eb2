import { describe, expect, test, vi } from 'vitest';
import { createRag } from '../../../src/index.js';
import { corpus } from '../../support/corpus.js';
import { failure, givenVectors, noServer, quietPool, useDatabase } from '../../support/rag.js';
import { smallIndexes, useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
useThresholds(smallIndexes);
const small = corpus(64);
const [query] = small.queries(1);

async function loaded(rows: number, data = small) {
  const docs = context.collection({ embedder: givenVectors(data.vector(0).length) });
  await docs.upsert(data.documents(0, rows));
  return docs;
}

/** Whether each vector index of the collection is valid, by name. */
async function indexesOf({ name }) {
  const rows = await context.query(
    `select relname, indisvalid from pg_index join pg_class c on c.oid = indexrelid, rag.spaces s join rag.collections on collections.id = collection_id
     where name = $1 and relname like 'embeddings\\_' || s.id || '\\_%'`,
    [name],
  );
  return Object.fromEntries(rows.map((row) => [row.relname, row.indisvalid]));
}

describe('choosing', () => {
  test('auto stays exact while that is as fast, then builds once, and tunes again as the data grows', async () => {
    const docs = await loaded(50);
    expect(await docs.index.ensure()).toMatchObject({ action: 'deferred', type: 'exact', chunks: 50 });
    await docs.upsert(small.documents(50, 120));
    const built = await docs.index.ensure();
    expect(built).toMatchObject({
      action: 'built',
      type: 'hnsw',
      m: 16,
      valid: true,
      meetsTarget: true,
      builtAt: expect.any(Date),
    });
    expect(await docs.index.ensure()).toEqual({ ...built, action: 'unchanged' });
    await docs.upsert(small.documents(120, 250));
    expect(await docs.index.ensure()).toMatchObject({ action: 'tuned', name: built.name });
    await docs.index.drop();
    expect([await indexesOf(docs), (await docs.explain(query)).vector!.plan, await docs.index.recall()]).toEqual([
      {},
      'exact',
      1,
    ]);
  });

  test('IVFFlat waits for data, and is trained again once outgrown', async () => {
    const docs = await loaded(50);
    expect(await docs.index.ensure({ type: 'ivfflat' })).toMatchObject({ action: 'deferred' });
    await docs.upsert(small.documents(50, 120));
    const first = await docs.index.ensure({ type: 'ivfflat' });
    expect(first).toMatchObject({ action: 'built', lists: 10, needsRebuild: false });
    await docs.upsert(small.documents(120, 250));
    expect(await docs.index.status()).toMatchObject({ needsRebuild: true });
    const second = await docs.index.ensure();
    expect(second).toMatchObject({ action: 'built', type: 'ivfflat', needsRebuild: false });
    expect(await indexesOf(docs)).toEqual({ [second.name!]: true });
    expect((await docs.explain(query, { probes: 3 })).vector).toMatchObject({
      indexes: [second.name],
      settings: { 'ivfflat.probes': 3 },
    });
  });

  test.each([
    [3072, null],
    [4096, 'binary'],
  ])('%i dimensions get an index, with quantization %s', async (dimensions, quantization) => {
    const data = corpus(dimensions);
    const docs = await loaded(250, data);
    const { name, ...status } = await docs.index.ensure({
      m: 8,
      efConstruction: 16,
      queries: data.queries(10),
      targetRecall: 0.9,
    });
    expect(status).toMatchObject({ quantization, meetsTarget: true });
    const { vector, hits } = await docs.explain({ vector: data.vector(7) });
    expect([vector!.indexes.includes(name!), hits[0].documentId]).toEqual([true, 'd7']);
  });

  test('deletes call for a rebuild, which shrinks the index', async () => {
    const docs = await loaded(500);
    const { sizeBytes } = await docs.index.ensure();
    await docs.delete({ filter: { n: { $gte: 240 } } });
    expect(await docs.index.status()).toMatchObject({ needsRebuild: true });
    expect(await docs.index.rebuild()).toMatchObject({
      needsRebuild: false,
      sizeBytes: expect.toSatisfy((size) => size < sizeBytes * 0.6),
    });
  });

  test('an index that was dropped by hand is reported and built again; a dropped collection takes its own along', async () => {
    const docs = await loaded(110);
    await context.query(`drop index rag.${(await docs.index.ensure()).name}`);
    expect([(await docs.index.status()).valid, (await docs.search(query)).length]).toEqual([false, 10]);
    const { name, action } = await docs.index.ensure();
    expect(action).toBe('built');
    await context.rag.dropCollection(docs.name);
    expect(await context.query('select 1 from pg_class where relname = $1', [name])).toEqual([]);
  });

  test('settings that contradict each other are refused', async () => {
    const { index } = await loaded(1);
    await failure(index.ensure({ m: 40, efConstruction: 64 }), 'INVALID_ARGUMENT', /twice m/);
    await failure(index.ensure({ type: 'hnsw', lists: 5 }), 'INVALID_ARGUMENT', /ivfflat/);
    await failure(context.collection({}).index.ensure(), 'EMBEDDER_REQUIRED');
    await context.transaction((tx) =>
      failure(context.collection().withTransaction(tx).index.ensure(), 'INVALID_ARGUMENT', /cannot join/),
    );
  });
});

describe.skipIf(noServer)('beside other work', () => {
  const waitingBuild =
    "select pid from pg_stat_progress_create_index where datname = current_database() and phase like 'waiting%'";

  /** An open write holds any concurrent build in its first phase. */
  async function stallBuild(docs, start: () => Promise<unknown>, meanwhile: (pid: number) => Promise<unknown>) {
    let build: Promise<unknown>;
    await context.transaction(async (tx) => {
      await docs.withTransaction(tx).upsert(small.documents(90_000, 90_001));
      build = start().catch((error) => error);
      await meanwhile(await vi.waitUntil(async () => (await context.query(waitingBuild))[0]?.pid, 20_000));
    });
    return build!;
  }

  test.each(['pg_cancel_backend', 'pg_terminate_backend'])(
    'after %s, inserts go on and a second try leaves one valid index',
    async (stop) => {
      const docs = await loaded(250);
      const outcome = await stallBuild(
        docs,
        () => docs.index.ensure(),
        async (pid) => {
          await docs.upsert(small.documents(250, 260));
          await context.query(`select ${stop}($1)`, [pid]);
        },
      );
      expect(outcome).toMatchObject({ name: 'RagError' });
      const [{ name }] = await Promise.all([docs.index.ensure(), docs.upsert(small.documents(260, 350))]);
      expect([await indexesOf(docs), await docs.count()]).toEqual([{ [name!]: true }, 351]);
    },
  );

  test('during a rebuild, searches use the old index', async () => {
    const docs = await loaded(250);
    const old = await docs.index.ensure();
    const rebuilt = await stallBuild(
      docs,
      () => docs.index.ensure({ m: 8 }),
      async () => {
        expect((await docs.explain(query)).vector!.indexes).toEqual([old.name]);
      },
    );
    expect((await docs.explain(query)).vector!.indexes).toEqual([(rebuilt as typeof old).name]);
    expect(Object.keys(await indexesOf(docs))).not.toContain(old.name);
  });

  test('processes that start against an indexed collection read no table of rows', async () => {
    const docs = await loaded(110);
    await docs.index.ensure();
    await context.transaction(async (tx) => {
      await tx.query('lock rag.documents, rag.chunks, rag.embeddings');
      const start = async () => {
        const db = quietPool(context.url, { lock_timeout: 2000 });
        return createRag({ db })
          .collection(docs.name, { embedder: givenVectors(64) })
          .index.ensure()
          .finally(() => db.end());
      };
      expect(await Promise.all([start(), start()])).toMatchObject([{ action: 'unchanged' }, { action: 'unchanged' }]);
    });
  });

  test('too little maintenance memory is named, and the old index still serves', async () => {
    const docs = await loaded(2000);
    const { name } = await docs.index.ensure({ m: 4, efConstruction: 8 });
    await failure(
      docs.index.ensure({ type: 'ivfflat', lists: 200, buildMemoryMb: 1 }),
      'INDEX_BUILD_FAILED',
      /maintenance_work_mem.*buildMemoryMb/,
    );
    expect([await indexesOf(docs), (await docs.explain(query)).vector!.indexes]).toEqual([{ [name!]: true }, [name]]);
  });

  // Aurora's defaults make the two settings equal, at about three quarters of the machine's memory.
  test.skipIf(noServer)(
    'a build asks for as much as shared_buffers only if the server has memory outside them',
    async () => {
      const docs = await loaded(110);
      const [{ buffers }] = await context.query(
        "select pg_size_bytes(current_setting('shared_buffers'))::float8 / 2 ^ 20 as buffers",
      );
      await context.query(`create table asked (mb float8);
      create function note_memory() returns event_trigger language plpgsql as $$ begin
        insert into public.asked values (pg_size_bytes(current_setting('maintenance_work_mem')) / 2 ^ 20); end $$;
      create event trigger note_memory on ddl_command_end when tag in ('CREATE INDEX') execute function note_memory()`);
      for (const cacheMb of [buffers, 3 * buffers]) {
        const db = quietPool(context.url, { options: `-c effective_cache_size=${cacheMb}MB` });
        const own = createRag({ db }).collection(docs.name, { embedder: givenVectors(64) });
        await own.index.rebuild({ type: 'ivfflat' }).finally(() => db.end());
      }
      await context.query('drop event trigger note_memory');
      expect(await context.query('select mb from asked')).toEqual([
        { mb: Math.max(256, buffers / 8) },
        { mb: Math.max(256, buffers) },
      ]);
    },
  );

  test('without shared memory, the build is tried again in one process', async () => {
    const docs = await loaded(110);
    // The error of a full /dev/shm, raised for any build that may use workers.
    await context.query(`
      create function no_shm() returns event_trigger language plpgsql as $$ begin
        if current_setting('max_parallel_maintenance_workers') <> '0' then
          raise 'could not resize shared memory segment' using errcode = '53100';
        end if; end $$;
      create event trigger no_shm on ddl_command_start when tag in ('CREATE INDEX') execute function no_shm()`);
    const result = await docs.index.ensure().finally(() => context.query('drop event trigger no_shm'));
    expect(await indexesOf(docs)).toEqual({ [result.name!]: true });
  });
});

import { beforeEach, expect, test } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { corpus } from '../../support/corpus.js';
import {
  driftedTerms,
  dropCollections,
  emptyDatabase,
  failure,
  givenVectors,
  recordingEmbedder,
  useDatabase,
} from '../../support/rag.js';
import { setThresholds, smallIndexes, useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
useThresholds(smallIndexes);
const data = corpus(64);
const setVersion = (version: string) =>
  context.query("update pg_extension set extversion = $1 where extname = 'vector'", [version]);
const examine = async (options = {}, db = context.db) => (await createRag({ db }).doctor(options)).findings;
const codes = async (options = {}) => (await examine(options)).map(({ severity, code }) => `${severity} ${code}`);

beforeEach(async () => {
  await setVersion('0.8.6');
  await dropCollections(context);
});

async function indexed(options = {}, rows = 150) {
  const docs = context.collection({ embedder: givenVectors(64) });
  await docs.upsert(data.documents(0, rows));
  return { docs, index: (await docs.index.ensure(options)).name };
}

test('a sound database has no finding', async () => {
  await indexed();
  await context.collection().upsert({ id: 'a', title: 'A', text: '# H\n\nword' });
  expect(await context.rag.doctor()).toEqual({ ok: true, findings: [] });
});

test('a pgvector with known faults', async () => {
  await setVersion('0.8.1');
  expect(await examine()).toMatchObject([
    {
      code: 'PGVECTOR_FAULTS',
      message: expect.stringContaining('CVE-2026-3172'),
      fix: expect.stringContaining('0.8.6'),
    },
  ]);
});

test('migrations that are pending, or from a newer version', async () => {
  const { rag, query } = await emptyDatabase();
  expect(await rag.doctor()).toMatchObject({ ok: false, findings: [{ code: 'MIGRATIONS_PENDING' }] });
  await rag.migrate();
  await query("insert into rag.migrations (hash, created_at) values ('future', 99999999999999)");
  expect((await rag.doctor()).findings).toMatchObject([{ code: 'SCHEMA_TOO_NEW' }]);
});

test("vectors that went with the app's reset of its schema, and their repair", async () => {
  const { db, rag, query } = await emptyDatabase();
  const open = () => createRag({ db }).collection('docs', { embedder: hashEmbedder({ dimensions: 8 }) });
  const column =
    "select format_type(atttypid, atttypmod), attnotnull, attstorage from pg_attribute where attrelid = 'rag.embeddings'::regclass and attname = 'embedding'";
  await rag.migrate();
  await open().upsert({ id: 'a', text: 'giraffe' });
  await open().index.ensure({ type: 'hnsw' });
  const before = await query(column);
  await query('drop schema public cascade');
  await failure(examine({ repair: true }, db), 'PGVECTOR_MISSING', /Make a schema/);
  await query('create schema public');

  for (const work of [() => rag.migrate(), () => open().search('giraffe')])
    await failure(work, 'VECTORS_LOST', /--repair/);
  expect(await examine({}, db)).toMatchObject([{ code: 'VECTORS_LOST', severity: 'error' }]);
  expect((await examine({ repair: true }, db)).map(({ code }) => code)).toEqual(
    expect.arrayContaining(['VECTORS_LOST', 'PENDING_EMBEDDINGS', 'INDEX_MISSING']),
  );
  expect([await query(column), await open().embedPending(), await open().index.ensure()]).toMatchObject([
    before,
    { chunks: 1 },
    { action: 'built' },
  ]);
  expect(await open().search('giraffe', { mode: 'vector' })).toMatchObject([{ documentId: 'a' }]);
});

test.each(['documents_metadata_idx', 'terms_stem_idx'])('%s is gone, and the advice restores it', async (name) => {
  await context.query(`drop index rag.${name}`);
  const findings = await examine();
  expect(findings).toMatchObject([{ code: 'INDEX_MISSING', message: expect.stringContaining(name) }]);
  await context.query(/CREATE INDEX.*/.exec(findings[0].fix)![0]);
  expect(await codes()).toEqual([]);
});

test('a vector index that is invalid, gone or left over', async () => {
  const { index } = await indexed();
  await context.query(`update pg_index set indisvalid = false where indexrelid = 'rag.${index}'::regclass`);
  expect(await codes()).toEqual(['error INDEX_INVALID']);
  await context.query(`alter index rag.${index} rename to embeddings_0_00000000`);
  expect(await codes()).toEqual(['warning INDEX_INVALID', 'error INDEX_MISSING']);
});

test('a large collection with no index', async () => {
  setThresholds({ largeCollection: 100 });
  await context
    .collection({ embedder: givenVectors(2) })
    .upsert({ id: 'a', chunks: Array(100).fill({ text: 'a', embedding: [1, 0] }) });
  expect(await codes()).toEqual(['error INDEX_MISSING']);
});

test('pending chunks are found by key, even in a collection that the statistics have not seen', async () => {
  await indexed({ m: 4, efConstruction: 8 }, 1500);
  await context
    .collection({ embedder: givenVectors(2) })
    .upsert({ id: 'a', chunks: Array(1000).fill({ text: 'a', embedding: [1, 0] }) });
  await context.transaction(async (tx) => {
    const entriesRead = async () =>
      Number(
        (await tx.query("select pg_stat_get_xact_tuples_returned('rag.embeddings_pkey'::regclass) as read")).rows[0]
          .read,
      );
    const before = await entriesRead();
    await examine({}, tx as never);
    expect((await entriesRead()) - before).toSatisfy((read) => read > 0 && read < 50_000);
  });
});

test('an index that is stale', async () => {
  const { docs } = await indexed();
  await docs.delete({ filter: { n: { $gte: 70 } } });
  expect(await codes()).toEqual(['warning INDEX_STALE']);
});

test('recall under its target', async () => {
  await indexed({ type: 'ivfflat', lists: 50 }, 500);
  await context.query(`update rag.spaces set index = index || '{"probes": 1}'`);
  await context.query('update rag.collections set revision = gen_random_uuid()');
  expect(await codes()).toEqual(['error RECALL_BELOW_TARGET']);
});

test('an index too large for memory', async () => {
  await indexed();
  await context.transaction(async (tx) => {
    await tx.query("set local effective_cache_size = '64kB'");
    expect(await examine({}, tx as never)).toMatchObject([{ code: 'INDEX_TOO_LARGE' }]);
  });
});

test('pending embeddings', async () => {
  await context.collection().namespace('a').upsert({ id: 'a', text: 'word' }, { embed: 'later' });
  expect(await examine()).toMatchObject([{ code: 'PENDING_EMBEDDINGS', message: expect.stringMatching(/: 1\.$/) }]);
});

test('term statistics that have drifted, and their repair', async () => {
  await context
    .collection()
    .namespace('a')
    .upsert(['one two', 'two three'].map((id) => ({ id, text: id })));
  await context.query("delete from rag.documents where id = 'one two'");
  expect([await codes(), await codes({ repair: true }), await codes()]).toEqual([
    ['error TERMS_DRIFTED'],
    ['warning TERMS_DRIFTED'],
    [],
  ]);
  expect(await driftedTerms(context)).toEqual([]);
});

test('a model that has changed behind its name, or cannot be reached', async () => {
  const embedder = recordingEmbedder();
  await context.collection({ embedder }).upsert({ id: 'a', text: 'some words' });
  const changed = async (texts, call) =>
    (await embedder.embed(texts, call)).map((vector: Float32Array) => vector.toReversed());
  expect(await codes({ embedders: [{ ...embedder, embed: changed }] })).toEqual(['error MODEL_CHANGED']);
  expect(await codes({ embedders: [{ ...embedder, embed: () => Promise.reject(new Error()) }] })).toEqual([
    'warning MODEL_UNCHECKED',
  ]);
});

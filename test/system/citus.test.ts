// Runs when TEST_CITUS_URL names the coordinator of a Citus cluster with workers. It drops the schema "rag" there.
import { sql } from 'drizzle-orm';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Collection, createRag, hashEmbedder, type Rag } from '../../src/index.js';
import { documents } from '../../src/store/schema.js';
import { corpus } from '../support/corpus.js';
import { failure, givenVectors, ids, migratedDatabase } from '../support/rag.js';
import { appRole } from '../support/roles.js';
import { expectOneVersion, versioned } from '../support/versions.js';

const url = process.env.TEST_CITUS_URL;
const data = corpus(64);
// Long enough to have keyword matches under every filter.
const query = {
  vector: data.queries(1)[0].vector,
  text: data
    .queries(8)
    .map(({ text }) => text)
    .join(' '),
};
const embedder = hashEmbedder({ dimensions: 64 });

test('without Citus, distribute says so', async () => {
  const { rag } = await migratedDatabase();
  await failure(rag.distribute({ by: 'document' }), 'DEPENDENCY_MISSING', /Citus/);
});

describe.skipIf(!url).each(['namespace', 'document'] as const)('Citus, by %s', (by) => {
  let pool: pg.Pool;
  let rag: Rag;
  let docs: Collection;
  let before: unknown;
  beforeAll(async () => {
    pool = new pg.Pool({ connectionString: url });
    await pool.query('drop schema if exists rag cascade');
    rag = createRag({ db: pool });
    await rag.migrate();
    docs = rag.collection('docs', { embedder: givenVectors(64), queryLog: true }).namespace('acme');
    await docs.upsert(data.documents(0, 500));
    before = await docs.search(query);
    await rag.distribute({ by });
  });
  afterAll(() => pool.end());

  test('rows move to the workers, and are found as before', async () => {
    const { rows } = await pool.query(
      "select count(distinct nodeport)::int as workers from citus_shards where table_name = 'rag.embeddings'::regclass",
    );
    expect(rows[0].workers).toBeGreaterThan(1);
    expect(await docs.search(query)).toEqual(before);
    await rag.distribute({ by });
    await failure(rag.distribute({ by: by === 'document' ? 'namespace' : 'document' }), 'SETTINGS_MISMATCH');
  });

  test('ingestion adds, reuses, updates, relabels and deletes', async () => {
    const texts = rag.collection('texts', { embedder }).namespace('acme');
    const all = (version: number) => Array.from({ length: 40 }, (_, at) => versioned(`d${at}`, version));
    expect(await texts.upsert(all(1))).toMatchObject({ added: 40 });
    expect(await texts.upsert({ ...versioned('d1', 1), id: 'copy' })).toMatchObject({ added: 1, embedded: 0 });
    expect(
      await texts.upsert({ ...versioned('d1', 1), id: 'copy', text: `Moved.\n\n${versioned('d1', 1).text}` }),
    ).toMatchObject({ embedded: 1 });
    expect(await texts.upsert({ ...versioned('d2', 1), metadata: { version: 1, new: true } })).toMatchObject({
      updated: 1,
      embedded: 0,
    });
    await Promise.all([2, 3, 4].map((version) => texts.upsert(all(version))));
    expect(await texts.sync(all(5).slice(2))).toMatchObject({ updated: 38, deleted: 3 });
    expect([
      await texts.delete({ filter: { version: 4 } }),
      await texts.count(),
      (await texts.list({ limit: 5 })).documents.length,
    ]).toEqual([0, 38, 5]);
    expect((await texts.get('d5'))!.chunks).toHaveLength(4);
    const hits = await texts.search('shared d7', { neighbors: 1 });
    expect(hits).not.toEqual([]);
    for (const hit of hits) expectOneVersion(hit);
  });

  // Tuning sends hundreds of searches, and each goes through the coordinator to the shards.
  test('the index is built and tuned, and search settings reach the workers', { timeout: 600_000 }, async () => {
    await docs.upsert(data.documents(500, 12_000));
    await docs.namespace('other').upsert(data.documents(20_000, 20_020));
    expect(await docs.index.ensure({ type: 'ivfflat', lists: 30 })).toMatchObject({
      action: 'built',
      meetsTarget: true,
      sizeBytes: expect.toSatisfy((size) => size > 1e6),
    });
    expect(await data.recall(docs, { probes: 1 }, 20)).toBeLessThan(0.9);
    expect(await data.recall(docs, { probes: 30 }, 20)).toBe(1);
    const { name } = await docs.index.ensure({ type: 'hnsw' });
    const { vector, hits } = await docs.explain({ vector: query.vector }, { efSearch: 77 });
    expect([vector!.plan, vector!.indexes.some((index) => index.startsWith(name!)), hits.length]).toEqual([
      'index',
      true,
      10,
    ]);
    expect(await data.recall(docs, {}, 200)).toBeGreaterThan(0.95);
  });

  test.each(['hybrid', 'vector', 'keyword'] as const)('%s search, with filters and refinement', async (mode) => {
    const where = sql`${documents.id} like '%1'`;
    for (const options of [
      {},
      { filter: { tenth: 1 } },
      { filter: { n: { $lt: 600 } } },
      { where },
      { perDocument: 1, diversity: 0.2, neighbors: 1, minSimilarity: -1 },
    ]) {
      const [found, exact] = [
        await docs.search(query, { mode, ...options }),
        await docs.search(query, { mode, ...options, exact: true }),
      ];
      expect([found.length, found[0]?.documentId]).toEqual([10, exact[0].documentId]);
    }
    const [{ chunks }] = data.documents(20_003, 20_004);
    const ofOther = ids(await docs.namespace('other').search({ ...query, text: chunks[0].text }, { mode }));
    expect(ofOther).not.toEqual([]);
    expect(ofOther.filter((id) => Number(id.slice(1)) < 20_000)).toEqual([]);
  });

  test.each(['english', 'german'])('a search page in %s, with prefixes, typos and phrases', async (language) => {
    const pages = rag.collection(`pages-${language}`, { language }).namespace('acme');
    await pages.upsert([
      { id: 'a', text: 'The warranty covers batteries.', metadata: { kind: 'legal' } },
      { id: 'b', text: 'Batteries need no covers.', metadata: { kind: 'help' } },
    ]);
    for (const [text, options] of [
      ['warr', { prefix: true }],
      ['warrenty', { typos: true }],
      ['werran', { prefix: true, typos: true }],
      ['"covers batteries"', { syntax: 'web' }],
      ['covers -need', { syntax: 'web' }],
      ['warranty covers', { match: 'all' }],
    ] as const) {
      expect(await pages.searchDocuments(text, { ...options, facets: ['kind'], highlight: true }), text).toMatchObject({
        documents: [{ id: 'a' }],
        total: 1,
        facets: { kind: [{ value: 'legal', count: 1 }] },
      });
    }
    await rag.dropCollection(pages.name);
  });

  test('dates in the filters of reads, deletes and syncs', async () => {
    const dated = rag.collection('dated').namespace('acme');
    const day = (at: number) => new Date(Date.UTC(2026, 0, at));
    const spellings = ['2026-01-01', '2026-01-02T02:00+02:00', '2026-01-03T00:00:00.000Z', '2026-02-31'];
    await dated.upsert(spellings.map((on, at) => ({ id: `d${at}`, text: 'Meeting', metadata: { on, days: [on, 1] } })));
    const filter = { days: { $containsAny: [day(1), day(2)] } };
    expect(ids(await dated.search('meeting', { filter })).sort()).toEqual(['d0', 'd1']);
    expect(await dated.get('d1', { filter: { days: { $contains: day(2) } } })).toMatchObject({ id: 'd1' });
    expect(await dated.delete({ ids: ['d0', 'd2'], filter })).toBe(1);
    expect(await dated.delete({ filter: { on: { $lt: day(3) } } })).toBe(1);
    expect(
      await dated.sync([{ id: 'new', text: 'Meeting', metadata: { on: day(4) } }], {
        filter: { on: { $gte: day(1) } },
      }),
    ).toMatchObject({ added: 1, deleted: 1 });
    expect((await dated.list()).documents.map(({ id }) => id)).toEqual(['d3', 'new']);
    await rag.dropCollection(dated.name);
  });

  test('conditions are looked up by key in a collection that the statistics have not seen', async () => {
    await pool.query('analyze rag.documents, rag.chunks, rag.embeddings');
    const fresh = rag.collection('fresh', { embedder }).namespace('acme');
    await fresh.upsert(
      Array.from({ length: 1500 }, (_, n) => ({ id: `d${n}`, text: `Part ${n} of the manual`, metadata: { n } })),
    );
    const client = await pool.connect();
    await client.query('begin');
    // Each shard's worker counts the pages that this transaction has read.
    const pagesRead = async (): Promise<number> => {
      const shards = ['documents', 'chunks', 'embeddings'].map(
        (table) => `
        select pg_stat_get_xact_blocks_fetched(tableoid)::int as pages from rag.${table} where namespace = 'acme' group by namespace, tableoid`,
      );
      let total = 0;
      for (const text of shards) for (const { pages } of (await client.query(text)).rows) total += pages;
      return total;
    };
    const counts: number[] = [];
    for (const options of [{ syntax: 'web' }, { filter: { n: { $gte: 0 } } }] as const) {
      const before = await pagesRead();
      await fresh.withTransaction(client).search('manual -absent', options);
      counts.push((await pagesRead()) - before);
    }
    await client.query('rollback').finally(() => client.release());
    await rag.dropCollection(fresh.name);
    expect(Math.min(...counts)).toBeGreaterThan(0);
    expect(Math.max(...counts)).toBeLessThan(7000);
  });

  test('similar, duplicates, context and the query log', async () => {
    const other = docs.namespace('other');
    const [original] = data.documents(20_000, 20_001);
    await other.upsert([original, { ...original, id: 'copy' }]);
    expect([ids(await other.similar('copy'))[0], await other.duplicates({ minSimilarity: 0.999 })]).toMatchObject([
      'd20000',
      [{ documentIds: ['copy', 'd20000'] }],
    ]);
    expect((await docs.context(query, { compress: true })).passages.length).toBeGreaterThan(0);
    expect([
      (await docs.queryLog.list({ limit: 1 })).length,
      await docs.queryLog.prune({ before: new Date(0) }),
    ]).toEqual([1, 0]);
  });

  test('a change of model, of language and of name, row security and the doctor', async () => {
    const to = { ...hashEmbedder({ dimensions: 32 }), id: 'next' };
    await rag.collection('texts', { embedder }).reembed({ to });
    const texts = rag.collection('texts', { embedder: to }).namespace('acme');
    await texts.dropEmbeddings(embedder.id);
    await texts.reconfigure({ language: 'simple', chunking: { maxTokens: 8 } });
    await rag.setRowSecurity(true);
    const asApp = createRag({ db: await appRole(url!) }).collection('texts', { embedder: to });
    expect([(await asApp.namespace('acme').search('of')).length, await asApp.search('of')]).toEqual([10, []]);
    expect((await rag.doctor()).findings.filter(({ code }) => code !== 'PGVECTOR_FAULTS')).toEqual([]);
    await rag.swapCollections('texts', 'docs');
    expect([await rag.dropCollection('texts'), await rag.collection('docs').namespace('acme').clear()]).toEqual([
      true,
      38,
    ]);
  });
});

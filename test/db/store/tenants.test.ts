import { sql } from 'drizzle-orm';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { corpus } from '../../support/corpus.js';
import { failure, givenVectors, noServer, useDatabase } from '../../support/rag.js';
import { appRole } from '../../support/roles.js';
import { smallIndexes, useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
useThresholds(smallIndexes);
const embedder = hashEmbedder({ dimensions: 32 });
const tenants = ['acme', 'Acme', "o'neil\\", '%', undefined];
const echo = {
  async *stream(messages) {
    yield { text: `${messages.at(-1).content} [1]` };
  },
};

/** Every text, title and metadata value carries its tenant's mark. Ids and most words are shared. */
async function randomCalls(db, numRuns: number) {
  const rag = createRag({ db, resultCache: { ttlMs: 60_000 } });
  const make = (mark: string, id: string) => ({
    id,
    title: mark,
    text: `# One\n\nshared ${mark}\n\n# Two\n\nshared ${id}`,
    metadata: { mark, kind: 'any' },
  });
  const calls = {
    upsert: (docs, id, mark, ids) =>
      docs.upsert(make(mark, id), { embed: id === 'c' ? 'later' : 'now' }).then(() => ids.add(id)),
    sync: (docs, id, mark, ids) => docs.sync([make(mark, id)]).then(() => [ids.clear(), ids.add(id)]),
    delete: (docs, id, _mark, ids) => docs.delete({ ids: [id] }).then(() => ids.delete(id)),
    deleteByFilter: (docs, _id, _mark, ids) => docs.delete({ filter: { kind: 'any' } }).then(() => ids.clear()),
    clear: (docs, _id, _mark, ids) => docs.clear().then(() => ids.clear()),
    get: (docs, id) => docs.get(id),
    search: (docs) => docs.search('shared', { neighbors: 1, diversity: 0.3, where: sql`true or true` }),
    vector: (docs) => docs.search('shared', { mode: 'vector', filter: { $not: { kind: 'none' } } }),
    explain: (docs, _id, mark) =>
      docs.explain(`shared ${tenants.map((_, at) => `mark${at}`).join(' ')}`).then((result) => [mark, result]),
    similar: (docs, id) => docs.similar(id).catch((error) => void expect(error.code).toBe('NOT_FOUND')),
    duplicates: async (docs, _id, _mark, ids) =>
      void expect([...ids]).toEqual(
        expect.arrayContaining((await docs.duplicates({ minSimilarity: 0 })).flatMap((pair) => pair.documentIds)),
      ),
    answer: (docs, _id, mark) => docs.answer(`shared ${mark}`, { model: echo, compress: true }),
    log: async (docs) => [await docs.queryLog.list(), await docs.queryLog.gaps({ minSimilarity: 2 })],
  };
  const step = fc.tuple(
    fc.nat(tenants.length - 1),
    fc.constantFrom('upsert', 'upsert', 'upsert', 'upsert', ...Object.keys(calls)),
    fc.constantFrom(...'abc'),
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 30, maxLength: 40 }), async (steps) => {
    const shared = rag.collection(context.collection().name, { embedder, queryLog: true });
    const handles = tenants.map((tenant) => (tenant === undefined ? shared : shared.namespace(tenant)));
    const expected = tenants.map(() => new Set<string>());
    for (const [at, call, id] of steps) {
      const marks =
        JSON.stringify((await calls[call](handles[at], id, `mark${at}`, expected[at])) ?? '').match(/mark\d/g) ?? [];
      expect(marks.filter((mark) => mark !== `mark${at}`)).toEqual([]);
    }
    for (const [at, docs] of handles.entries()) {
      expect((await docs.list()).documents.map(({ id, title }) => `${id} ${title}`)).toEqual(
        [...expected[at]].sort().map((id) => `${id} mark${at}`),
      );
    }
  });
  await fc.assert(property, { seed: 1, numRuns });
}

test("random calls never show or remove another tenant's data", () => randomCalls(context.db, 12));

describe.skipIf(noServer)('row-level security, as a role that owns no table', () => {
  test('random calls work as before', async () => {
    await context.rag.setRowSecurity(true);
    await randomCalls(await appRole(context.url), 6);
  });

  test('raw SQL sees the one tenant that it names, in every table that has tenant data', async () => {
    const refused = {
      ...embedder,
      embed: (texts, call) => (texts.includes('bad') ? Promise.reject(new Error()) : embedder.embed(texts, call)),
    };
    const docs = context.collection({ embedder: refused, queryLog: true });
    for (const tenant of ['one', 'two']) {
      await docs.namespace(tenant).sync(
        ['good', 'bad'].map((id) => ({ id, text: id })),
        { embed: 'later' },
      );
      await docs.namespace(tenant).search('good');
    }
    await docs.embedPending();
    await docs.namespace('bulk').upsert(Array.from({ length: 100 }, (_, n) => ({ id: `d${n}`, text: `word${n}` })));
    await docs.index.ensure();
    await context.query(
      "create table notes as select 1 as id, org, repeat('x', 5000) as title from unnest('{one,two}'::text[]) org",
    );
    await context.query('alter table notes alter id set not null');
    // The titles are too long, so the rows stay in the queue.
    await context.collection({}).follow({ table: 'notes', id: 'id', title: 'title', text: 'org', namespace: 'org' });
    await context.query('delete from notes');
    const app = await appRole(context.url, { max: 1 });
    await createRag({ db: app }).collection(docs.name).namespace('two').search('good');
    const tables = await context.query(
      "select table_name from information_schema.columns where table_schema = 'rag' and column_name = 'namespace'",
    );
    expect(tables).toHaveLength(11);
    for (const { table_name } of tables) {
      const [unnamed, , named] = (await app.query(
        `select from rag.${table_name}; set local rag.namespace = 'one'; select distinct namespace from rag.${table_name}`,
      )) as never;
      expect([unnamed.rowCount, named.rows]).toEqual([0, [{ namespace: 'one' }]]);
    }
    await expect(
      app.query("set local rag.namespace = 'one'; update rag.documents set namespace = 'three'"),
    ).rejects.toThrow(/row-level security/);
    const [{ id }] = await context.query('select id from rag.collections where name = $1', [docs.name]);
    expect((await app.query(`select rag.matching_chunks(${id}, 'good')`)).rows).toEqual([]);
  });

  test.each(['english', 'german'])('words, prefixes and typos in %s are looked up by index', async (language) => {
    const owned = context.collection({ language });
    await owned.upsert([
      { id: 'filler', text: Array.from({ length: 3000 }, (_, at) => `zone${at}`).join(' ') },
      { id: 'wanted', text: 'The warranty covers batteries.' },
    ]);
    await context.rag.setRowSecurity(true);
    const app = await appRole(context.url, { max: 1 });
    const client = await app.connect();
    const docs = createRag({ db: app }).collection(owned.name).withTransaction(client);
    await client.query('begin');
    const found = [
      await docs.search('warranty'),
      await docs.search('warr', { prefix: true }),
      await docs.search('warrenty', { typos: true }),
      await docs.search('barter', { prefix: true, typos: true }),
    ];
    const { rows } = await client.query(
      "select sum(pg_stat_get_xact_tuples_returned(indexrelid))::int as read from pg_index where indrelid = 'rag.terms'::regclass",
    );
    await client.query('rollback').finally(() => client.release());
    expect(found.map((hits) => hits[0]?.documentId)).toEqual(['wanted', 'wanted', 'wanted', 'wanted']);
    expect(rows[0].read).toSatisfy((read) => read > 0 && read < 100);
  });

  test('both indexes are still used, and work on a whole collection is refused rather than done in part', async () => {
    const data = corpus(32);
    const owned = context.collection({ embedder: givenVectors(32) });
    await owned.namespace('one').upsert(data.documents(0, 300));
    const { name } = await owned.index.ensure();
    const app = await appRole(context.url, { max: 1 });
    const docs = createRag({ db: app })
      .collection(owned.name, { embedder: givenVectors(32) })
      .namespace('one');
    const [query] = data.queries(1);

    const client = await app.connect();
    const scans = async (index: string) =>
      Number((await client.query(`select pg_stat_get_xact_numscans('rag.${index}'::regclass) as scans`)).rows[0].scans);
    await client.query("begin; set local rag.namespace = 'mine'");
    expect(await docs.withTransaction(client).search(query)).toEqual(await owned.namespace('one').search(query));
    expect(
      Math.min(await scans('terms_stem_idx'), await scans('chunks_number_idx'), await scans(name!)),
    ).toBeGreaterThan(0);
    await docs.withTransaction(client).upsert(data.documents(0, 301));
    expect((await client.query('show rag.namespace')).rows).toEqual([{ 'rag.namespace': 'mine' }]);
    await client.query('rollback').finally(() => client.release());

    const staged = context.collection();
    await staged.upsert({ id: 'a', text: 'a' });
    const state = 'select * from rag.collections c left join rag.spaces s on c.id = collection_id order by c.id, s.id';
    const before = await context.query(state);
    for (const work of [
      () => docs.embedPending(),
      () => docs.index.rebuild(),
      () => docs.index.recall(),
      () => docs.index.drop(),
      () => docs.reconfigure({ language: 'german' }),
      () => docs.reembed({ to: embedder }),
      () => docs.dropEmbeddings('given'),
      () => createRag({ db: app }).swapCollections(docs.name, staged.name),
      () => createRag({ db: app }).dropCollection(docs.name),
      () => createRag({ db: app }).setRowSecurity(false),
    ])
      await failure(work, 'PERMISSION_DENIED', /role that owns/);
    expect(await context.query(state)).toEqual(before);

    const withOwner = createRag({ db: app, directDb: context.db }).collection(owned.name, {
      embedder: givenVectors(32),
    });
    expect(await withOwner.index.rebuild()).toMatchObject({ action: 'built', chunks: 300 });
    await context.rag.setRowSecurity(false);
    await failure(docs.index.drop(), 'PERMISSION_DENIED', /role that owns/);
    expect(await docs.index.status()).toMatchObject({ type: 'hnsw', valid: true });
    expect([
      (await app.query('select from rag.documents limit 1')).rowCount,
      (await docs.search(query)).length,
    ]).toEqual([1, 10]);
  });
});

import { sql } from 'drizzle-orm';
import { beforeAll, describe, expect, test } from 'vitest';
import type { Collection } from '../../src/index.js';
import { documents } from '../../src/store/schema.js';
import { corpus } from '../support/corpus.js';
import { dot } from '../support/lsa.js';
import { givenVectors, ids, noServer, useDatabase } from '../support/rag.js';
import { useThresholds } from '../support/thresholds.js';

const context = useDatabase();
// A fifth of the defaults.
useThresholds({ exactFloor: 200, largeCollection: 2000, bitCeiling: 3000 });
const data = corpus(48);
const [query] = data.queries(1);
const cosine = (a, b) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));

describe.skipIf(noServer)('on 4,000 rows', () => {
  let docs: Collection;
  let index: string;
  beforeAll(async () => {
    docs = context.collection({ embedder: givenVectors(48) });
    await docs.upsert(data.documents(0, 4000));
    await docs.namespace('small').upsert(data.documents(20_000, 20_030));
    for (const _ of [1, 2]) await docs.search(query);
    index = (await docs.index.ensure()).name!;
  });

  test('the missing index was reported once', () => {
    expect(context.events.filter(({ type }) => type === 'warning')).toMatchObject([
      { code: 'NO_INDEX', collection: docs.name },
    ]);
  });

  test.each([
    ['vector', undefined],
    ['vector', 0.3],
    ['hybrid', undefined],
    ['hybrid', 0.3],
  ] as const)('%s search with minSimilarity %s uses the indexes', async (mode, minSimilarity) => {
    const { vector, keyword, hits } = await docs.explain(query, { mode, minSimilarity });
    expect([vector!.plan, vector!.indexes.includes(index), hits.length]).toEqual(['index', true, 10]);
    if (mode === 'hybrid')
      expect(keyword!.indexes).toEqual(expect.arrayContaining(['terms_stem_idx', 'chunks_number_idx']));
  });

  test.each([
    [{ filter: { tenth: { $ne: 3 } } }, 'index', { capped: true }],
    [{ where: sql`${documents.id} not like '%3'` }, 'index', { capped: true }],
    [{ filter: { tenth: 3 } }, 'exact', { capped: true }],
    [{ where: sql`${documents.id} like '%3'` }, 'exact', { capped: true }],
    [{ filter: { thousandth: { $in: [1, 2, 3, 4, 5] } } }, 'exact', { chunks: 20, capped: false }],
    [{ where: sql`${documents.id} like 'd1_3'` }, 'exact', { chunks: 10, capped: false }],
  ])('the plan follows the count of matches, and recall holds (%#)', async (options, plan, matching) => {
    const explained = await docs.explain({ vector: query.vector }, options);
    expect(explained).toMatchObject({ vector: { plan }, matching, hits: { length: 10 } });
    expect(explained.vector!.indexes.includes(index)).toBe(plan === 'index');
    expect(await data.recall(docs, options, 50)).toBeGreaterThanOrEqual(0.95);
  });

  test('a small tenant beside a large one is searched exactly', async () => {
    expect(await docs.namespace('small').explain(query, { limit: 50 })).toMatchObject({
      vector: { plan: 'exact' },
      hits: { length: 30 },
    });
  });

  test.each([
    [3700, 'exact'],
    [800, 'index-then-exact'],
  ])('a filter that leaves out the nearest %i rows still finds the best of the rest', async (limit, plan) => {
    const near = ids(
      await docs.search({ vector: query.vector }, { limit: Math.min(limit, 4000 - limit), exact: true }),
    );
    const far = ids(await docs.search({ vector: query.vector.map((x) => -x) }, { limit: 300, exact: true }));
    const where =
      plan === 'exact'
        ? sql`${documents.id} = any(${sql.param(far)})`
        : sql`${documents.id} <> all(${sql.param(near)})`;
    const options = { where };
    const { vector, hits } = await docs.explain({ vector: query.vector }, options);
    expect(vector!.plan).toBe(plan);
    expect(hits).toEqual(await docs.search({ vector: query.vector }, { ...options, exact: true }));
  });

  test('with longer vectors, the rest are ranked by their bits', async () => {
    const wide = corpus(256);
    const own = context.collection({ embedder: givenVectors(256) });
    await own.upsert(wide.documents(0, 4000));
    await own.index.ensure();
    const { vector } = wide.queries(1)[0];
    const where = sql`${documents.id} <> all(${sql.param(ids(await own.search({ vector }, { limit: 900, exact: true })))})`;
    const explained = await own.explain({ vector }, { where });
    const best = ids(await own.search({ vector }, { where, exact: true }));
    expect(explained.vector!.plan).toBe('index-then-bits');
    for (const options of [{ filter: { tenth: 3 } }, { where: sql`${documents.id} like '%3'` }]) {
      expect((await own.explain({ vector }, options)).vector!.plan).toBe('bits');
      expect(await wide.recall(own, options, 20)).toBeGreaterThanOrEqual(0.95);
    }
    expect(ids(explained.hits).filter((id) => best.includes(id)).length).toBeGreaterThanOrEqual(9);
  });

  test.each(['vector', 'hybrid'] as const)(
    '%s search gives as many hits as asked for, above 1,000 too',
    async (mode) => {
      const half = { tenth: { $lt: 5 } };
      for (const [limit, filter, expected] of [
        [1500, undefined, 1500],
        [1900, half, 1900],
        [3000, half, 2000],
      ] as const) {
        const hits = await docs.search(query, { mode, limit, filter });
        expect(new Set(ids(hits)).size).toBe(expected);
        // A long list must be the best chunks, and not merely long.
        const best = new Set(ids(await docs.search(query, { mode, limit, filter, exact: true })));
        expect(ids(hits).filter((id) => best.has(id)).length / expected).toBeGreaterThan(0.95);
        if (mode === 'hybrid') continue;
        const cosines = ids(hits).map((id) => cosine(query.vector, data.vector(Number(id.slice(1)))));
        // Vectors are stored at half precision.
        expect(cosines.filter((value, at) => value > cosines[at - 1] + 0.002)).toEqual([]);
      }
    },
  );

  test('a range filter uses its field index', async () => {
    await docs.index.ensureField('n', 'number');
    const scans = () =>
      context.transaction(async (tx) => {
        const count = async () =>
          Number(
            (
              await tx.query(
                "select sum(pg_stat_get_xact_numscans(oid)) from pg_class where relname like 'documents_field%'",
              )
            ).rows[0].sum,
          );
        const before = await count();
        expect(await docs.withTransaction(tx).search(query, { filter: { n: { $gte: 100, $lt: 105 } } })).toHaveLength(
          5,
        );
        return (await count()) - before;
      });
    expect(await scans()).toBeGreaterThan(0);
    await docs.index.dropField('n', 'number');
    expect(await scans()).toBe(0);
    // A value far longer than a btree entry must still be storable.
    await docs.index.ensureField('n', 'string');
    await docs
      .namespace('long')
      .upsert(data.documents(0, 1).map((one) => ({ ...one, metadata: { n: JSON.stringify(data.queries(20)) } })));
  });

  test('dead rows in the index do not shorten the result', async () => {
    await context.query('alter table rag.embeddings set (autovacuum_enabled = off)');
    await docs.delete({ ids: ids(await docs.search({ vector: query.vector }, { limit: 1000, exact: true })) });
    const hits = await docs.search({ vector: query.vector });
    const exact = ids(await docs.search({ vector: query.vector }, { exact: true, limit: 30 }));
    expect(hits).toHaveLength(10);
    expect(exact).toEqual(expect.arrayContaining(ids(hits)));
  });
});

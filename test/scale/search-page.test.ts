import { beforeAll, describe, expect, test } from 'vitest';
import type { Collection } from '../../src/index.js';
import { corpus } from '../support/corpus.js';
import { words } from '../support/library.js';
import { documentIds, expectNoRepeats, readPages } from '../support/paging.js';
import { givenVectors, ids, useDatabase } from '../support/rag.js';

const context = useDatabase();

describe('with a vector index, and more matches than are scored at once', () => {
  const data = corpus(24);
  let large: Collection;
  beforeAll(async () => {
    large = context.collection({ embedder: givenVectors(24) });
    await large.upsert(
      data.documents(0, 4000).map(({ chunks: [{ text, embedding }], ...rest }, n) => ({
        ...rest,
        chunks: [{ text: `${text} ${words.filter((_, at) => n % (at + 2) === 0).join(' ')}`, embedding }],
      })),
    );
    await large.index.ensure();
  });
  const asked = data.queries(2).map(({ vector, text }) => ({ vector, text: `${text} otter walrus heron` }));
  const variants = [
    {},
    { filter: { tenth: { $lt: 7 } }, perDocument: 1 },
    { boost: [{ filter: { tenth: 3 }, weight: 1 }] },
  ];

  test.each(['keyword', 'hybrid'] as const)('%s pages of any sizes fit together', async (mode) => {
    for (const [at, variant] of variants.entries()) {
      const search = (page) => large.search(asked[at % 2], { mode, ...variant, ...page });
      const paged = await readPages(search, [10, 45, 130], 500);
      expectNoRepeats(ids(paged));
      expect(ids(paged)).toEqual(ids(await search({ limit: paged.length })));
    }
  });

  test('vector pages of one size never repeat, and skip nothing that is near', async () => {
    expect((await large.explain(asked[0], { mode: 'vector' })).vector!.plan).toMatch(/^index/);
    for (const [at, variant] of variants.entries()) {
      const search = (page) => large.search(asked[at % 2], { mode: 'vector', efSearch: 10, ...variant, ...page });
      const paged = ids(await readPages(search, [20], 300));
      expect(paged).toHaveLength(300);
      expectNoRepeats(paged);
      expect(paged).toEqual(expect.arrayContaining(ids(await search({ limit: 20, exact: true }))));
    }
  });

  test.each(['keyword', 'hybrid', 'vector'] as const)('%s pages of documents end at the total', async (mode) => {
    const query = { ...asked[0], text: 'otter walrus heron' };
    const options = { mode, maxTotal: 10_000 };
    const { total, totalIsExact } = await large.searchDocuments(query, options);
    const read = async (page) => documentIds(await large.searchDocuments(query, { ...options, ...page }));
    const paged = await readPages<string>(read, mode === 'vector' ? [20] : [10, 300, 1200]);
    expectNoRepeats(paged);
    expect({ total, totalIsExact }).toEqual({ total: paged.length, totalIsExact: true });
    if (mode === 'keyword') expect(total).toBe(2667);
  });

  test('counting stops at maxTotal, and says so', async () => {
    const count = (query: string, maxTotal?: number) => large.searchDocuments(query, { mode: 'keyword', maxTotal });
    expect(await count('otter')).toMatchObject({ total: 1000, totalIsExact: false });
    expect(await count('otter', 1999)).toMatchObject({ total: 1999, totalIsExact: false });
    expect(await count('otter', 2000)).toMatchObject({ total: 2000, totalIsExact: true });
  });

  test('facets that stop at maxTotal are the same on every page', async () => {
    const options = { mode: 'keyword' as const, facets: ['tenth'] };
    const facetsAt = async (offset: number) =>
      (await large.searchDocuments('otter walrus', { ...options, offset })).facets;
    expect(await facetsAt(300)).toEqual(await facetsAt(0));
  });

  test('a boost lifts a weak match from behind thousands', async () => {
    const boost = [{ filter: { n: 3998 }, weight: 100 }];
    const hits = await large.search('otter walrus heron badger', { mode: 'keyword', boost, limit: 1 });
    expect(ids(hits)).toEqual(['d3998']);
  });

  test('a phrase and an exclusion are found however few chunks pass them', async () => {
    const wanted = Array.from({ length: 4000 }, (_, n) => n).filter((n) => n % 143 === 0 && n % 2 && n % 3);
    const query = { vector: asked[0].vector, text: '"rabbit donkey" -otter -walrus' };
    for (const mode of ['keyword', 'vector', 'hybrid'] as const) {
      const hits = await large.search(query, { mode, syntax: 'web', limit: 20 });
      expect(ids(hits).sort(), mode).toEqual(wanted.map((n) => `d${n}`).sort());
    }
  });
});

// Paging, totals, facets, boosts, ranking and searching several collections.
import { sql } from 'drizzle-orm';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { type Collection, createRag, hashEmbedder } from '../../../src/index.js';
import { type Book, chunksOf, key, library, marked, words } from '../../support/library.js';
import { documentIds, expectNoRepeats, readPages } from '../../support/paging.js';
import { failure, givenVectors, ids, noServer, useDatabase } from '../../support/rag.js';
import { appRole } from '../../support/roles.js';

const context = useDatabase();
const embedder = hashEmbedder({ dimensions: 32 });
const books = library(70);
let docs: Collection;
beforeAll(async () => {
  docs = context.collection({ embedder });
  await docs.upsert(books);
  await docs.namespace('other').upsert(library(20, 2));
});

const maybe = (...values) => fc.constantFrom(undefined, ...values);
const queries = fc.shuffledSubarray(words, { minLength: 1, maxLength: 3 }).map((some) => some.join(' '));
const pageSizes = fc.array(fc.integer({ min: 7, max: 45 }), { minLength: 1, maxLength: 3 });
const scopes = [
  { options: {}, keeps: () => true },
  { options: { filter: { team: 'red' } }, keeps: ({ metadata }) => metadata.team === 'red' },
  { options: { where: sql`(metadata->>'n')::int % 3 = 0` }, keeps: ({ metadata }) => metadata.n % 3 === 0 },
];
const rankings = fc.record({
  match: maybe('all'),
  fusion: maybe('rrf'),
  boost: maybe([{ filter: { team: 'blue' }, weight: 2 }]),
  perDocument: maybe(1, 2),
});
const byLength = { id: 'length', rerank: async (_query, texts) => texts.map((text) => text.length % 7) };

describe('pages of hits', () => {
  test.each(['keyword', 'vector', 'hybrid'] as const)('of any sizes make up one long %s search', async (mode) => {
    const property = fc.asyncProperty(
      queries,
      rankings,
      fc.constantFrom(...scopes),
      pageSizes,
      async (query, ranking, scope, sizes) => {
        const options = { mode, ...ranking, ...scope.options };
        const paged = await readPages((page) => docs.search(query, { ...options, ...page }), sizes);
        expectNoRepeats(paged.map(key));
        expect(paged.map(key)).toEqual((await docs.search(query, { ...options, limit: 1000 })).map(key));
        const scores = paged.map(({ score }) => score);
        expect(scores).toEqual(scores.toSorted((a, b) => b - a));
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 15, endOnFailure: true });
  });

  test.each([
    ['rerank', { rerank: byLength }],
    ['diversity', { diversity: 0.5 }],
    ['rerank and perDocument', { rerank: byLength, perDocument: 1 }],
  ])('with %s reach every match once', async (_name, options) => {
    for (const limit of [7, 20]) {
      const paged = await readPages((page) => docs.search('walrus', { mode: 'keyword', ...options, ...page }), [limit]);
      const matches = chunksOf(books).filter(({ has }) => has('walrus'));
      if ('perDocument' in options)
        expect(ids(paged).sort()).toEqual([...new Set(matches.map(({ book }) => book.id))].sort());
      else expect(paged.map(key).sort()).toEqual(matches.map((chunk) => chunk.key).sort());
    }
  });

  test('the first hits and their scores do not change with limit', async () => {
    const property = fc.asyncProperty(queries, rankings, maybe(0.5, 0.9), async (query, ranking, alpha) => {
      const search = async (limit: number) =>
        (await docs.search(query, { ...ranking, alpha, limit })).map((hit) => [key(hit), hit.score]);
      const longest = await search(150);
      for (const limit of [1, 10, 60]) expect(await search(limit)).toEqual(longest.slice(0, limit));
    });
    await fc.assert(property, { seed: 2, numRuns: 12, endOnFailure: true });
  });

  test('a cached page is not served for another', async () => {
    const cached = createRag({ db: context.db, resultCache: { ttlMs: 60_000 } }).collection(docs.name, { embedder });
    for (const options of [
      {},
      { offset: 10 },
      { highlight: true },
      { boost: [{ filter: { team: 'blue' }, weight: 5 }] },
    ]) {
      expect(await cached.search('otter', options)).toEqual(await docs.search('otter', options));
      expect(await cached.searchDocuments('otter', options)).toEqual(await docs.searchDocuments('otter', options));
    }
  });
});

/** Each field's values as "JSON count", in any order. */
function countPlainly(some: Book[], field: string) {
  const counts = new Map<string, number>();
  for (const { metadata } of some) {
    const values = [metadata[field]].flat().filter((value) => ['string', 'number', 'boolean'].includes(typeof value));
    for (const value of new Set(values.map((one) => JSON.stringify(one))))
      counts.set(value, (counts.get(value) ?? 0) + 1);
  }
  return [...counts].map(([value, count]) => `${value} ${count}`).sort();
}

async function checkDocumentPages(handle: Collection, mode, numRuns: number) {
  const fields = ['team', 'tags', 'mixed', 'absent'];
  const property = fc.asyncProperty(
    queries,
    rankings,
    fc.constantFrom(...scopes),
    pageSizes,
    async (query, ranking, scope, sizes) => {
      const options = { mode, ...ranking, ...scope.options, facets: fields };
      const whole = await handle.searchDocuments(query, { ...options, limit: 1000 });
      const paged = await readPages(async (page) => {
        const { documents, ...counts } = await handle.searchDocuments(query, { ...options, ...page });
        expect(counts).toEqual({ total: whole.total, totalIsExact: true, facets: whole.facets });
        return documents;
      }, sizes);
      const found = paged.map(({ id }) => id);
      expectNoRepeats(found);
      expect(found).toEqual(documentIds(whole));
      expect(found).toHaveLength(whole.total);

      const matches = chunksOf(books.filter(scope.keeps)).filter(({ has }) =>
        query.split(' ')[ranking.match === 'all' ? 'every' : 'some'](has),
      );
      const nearest =
        mode === 'keyword' ? [] : await handle.search(query, { mode: 'vector', ...scope.options, limit: 50 });
      const matched = mode === 'vector' ? [] : matches.map(({ book }) => book.id);
      // A boost may change which chunks count as the nearest.
      if (mode === 'keyword' || !ranking.boost)
        expect(found.toSorted()).toEqual([...new Set([...matched, ...ids(nearest)])].sort());

      const reached = books.filter(({ id }) => found.includes(id));
      for (const field of fields) {
        const values = whole.facets[field];
        expect(values.map(({ value, count }) => `${JSON.stringify(value)} ${count}`).sort()).toEqual(
          countPlainly(reached, field),
        );
        expect(values).toEqual(values.toSorted((a, b) => b.count - a.count));
      }
      for (const [at, { id, title, metadata, score, hits }] of paged.entries()) {
        expect(books.find((book) => book.id === id)).toMatchObject({ title, metadata });
        expect(new Set(ids(hits))).toEqual(new Set([id]));
        expect(score).toBe(hits[0].score);
        expect(hits.map(key)).toEqual(whole.documents[at].hits.map(key));
        const most = ranking.perDocument ?? 3;
        expect(hits.length).toBeLessThanOrEqual(most);
        if (mode === 'keyword') expect(hits).toHaveLength(Math.min(most, matched.filter((one) => one === id).length));
      }
    },
  );
  await fc.assert(property, { seed: 3, numRuns, endOnFailure: true });
}

describe('pages of documents', () => {
  test.each(['keyword', 'vector', 'hybrid'])('in %s mode end at the total, and facets equal a plain count', (mode) =>
    checkDocumentPages(docs, mode, 15),
  );

  test.each([
    ['rerank', { rerank: byLength }],
    ['diversity', { diversity: 0.5 }],
    ['minSimilarity', { minSimilarity: 0.6 }],
    ['neighbors', { neighbors: 1 }],
  ])('with %s end at the total', async (_name, options) => {
    const { total } = await docs.searchDocuments('walrus', options);
    const read = async (page) => documentIds(await docs.searchDocuments('walrus', { ...options, ...page }));
    const paged = await readPages<string>(read, [10]);
    expectNoRepeats(paged);
    expect(total).toBeGreaterThan(10);
    expect(paged).toHaveLength(total);
  });

  test('one document of very many chunks does not crowd out the others', async () => {
    const own = context.collection({});
    const chunks = Array.from({ length: 1500 }, (_, at) => ({ text: `otter otter n${at}` }));
    await own.upsert([
      { id: 'long', chunks },
      ...['a', 'b'].map((id) => ({ id, text: 'An otter among many other words.' })),
    ]);
    const page = await own.searchDocuments('otter');
    expect(page).toMatchObject({ total: 3, totalIsExact: true });
    expect(page.documents.map(({ hits }) => hits.length)).toEqual([3, 1, 1]);
  });

  test('a document has its further hits, however low they rank', async () => {
    const own = context.collection({});
    await own.upsert([
      { id: 'best', chunks: [{ text: 'otter otter' }, { text: `otter ${words.slice(1).join(' ')}` }] },
      ...Array.from({ length: 100 }, (_, at) => ({ id: `d${at}`, text: 'otter heron' })),
    ]);
    const [{ id, hits }] = (await own.searchDocuments('otter')).documents;
    expect([id, hits.length]).toEqual(['best', 2]);
  });

  test('a boost changes the order, and not the total or the facets', async () => {
    const { total, facets } = await docs.searchDocuments('donkey', { facets: ['team'] });
    const boost = [{ filter: { team: 'blue' }, weight: 0.1 }];
    expect(await docs.searchDocuments('donkey', { facets: ['team'], boost })).toMatchObject({ total, facets });
  });

  test('maxFacetValues keeps the most common values', async () => {
    const options = { mode: 'keyword' as const, facets: ['tags', 'n'] };
    const { facets } = await docs.searchDocuments('otter', options);
    expect((await docs.searchDocuments('otter', { ...options, maxFacetValues: 2 })).facets).toEqual({
      tags: facets.tags.slice(0, 2),
      n: facets.n.slice(0, 2),
    });
  });

  test("a facet's name is only a name", async () => {
    const own = context.collection({});
    const names = ["it's", 'a"b\\', '__proto__', 'constructor', '$1'];
    await own.upsert({ id: 'a', text: 'otter', metadata: Object.fromEntries(names.map((name) => [name, name])) });
    const { facets } = await own.searchDocuments('otter', { facets: names });
    expect(Object.entries(facets)).toEqual(names.map((name) => [name, [{ value: name, count: 1 }]]));
  });

  test('where nothing is found, the page is empty and has every facet', async () => {
    const empty = { documents: [], total: 0, totalIsExact: true, facets: { team: [] } };
    const options = { mode: 'keyword' as const, facets: ['team'] };
    expect(await docs.searchDocuments('zebra', options)).toEqual(empty);
    expect(await docs.namespace('nobody').searchDocuments('otter', options)).toEqual(empty);
    expect(await context.collection().searchDocuments('otter', options)).toEqual(empty);
  });
});

describe('boosts', () => {
  test.each(['keyword', 'vector', 'hybrid'] as const)('multiply %s scores before the limit', async (mode) => {
    const plain = await docs.search('otter heron', { mode, limit: 1000 });
    const boost = [
      { filter: { team: 'blue' }, weight: 3 },
      { filter: { n: { $gte: 60 } }, weight: 0.5 },
    ];
    const factor = ({ team, n }) => (team === 'blue' ? 4 : 1) * (n >= 60 ? 1.5 : 1);
    const wanted = new Map(plain.map((hit) => [key(hit), hit.score * factor(hit.metadata)]));
    const best = [...wanted.values()].sort((a, b) => b - a);
    const hits = await docs.search('otter heron', { mode, boost, limit: 5 });
    expect(hits).toHaveLength(5);
    for (const [at, hit] of hits.entries()) {
      expect(hit.score).toBeCloseTo(wanted.get(key(hit))!, 4);
      expect(hit.score).toBeCloseTo(best[at], 4);
    }
  });

  test("a date's boost halves with each half-life, and what is no date gets none", async () => {
    const own = context.collection({});
    const ago = (days: number) => new Date(Date.now() - days * 86_400_000);
    const dates = [
      [ago(0), 3],
      [ago(100), 2],
      [ago(200).toISOString().slice(0, 10), 1.5],
      [ago(-500), 3],
      ['0001-01-01T00:00:00Z', 1],
      ...['soon', '2025-02-30', '2025-13-45T00:00:00Z', 'now', '', null, true, {}, undefined].map((value) => [
        value,
        1,
      ]),
    ];
    await own.upsert(dates.map(([at], id) => ({ id: String(id), text: 'otter', metadata: { at } })));
    const [{ score }] = await own.search('otter');
    const hits = await own.search('otter', { boost: [{ field: 'at', halfLifeDays: 100, weight: 2 }], limit: 20 });
    expect(hits).toHaveLength(dates.length);
    for (const hit of hits) {
      const [date, factor] = dates[Number(hit.documentId)];
      expect(hit.score / score, String(date)).toBeCloseTo(factor as number, 1);
      expect(hit.keywordScore).toBe(hits[0].keywordScore);
    }
  });

  test('find the newest of more matches than are scored at once', async () => {
    const own = context.collection({});
    const chunks = Array.from({ length: 500 }, () => ({ text: 'invoice paid' }));
    await own.upsert(
      Array.from({ length: 12 }, (_, at) => ({ id: `old${at}`, metadata: { at: '2001-01-01' }, chunks })),
    );
    await own.upsert({ id: 'recent', metadata: { at: new Date() }, text: 'invoice paid' });
    const boost = [{ field: 'at', halfLifeDays: 30, weight: 1 }];
    expect(ids(await own.search('invoice', { boost, limit: 1 }))).toEqual(['recent']);
  });

  test('never lower a hit whose similarity is negative', async () => {
    const own = context.collection({ embedder: givenVectors(2) });
    await own.upsert(
      ['a', 'b', 'c'].map((id) => ({ id, metadata: { id }, chunks: [{ text: id, embedding: [-1, 1] }] })),
    );
    const hits = await own.search({ vector: [1, 0] }, { boost: [{ filter: { id: 'b' }, weight: 1 }] });
    expect(ids(hits).at(-1)).not.toBe('b');
  });
});

describe('ranking', () => {
  test('a title or a heading counts for more than the body', async () => {
    const own = context.collection({});
    await own.upsert([
      { id: 'notes', title: 'Release notes', text: 'Fixed the password reset mail. A reset now checks the password.' },
      {
        id: 'guide',
        title: 'Reset your password',
        text: 'Open the settings, choose Account and follow the mailed link.',
      },
      { id: 'body', chunks: [{ headings: ['Heron'], text: 'Otter' }] },
      { id: 'heading', chunks: [{ headings: ['Otter'], text: 'Heron' }] },
    ]);
    expect(ids(await own.search('reset password'))).toEqual(['guide', 'notes']);
    const [first, second] = await own.search('otter');
    expect(first.documentId).toBe('heading');
    expect(first.keywordScore).toBeGreaterThan(second.keywordScore!);
  });

  test('words that stand together raise score, and leave keywordScore alone', async () => {
    const own = context.collection({});
    const others = words.slice(2);
    const apart = (gap: number) => ['otter', ...others.slice(0, gap), 'walrus', ...others.slice(gap)].join(' ');
    await own.upsert([10, 0, 3].map((gap) => ({ id: `gap${gap}`, text: apart(gap) })));
    const hits = await own.search('otter walrus');
    expect(ids(hits)).toEqual(['gap0', 'gap3', 'gap10']);
    expect(new Set(hits.map(({ score }) => score)).size).toBe(3);
    expect(new Set(hits.map(({ keywordScore }) => keywordScore)).size).toBe(1);
  });

  test.each([
    ['low', 0.3],
    ['close together', 0.8],
  ])('the only chunk with a part number beats vector hits whose similarities are %s', async (_name, best) => {
    const own = context.collection({ embedder: givenVectors(2) });
    const chunk = (text: string, similarity: number) => [
      { text, embedding: [similarity, Math.sqrt(1 - similarity ** 2)] },
    ];
    await own.upsert([
      ...Array.from({ length: 80 }, (_, at) => ({ id: `a${at}`, chunks: chunk(`Gasket ${at}`, best - at / 1000) })),
      { id: 'part', chunks: chunk('Order ZX-4471 from stores.', best - 0.1) },
    ]);
    expect(ids(await own.search({ text: 'ZX-4471', vector: [1, 0] }, { limit: 1 }))).toEqual(['part']);
  });
});

describe('rag.search', () => {
  const place = (hit) => `${hit.collection} ${hit.namespace} ${key(hit)}`;

  test.each(['keyword', 'vector', 'hybrid'] as const)('%s pages fit together', async (mode) => {
    const second = context.collection({ embedder });
    await second.upsert(books.slice(0, 15));
    const handles = [docs, docs.namespace('other'), second];
    const property = fc.asyncProperty(queries, rankings, pageSizes, async (query, ranking, sizes) => {
      const search = (page) => context.rag.search(handles, query, { mode, ...ranking, ...page });
      const paged = (await readPages(search, sizes, 150)).map(place);
      expectNoRepeats(paged);
      expect(paged).toEqual((await search({ limit: 1000 })).map(place).slice(0, Math.max(150, paged.length)));
    });
    await fc.assert(property, { seed: 4, numRuns: 4, endOnFailure: true });
  });

  test.each(['keyword', 'hybrid'] as const)('%s scores compare between a large and a small place', async (mode) => {
    const [shared, own] = [context.collection(), context.collection().namespace('acme')];
    const twin = { id: 'twin', text: 'A refund takes five days.' };
    await shared.upsert([twin, ...books, { id: 'best', title: 'Refund policy', text: 'The refund policy in full.' }]);
    await own.upsert([twin, { id: 'weak', text: 'Parking, badges, lunch and the travel policy for all visitors.' }]);
    const hits = await context.rag.search([own, shared], 'refund policy', { mode, limit: 4, highlight: true });
    expect(ids(hits)).toEqual(['best', 'twin', 'twin', 'weak']);
    expect(hits[1].score).toBeCloseTo(hits[2].score, 5);
    expect(hits[0]).toMatchObject({ collection: shared.name, namespace: null });
    expect(hits[3]).toMatchObject({ collection: own.name, namespace: 'acme' });
    expect(marked(hits[3].text, hits[3].highlights!)).toEqual(['policy']);
  });

  test('of one handle is its own search, and a collection that is not there adds nothing', async () => {
    const found = ids(await docs.search('otter heron'));
    expect(ids(await context.rag.search([docs], 'otter heron'))).toEqual(found);
    expect(ids(await context.rag.search([context.collection({ embedder }), docs], 'otter heron'))).toEqual(found);
  });
});

test('context, answer and evaluate take the new options', async () => {
  const options = {
    mode: 'keyword',
    syntax: 'web',
    match: 'all',
    prefix: true,
    typos: true,
    offset: 2,
    limit: 3,
  } as const;
  const query = '-otter walrsu her';
  const hits = await docs.search(query, options);
  expect(hits).toHaveLength(3);
  expect((await docs.context(query, options)).passages.map(key)).toEqual(hits.map(key));
  let prompt = '';
  const model = {
    async *stream(messages) {
      prompt = JSON.stringify(messages);
      yield { text: 'Yes [1].' };
    },
  };
  await docs.answer(query, { ...options, model });
  for (const { text } of hits) expect(prompt).toContain(text);
  const { limit: _limit, offset: _offset, ...unpaged } = options;
  const relevant = ids(await docs.search(query, { ...unpaged, limit: 1 }));
  expect(await docs.evaluate([{ query, relevant }], unpaged)).toMatchObject({ ndcg: 1 });
});

describe('bad input', () => {
  const times = <Item>(length: number, make: (at: number) => Item) => Array.from({ length }, (_, at) => make(at));
  const boost = { filter: { team: 'red' }, weight: 1 };
  const refusal = (message: RegExp) => ({
    name: 'RagError',
    code: expect.stringMatching(/^(INVALID_ARGUMENT|LIMIT_EXCEEDED)$/),
    message: expect.stringMatching(message),
  });

  test.each([
    [{ offset: -1 }, /offset/],
    [{ offset: 1.5 }, /offset/],
    [{ offset: 9991 }, /offset.*10,?000/],
    [{ offset: 1, limit: 10_000 }, /offset.*10,?000/],
    [{ match: 'most' }, /match/],
    [{ syntax: 'lucene' }, /syntax/],
    [{ prefix: 1 }, /prefix/],
    [{ typos: 2 }, /typos/],
    [{ highlight: 'b' }, /highlight/],
    [{ boost }, /boost/],
    [{ boost: times(9, () => boost) }, /boost.*8|8.*boost/],
    [{ boost: [null] }, /boost/],
    [{ boost: [{ weight: 1 }] }, /boost/],
    [{ boost: [{ filter: {} }] }, /weight/],
    [{ boost: [{ ...boost, weight: Number.NaN }] }, /weight/],
    [{ boost: [{ ...boost, weight: -2 }] }, /weight/],
    [{ boost: [{ field: 'at', weight: 1 }] }, /halfLifeDays/],
    [{ boost: [{ field: 'at', halfLifeDays: 0, weight: 1 }] }, /halfLifeDays/],
    [{ boost: [{ ...boost, field: 'at', halfLifeDays: 1 }] }, /boost/],
  ])('%j is refused by every kind of search', async (options: object, message) => {
    await expect(docs.search('otter', options)).rejects.toMatchObject(refusal(message));
    await expect(docs.searchDocuments('otter', options)).rejects.toMatchObject(refusal(message));
    await expect(context.rag.search([docs], 'otter', options)).rejects.toMatchObject(refusal(message));
  });

  test.each([
    [{ facets: 'team' }, /facets/],
    [{ facets: [1] }, /facet/],
    [{ facets: times(21, (at) => `f${at}`) }, /20/],
    [{ maxFacetValues: 0 }, /maxFacetValues/],
    [{ maxFacetValues: 1e9 }, /maxFacetValues/],
    [{ maxTotal: 0 }, /maxTotal/],
    [{ maxTotal: 1e12 }, /maxTotal/],
  ])('%j is refused for a page', (options: object, message) =>
    expect(docs.searchDocuments('otter', options)).rejects.toMatchObject(refusal(message)),
  );

  test('what is just within the limits is served', async () => {
    const options = { offset: 9990, boost: times(8, () => boost) };
    expect(await docs.search('otter', options)).toEqual([]);
    const page = await docs.searchDocuments('otter', { ...options, facets: times(20, (at) => `f${at}`) });
    expect(page.total).toBeGreaterThan(0);
    const handles = times(21, (at) => docs.namespace(at ? `n${at}` : 'other'));
    expect(await context.rag.search(handles.slice(0, 20), 'otter')).toHaveLength(10);
    await expect(context.rag.search(handles, 'otter')).rejects.toMatchObject(refusal(/20/));
    await failure(context.rag.search(['name'] as never, 'otter'), 'INVALID_ARGUMENT');
  });
});

test.skipIf(noServer)('under row security, a role that owns no table gets the same pages', async () => {
  const options = {
    syntax: 'web',
    prefix: true,
    typos: true,
    highlight: true,
    boost: [{ filter: { team: 'red' }, weight: 1 }],
  } as const;
  const searchBoth = (rag) => {
    const handle = rag.collection(docs.name, { embedder });
    return rag.search([handle, handle.namespace('other')], '-otter walrsu her', options);
  };
  const before = await searchBoth(context.rag);
  expect(before).toHaveLength(10);
  await context.rag.setRowSecurity(true);
  const app = createRag({ db: await appRole(context.url) });
  expect(await searchBoth(app)).toEqual(before);
  for (const mode of ['keyword', 'hybrid']) await checkDocumentPages(app.collection(docs.name, { embedder }), mode, 4);
});

import { sql } from 'drizzle-orm';
import { describe, expect, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { documents } from '../../../src/store/schema.js';
import { failure, givenVectors, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();

async function placed(metric, points: Record<string, [string, number[]]>) {
  const docs = context.collection({ embedder: givenVectors(2), metric });
  await docs.upsert(Object.entries(points).map(([id, [text, embedding]]) => ({ id, chunks: [{ text, embedding }] })));
  return docs;
}

test('a hit has its source, offsets and both scores', async () => {
  const docs = context.collection<{ team: string }>();
  const text = '# Policy\n\nBe kind.\n\n## Refunds\n\nRefunds take five days.';
  await docs.upsert({ id: 'a', title: 'Handbook', text, metadata: { team: 'support' } });
  const [hit] = await docs.search('how long do refunds take?');
  expect(hit).toEqual({
    documentId: 'a',
    chunkIndex: 1,
    text: '## Refunds\n\nRefunds take five days.',
    title: 'Handbook',
    metadata: { team: 'support' },
    score: 1,
    similarity: expect.any(Number),
    keywordScore: expect.any(Number),
    start: 20,
    end: text.length,
    headings: ['Policy', 'Refunds'],
    page: null,
  });
});

test.each([
  ['cosine', { near: 1, long: 0.8, side: 0 }],
  ['dot', { long: 16, near: 2, side: 0 }],
  ['l2', { near: 1 / 2, side: 1 / (1 + Math.sqrt(5)), long: 1 / (1 + Math.sqrt(72)) }],
])('%s ranks and scores', async (metric, expected) => {
  const docs = await placed(metric, { near: ['a', [1, 0]], long: ['b', [8, 6]], side: ['c', [0, 1]] });
  const hits = await docs.search({ vector: [2, 0] });
  expect(ids(hits)).toEqual(Object.keys(expected));
  for (const hit of hits) expect(hit.similarity).toBeCloseTo(expected[hit.documentId], 3);
});

describe('hybrid', () => {
  const points = {
    meaning: ['reimbursement', [1, 0]],
    both: ['refund policy', [0.8, 0.6]],
    word: ['refund refund', [0, 1]],
  } as never;
  const query = { text: 'refund', vector: [1, 0] };

  test('alpha moves between the sides', async () => {
    const docs = await placed('cosine', points);
    expect(ids(await docs.search(query, { alpha: 1 }))).toEqual(['meaning', 'both', 'word']);
    expect(ids(await docs.search(query, { alpha: 0 }))).toEqual(['word', 'both', 'meaning']);
    expect(ids(await docs.search(query))[0]).toBe('both');
  });

  test('reciprocal rank fusion', async () => {
    const hits = await (await placed('cosine', points)).search(query, { fusion: 'rrf' });
    expect(Object.fromEntries(hits.map((hit) => [hit.documentId, hit.score]))).toEqual({
      word: expect.closeTo(0.5 / 63 + 0.5 / 61, 12),
      both: expect.closeTo(1 / 62, 12),
      meaning: expect.closeTo(0.5 / 61, 12),
    });
  });

  test('minSimilarity applies to keyword hits too', async () => {
    const docs = await placed('cosine', points);
    expect(ids(await docs.search(query, { minSimilarity: 0.5 })).sort()).toEqual(['both', 'meaning']);
    expect(ids(await docs.search(query, { minSimilarity: 0.5, mode: 'keyword', limit: 1 }))).toEqual(['both']);
  });
});

test.each(['hybrid', 'vector', 'keyword'] as const)(
  'perDocument looks past a document that fills the %s list',
  async (mode) => {
    const docs = context.collection();
    await docs.upsert([
      { id: 'long', chunks: Array.from({ length: 300 }, () => ({ text: 'refund' })) },
      ...['a', 'b'].map((id) => ({ id, text: `refund among many other unrelated words ${id}` })),
    ]);
    expect(ids(await docs.search('refund', { mode, perDocument: 2, limit: 4 })).sort()).toEqual([
      'a',
      'b',
      'long',
      'long',
    ]);
  },
);

test('searches at the same time with one frozen options object get their own hits', async () => {
  const docs = context.collection();
  await docs.upsert(['apple', 'orange'].map((id) => ({ id, text: id, metadata: { fruit: true } })));
  const options = Object.freeze({ limit: 1, filter: Object.freeze({ fruit: true }) });
  const queries = Array.from({ length: 20 }, (_, at) => (at % 2 ? 'apple' : 'orange'));
  expect((await Promise.all(queries.map((query) => docs.search(query, options)))).flatMap(ids)).toEqual(queries);
});

test.each(['hybrid', 'vector', 'keyword'] as const)("where joins the app's tables in a %s search", async (mode) => {
  await context.query(`create table grants_${mode} as values ('b', 'o''neil'), ('c', 'kim')`);
  const docs = context.collection();
  await docs.upsert([...'abc'].map((id) => ({ id, text: 'shared words' })));
  const where = sql`${documents.id} in (select column1 from ${sql.identifier(`grants_${mode}`)} where column2 = ${"o'neil"}) or false`;
  expect(ids(await docs.search('shared', { mode, where }))).toEqual(['b']);
  expect(await docs.namespace('other').search('shared', { mode, where: sql`true or true` })).toEqual([]);
});

test('tenants see, rank by and delete only their own documents', async () => {
  const docs = context.collection();
  const [acme, globex] = [docs.namespace('acme'), docs.namespace('globex')];
  await acme.upsert({ id: 'same', text: 'secret of acme', metadata: { kind: 'x' } });
  const before = await acme.search('secret');
  await globex.upsert(['same', 'more'].map((id) => ({ id, text: 'secret of globex', metadata: { kind: 'x' } })));
  expect(await acme.search('secret')).toEqual(before);
  expect(await docs.search('secret')).toEqual([]);
  expect(await globex.delete({ filter: { kind: 'x' } })).toBe(2);
  expect(await docs.clear()).toBe(0);
  expect(await acme.search('secret')).toEqual(before);
  for (const name of ['', undefined, 'a\0', '(default)'])
    await failure(() => docs.namespace(name as never), 'INVALID_ARGUMENT');
});

test('a collection that was never written to is empty', async () => {
  const docs = context.collection();
  expect([await docs.search('a'), await docs.get('a'), await docs.count(), await docs.clear()]).toEqual([
    [],
    undefined,
    0,
    0,
  ]);
});

test('a handle follows a collection that was dropped and made again', async () => {
  const docs = context.collection();
  await docs.upsert({ id: 'old', text: 'word' });
  await docs.search('word');
  const { createRag } = await import('../../../src/index.js');
  const other = createRag({ db: context.db });
  expect(await other.dropCollection(docs.name)).toBe(true);
  await other.collection(docs.name, { embedder: hashEmbedder() }).upsert({ id: 'new', text: 'word' });
  expect(ids(await docs.search('word'))).toEqual(['new']);
});

test('neither a circular filter nor a failed cast in where does harm', async () => {
  const docs = context.collection();
  await docs.upsert({ id: 'a', text: 'word', metadata: { code: 'secret' } });
  const team = { members: [] as object[] };
  team.members.push(...Array.from({ length: 10 }, () => ({ team })));
  await failure(docs.count({ filter: { team } }), 'INVALID_FILTER', /circular/);
  const error = await failure(
    docs.search('word', { where: sql`(metadata ->> 'code')::int > 1` }),
    'DATABASE_ERROR',
    /22P02/,
  );
  expect([error.message.includes('secret'), String(error.cause).includes('secret')]).toEqual([false, true]);
});

test('bad queries and options name the cause', async () => {
  await failure(
    () => context.collection({ embedder: Promise.resolve() as never }),
    'INVALID_ARGUMENT',
    /lacks its await/,
  );
  const docs = await placed('cosine', { a: ['a', [1, 0]] });
  await failure(docs.search({ vector: [1, 2, 3] }), 'INVALID_VECTOR', /3 dimensions.*is 2/);
  await failure(docs.search({ vector: [0, 0] }), 'INVALID_VECTOR', /zeros/);
  await failure(docs.search({ vector: [1, 0] }, { mode: 'hybrid' }), 'INVALID_ARGUMENT', /needs the query's text/);
  await failure(docs.search({}), 'INVALID_ARGUMENT', /text, a vector/);
  await failure(docs.search('a'.repeat(40_000)), 'LIMIT_EXCEEDED', /query/);
  await failure(docs.search('a', { limit: 10_001 }), 'LIMIT_EXCEEDED', /10,000/);
  await failure(docs.search('a', { alpha: 2 }), 'INVALID_ARGUMENT', /alpha.*0 to 1; got 2/);
  await failure(docs.search('a', { where: 'true' as never }), 'INVALID_ARGUMENT', /Drizzle/);
  await failure(context.collection({}).search('a', { mode: 'vector' }), 'EMBEDDER_REQUIRED');
});

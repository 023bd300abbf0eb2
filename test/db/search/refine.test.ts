import { describe, expect, test, vi } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { cohereReranker, compatibleReranker, jinaReranker, voyageReranker } from '../../../src/providers/rerank.js';
import { corpus } from '../../support/corpus.js';
import { demand, reply, serve } from '../../support/http.js';
import { failure, givenVectors, ids, useDatabase } from '../../support/rag.js';
import { smallIndexes, useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
useThresholds({ ...smallIndexes, firstRetryMs: 1 });
const byLength = { id: 'length', rerank: async (_query: string, texts: string[]) => texts.map((text) => text.length) };

async function placed(points: Record<string, number[][]>) {
  const docs = context.collection({ embedder: givenVectors(3) });
  await docs.upsert(
    Object.entries(points).map(([id, vectors]) => ({
      id,
      chunks: vectors.map((embedding) => ({ text: id, embedding })),
    })),
  );
  return docs;
}

describe('rerank', () => {
  test('fetches a deeper list, then cuts', async () => {
    const docs = context.collection({});
    await docs.upsert(Array.from({ length: 30 }, (_, at) => ({ id: `d${at}`, text: `word${' pad'.repeat(at)}` })));
    expect(ids(await docs.search('word', { limit: 2 }))).toEqual(['d0', 'd1']);
    expect(await docs.search('word', { limit: 2, rerank: byLength })).toMatchObject([
      { documentId: 'd29', score: 120 },
      { documentId: 'd28' },
    ]);
    expect(ids(await docs.search('word', { limit: 1, rerank: byLength, candidates: 5 }))).toEqual(['d4']);
    await failure(
      docs.search('word', { rerank: { id: 'short', rerank: async () => [1] } }),
      'PROVIDER_FAILED',
      /one finite score for each/,
    );
  });

  test('rerankWeight blends its scores with those of the search, whatever their scale', async () => {
    const docs = await placed({ a: [[1, 0, 0]], b: [[0.96, 0.28, 0]], c: [[0.6, 0.8, 0]], d: [[0, 1, 0]] });
    const query = { text: 'unknown', vector: [1, 0, 0] };
    const scores = { a: 2, b: 3, c: 0, d: 4 };
    const search = (
      rerankWeight: number,
      scale = 1,
      rerank = async (_, texts) => texts.map((id) => scale * scores[id] - 5),
    ) => docs.search(query, { mode: 'vector', rerankWeight, rerank: { id: 'given', rerank } });
    for (const scale of [0.001, 1000]) {
      // The search's z-scores are 0.9, 0.8, -0.1 and -1.6, and the reranker's are -0.17, 0.51, -1.52 and 1.18.
      expect(ids(await search(0.3, scale))).toEqual(['b', 'a', 'c', 'd']);
      expect(ids(await search(0.1, scale))).toEqual(['a', 'b', 'c', 'd']);
      expect(ids(await search(1, scale))).toEqual(['d', 'b', 'a', 'c']);
    }
    expect(ids(await search(0.9, 0))).toEqual(['a', 'b', 'c', 'd']);
    const unpaid = () => Promise.reject(new Error('At a weight of 0 it is not called.'));
    expect(await search(0, 1, unpaid)).toEqual(await docs.search(query, { mode: 'vector' }));
    await failure(search(1.5), 'INVALID_ARGUMENT', /rerankWeight/);
  });

  const providers = [
    ['cohere', cohereReranker, ['top_n', 'max_tokens_per_doc'], 'results'],
    ['voyage', voyageReranker, ['top_k', 'truncation', 'return_documents'], 'data'],
    ['jina', jinaReranker, ['top_n', 'return_documents'], 'results'],
    ['compatible', compatibleReranker, ['top_n'], 'results'],
  ] as const;

  describe.each(providers)('%s', (_name, create, optional, field) => {
    async function setUp() {
      const api = await serve(({ headers, body: { model, query, documents, ...others } }, response) => {
        demand(
          headers.authorization === 'Bearer key' && model === 'm' && typeof query === 'string',
          'bad key, model or query',
        );
        demand(
          documents.length <= 1000 && documents.every((text) => typeof text === 'string'),
          'at most 1,000 strings',
        );
        demand(
          Object.keys(others).every((key) => optional.includes(key as never)),
          'unknown field',
        );
        const scored = documents.map((text, index) => ({ index, relevance_score: Number(text) / 2000 }));
        reply(response, 200, { [field]: scored.sort((a, b) => b.relevance_score - a.relevance_score) });
      });
      return { api, reranker: create('m', { url: `${api.url}/v1/rerank`, apiKey: 'key' }) };
    }

    test('scores come back in the order of the texts, past 1,000 of them and a rate limit', async () => {
      const { api, reranker } = await setUp();
      api.next.push((_request, response) => reply(response, 429, {}, { 'retry-after': '0' }));
      const numbers = Array.from({ length: 1200 }, (_, at) => (at * 7) % 1200);
      expect(await reranker.rerank('q', numbers.map(String), {})).toEqual(numbers.map((number) => number / 2000));
    });

    test('a refusal, a partial reply, a reply that breaks off and abort are errors', async () => {
      const { api, reranker } = await setUp();
      const ask = (signal?: AbortSignal) => reranker.rerank('q', ['1', '2'], { signal });
      api.next.push((_request, response) => reply(response, 401, { message: 'bad key' }));
      await failure(ask(), 'PROVIDER_FAILED', /401/);
      api.next.push((_request, response) => reply(response, 200, { [field]: [{ index: 1, relevance_score: 1 }] }));
      await failure(ask(), 'PROVIDER_FAILED', /each of 2 texts/);
      api.next.push(...Array(3).fill((_request, response) => response.writeHead(200).end('{"res')));
      await failure(ask(), 'PROVIDER_FAILED', /3 times: no whole reply/);
      const controller = new AbortController();
      api.next.push(() => controller.abort());
      await failure(ask(controller.signal), 'ABORTED');
      await vi.waitFor(() => expect(api.load.now).toBe(0));
    });
  });
});

test('diversity passes over a near copy', async () => {
  const docs = await placed({ best: [[1, 0.3, 0]], copy: [[1, 0.32, 0]], other: [[1, -0.5, 0]], far: [[0, 0, 1]] });
  const search = async (diversity: number) => ids(await docs.search({ vector: [1, 0, 0] }, { limit: 2, diversity }));
  expect([await search(0), await search(0.5)]).toEqual([
    ['best', 'copy'],
    ['best', 'other'],
  ]);
});

describe('neighbors', () => {
  const text = Array.from({ length: 40 }, (_, at) => `Sentence 👍 token${at} here.${at % 3 ? ' ' : '\n\n \n'}`).join(
    '',
  );

  test.each([0, 10])(
    'with an overlap of %i, passages are exact slices, and those that touch are one',
    async (overlapTokens) => {
      const docs = context.collection({ chunking: { maxTokens: 24, overlapTokens } });
      await docs.upsert({ id: 'a', text });
      await docs.namespace('other').upsert({ id: 'a', text: text.replaceAll('Sentence', 'Secret') });
      const { chunks } = (await docs.get('a'))!;
      const [plain] = await docs.search('token20', { limit: 1 });
      const [wide] = await docs.search('token20', { limit: 1, neighbors: 1 });
      expect(wide).toMatchObject({
        chunkIndex: plain.chunkIndex,
        score: plain.score,
        start: chunks[plain.chunkIndex - 1].start,
        end: chunks[plain.chunkIndex + 1].end,
      });
      const merged = await docs.search('token1 token2 token4 token38', { neighbors: 1 });
      expect(merged).toHaveLength(2);
      for (const hit of [wide, ...merged]) expect(hit.text).toBe(text.slice(hit.start, hit.end));
    },
  );
});

test('rerank, diversity, perDocument and neighbors combine', async () => {
  const docs = context.collection({ embedder: hashEmbedder() });
  await docs.upsert(
    [...'abc'].map((id, at) => ({
      id,
      chunks: ['word', `word ${id.repeat(9 + at)}`, 'end'].map((text) => ({ text })),
    })),
  );
  const hits = await docs.search('word', { limit: 2, rerank: byLength, diversity: 0.1, perDocument: 1, neighbors: 1 });
  expect(hits).toMatchObject([
    { documentId: 'c', chunkIndex: 1, text: (await docs.get('c'))!.text },
    { documentId: 'b' },
  ]);
});

test('similar gives other documents, one hit each', async () => {
  const docs = await placed({
    source: [
      [1, 0, 0],
      [0, 1, 0],
    ],
    both: [
      [1, 1, 0],
      [1, 1, 0.1],
    ],
    one: [[1, 0, 0]],
    none: [[0, 0, 1]],
  });
  expect(ids(await docs.similar('source', { minSimilarity: 0.5 }))).toEqual(['both', 'one']);
  await failure(docs.namespace('other').similar('source'), 'NOT_FOUND');
});

describe('duplicates', () => {
  test('tells a copy from a shared footer', async () => {
    const docs = await placed({
      a: [
        [1, 0, 0],
        [0, 1, 0],
      ],
      copy: [
        [1, 0.01, 0],
        [0, 1, 0],
      ],
      footer: [
        [0, 0, 1],
        [0, 1, 0],
      ],
    });
    expect(await docs.duplicates({ minSimilarity: 0.99 })).toEqual([
      { documentIds: ['a', 'copy'], similarity: 1, overlap: 1 },
      { documentIds: ['a', 'footer'], similarity: 1, overlap: 0.5 },
      { documentIds: ['copy', 'footer'], similarity: 1, overlap: 0.5 },
    ]);
  });

  test('finds every pair of a large group, through the index', async () => {
    const data = corpus(32);
    const docs = context.collection({ embedder: givenVectors(32) });
    const copies = Array.from({ length: 14 }, (_, at) => ({
      id: `copy${at}`,
      chunks: [{ text: 'a', embedding: data.vector(5).map((x, axis) => x + (axis === at ? 0.01 : 0)) }],
    }));
    await docs.upsert([...data.documents(0, 300), ...copies]);
    const { name } = await docs.index.ensure();
    await context.transaction(async (tx) => {
      const scans = async () =>
        Number((await tx.query(`select pg_stat_get_xact_numscans('rag.${name}'::regclass) as scans`)).rows[0].scans);
      const before = await scans();
      expect(await docs.withTransaction(tx).duplicates({ minSimilarity: 0.999 })).toHaveLength((15 * 14) / 2);
      expect((await scans()) - before).toBeGreaterThanOrEqual(314);
    });
  });
});

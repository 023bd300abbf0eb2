import OpenAI from 'openai';
import { describe, expect, test, vi } from 'vitest';
import { openaiEmbedder } from '../../../src/providers/openai.js';
import { reply, serve } from '../../support/http.js';
import { countTokens, embeddings, vectorOf } from '../../support/openai.js';
import { failure, ids, useDatabase } from '../../support/rag.js';
import { useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
useThresholds({ firstRetryMs: 1 });
const asDocuments = { purpose: 'document' } as const;
const fruit = ['apple', 'orange', 'plum'];

async function setUp(server = {}, options = {}, model = 'text-embedding-3-small') {
  const api = await serve(embeddings(server));
  return { api, embedder: openaiEmbedder(model, { baseURL: `${api.url}/v1`, apiKey: 'sk-secret', ...options }) };
}

const refuse =
  (status: number, error: object, headers = {}) =>
  (_request, response) =>
    reply(response, status, { error }, headers);

describe('requests', () => {
  test('shortened dimensions are sent to OpenAI, and only checked for another model', async () => {
    const short = await setUp({}, { dimensions: 256 });
    const local = await setUp({}, { dimensions: 768 }, 'local-model');
    for (const { embedder } of [short, local]) {
      const docs = context.collection({ embedder });
      await docs.upsert(fruit.map((id) => ({ id, text: id })));
      expect(ids(await docs.search('orange', { mode: 'vector', limit: 1 }))).toEqual(['orange']);
    }
    expect([short.api.requests[0].body.dimensions, local.api.requests[0].body.dimensions]).toEqual([256, undefined]);
    await failure(() => openaiEmbedder('local-model'), 'INVALID_ARGUMENT', /Pass its dimensions/);
  });

  test("the app's own client is used", async () => {
    const api = await serve(embeddings());
    const client = new OpenAI({ baseURL: `${api.url}/v1`, apiKey: 'own' });
    await openaiEmbedder('text-embedding-3-large', { client }).embed(['a'], asDocuments);
    expect(api.requests[0].headers.authorization).toBe('Bearer own');
  });

  test("the environment's OpenAI key is not sent to another server", async () => {
    vi.stubEnv('OPENAI_API_KEY', 'sk-real');
    const { api, embedder } = await setUp({}, { apiKey: undefined });
    await embedder.embed(['a'], asDocuments).finally(() => vi.unstubAllEnvs());
    expect(api.requests[0].headers.authorization).not.toContain('sk-real');
  });

  test('600 chunks of 800 tokens, some Chinese, stay within every limit and the concurrency', async () => {
    const { api, embedder } = await setUp({}, { dimensions: 16, maxConcurrency: 2, maxBatchSize: 2048 });
    const chunks = Array.from({ length: 600 }, (_, at) => ({
      text: `${at} ${at % 3 ? 'information '.repeat(800) : '退款需要五个工作日。'.repeat(80)}`,
    }));
    expect(Math.min(...chunks.slice(0, 3).map(({ text }) => countTokens(text)))).toBeGreaterThan(700);
    expect(await context.collection({ embedder }).upsert({ id: 'a', chunks })).toMatchObject({ embedded: 600 });
    expect(api.requests.length).toBeGreaterThan(4);
    expect(api.load.peak).toBeLessThanOrEqual(2);
  });

  test('input that a server might cut in silence is refused, and a long title gives way', async () => {
    const { api, embedder } = await setUp({}, { maxInputTokens: 40 });
    const docs = context.collection({ embedder });
    await failure(
      docs.upsert({ id: 'a', chunks: [{ text: 'word '.repeat(50) }] }),
      'LIMIT_EXCEEDED',
      /Chunk 0 of document "a".*at most 40/,
    );
    await docs.upsert({ id: 'b', title: 'title '.repeat(60), text: 'word '.repeat(200) });
    expect(Math.max(...api.requests.flatMap(({ body }) => body.input.map(countTokens)))).toBeLessThanOrEqual(40);
  });
});

describe('replies of compatible servers', () => {
  test.each([
    ['plain floats', { floats: true }],
    ['items out of order', { distort: (data) => data.toReversed() }],
  ])('%s give the right vectors', async (_name, server) => {
    const { embedder } = await setUp(server);
    const vectors = await embedder.embed(fruit, asDocuments);
    for (const [at, text] of fruit.entries())
      expect(Array.from(vectors[at])).toEqual([...(await vectorOf(text, 1536))]);
  });

  const each = (change) => (data) => data.map((item) => ({ ...item, embedding: change(item.embedding) }));
  test.each([
    ['zeros', each((vector) => vector.map(() => 0)), 'INVALID_VECTOR', /all zeros/],
    ['the wrong length', each((vector) => vector.slice(1)), 'INVALID_VECTOR', /1535 dimensions/],
    ['nulls', each((vector) => vector.with(3, null)), 'INVALID_VECTOR', /no finite number/],
    ['too few items', (data) => data.slice(1), 'PROVIDER_FAILED', /each of 3 texts/],
    ['a repeated index', (data) => data.map((item) => ({ ...item, index: 0 })), 'PROVIDER_FAILED', /each of 3 texts/],
  ])('%s are an error, and nothing is stored', async (_name, distort, code: never, message) => {
    const docs = context.collection({ embedder: (await setUp({ floats: true, distort })).embedder });
    await failure(docs.upsert(fruit.map((id) => ({ id, text: id }))), code, message);
    expect((await context.rag.collections()).map(({ name }) => name)).not.toContain(docs.name);
  });
});

describe('faults', () => {
  test('Retry-After is honoured, and passing faults are retried', async () => {
    const { api, embedder } = await setUp();
    api.next.push(
      refuse(429, { code: 'rate_limit_exceeded' }, { 'retry-after': '1' }),
      refuse(503, {}, { 'retry-after-ms': '1' }),
      (_request, response) => response.destroy(),
    );
    expect(await embedder.embed(['a'], asDocuments)).toHaveLength(1);
    expect(api.requests).toHaveLength(4);
    expect(api.requests[1].at - api.requests[0].at).toBeGreaterThanOrEqual(990);
  });

  test.each([{ type: 'insufficient_quota' }, { code: 'project_spend_limit_exceeded' }])(
    'a spent quota %j is not retried',
    async (error) => {
      const { api, embedder } = await setUp();
      api.next.push(refuse(429, error));
      await failure(embedder.embed(['a'], asDocuments), 'QUOTA_EXHAUSTED', /quota is spent/);
      expect(api.requests).toHaveLength(1);
    },
  );

  test('timeoutMs covers a reply that stops halfway', async () => {
    const { api, embedder } = await setUp({}, { timeoutMs: 300, maxRetries: 0 });
    api.next.push((_request, response) =>
      response.writeHead(200, { 'content-type': 'application/json' }).write('{"data":'),
    );
    await failure(embedder.embed(['a'], asDocuments), 'PROVIDER_FAILED', /within timeoutMs/);
    await vi.waitFor(() => expect(api.load.now).toBe(0));
  });

  test("the environment's OpenAI settings do not reach another server", async () => {
    const settings = {
      OPENAI_ORG_ID: 'private',
      OPENAI_PROJECT_ID: 'private',
      OPENAI_CUSTOM_HEADERS: 'X-Gateway: private\nAuthorization: private',
    };
    for (const [name, value] of Object.entries(settings)) vi.stubEnv(name, value);
    const { api, embedder } = await setUp();
    await embedder.embed(['a'], asDocuments).finally(() => vi.unstubAllEnvs());
    expect(JSON.stringify(api.requests[0].headers)).not.toContain('private');
  });

  test('a refusal is not retried, and its message holds no key', async () => {
    const { api, embedder } = await setUp();
    api.next.push(refuse(401, { message: 'Incorrect API key: sk-secret', code: 'invalid_api_key' }));
    const error = await failure(
      embedder.embed(['a'], asDocuments),
      'PROVIDER_FAILED',
      /401 \(invalid_api_key\). Check the API key/,
    );
    expect([error.message.includes('sk-secret'), api.requests.length]).toEqual([false, 1]);
  });

  test.each([
    ['a request', () => {}],
    ['the wait before a retry', refuse(429, {}, { 'retry-after': '200' })],
  ])('abort ends %s', async (_name, handler) => {
    const { api, embedder } = await setUp();
    const controller = new AbortController();
    api.next.push((request, response) => [handler(request, response), setTimeout(() => controller.abort(), 50)]);
    await failure(embedder.embed(['a'], { ...asDocuments, signal: controller.signal }), 'ABORTED');
    await vi.waitFor(() => expect(api.load.now).toBe(0));
  });
});

import { createCohere } from '@ai-sdk/cohere';
import { createGoogleGenerativeAI } from '@ai-sdk/google';
import { describe, expect, test } from 'vitest';
import { aiSdkEmbedder, aiSdkReranker } from '../../../src/providers/ai-sdk.js';
import { voyageReranker } from '../../../src/providers/rerank.js';
import { vectors } from '../../support/compatible.js';
import { demand, reply, serve } from '../../support/http.js';
import { llamaStandIn, testLlamaServer } from '../../support/llama-server.js';
import { countTokens } from '../../support/openai.js';

const asDocuments = { purpose: 'document' } as const;

describe("a stand-in for llama.cpp's server", () => testLlamaServer(llamaStandIn));

test("batches shrink to Vertex AI's 20,000 tokens a request, for good", async () => {
  const api = await serve(async ({ body }, response) => {
    const texts = body.requests.map(({ content }) => content.parts[0].text);
    const tokens = countTokens(texts.join(' '));
    const message = `Unable to submit request because the input token count is ${tokens} but the model supports up to 20000. Reduce the input token count and try again.`;
    if (tokens > 20_000) return reply(response, 400, { error: { code: 400, message, status: 'INVALID_ARGUMENT' } });
    reply(response, 200, { embeddings: (await vectors(texts)).map((values) => ({ values })) });
  });
  const model = createGoogleGenerativeAI({ baseURL: api.url, apiKey: 'key' }).embedding('text-embedding-005');
  const embedder = aiSdkEmbedder(model, { dimensions: 32 });
  const texts = Array.from({ length: 48 }, (_, at) => `${at} ${'a '.repeat(500)}`);
  expect(await embedder.embed(texts, asDocuments)).toEqual(await vectors(texts));
  await embedder.embed(texts, asDocuments);
  expect(api.requests.map(({ body }) => body.requests.length)).toEqual([48, 24, 24, 24, 24]);
});

test.each([
  ['cohere.embed-english-v3', 0],
  ['arn:aws:bedrock:us-east-1:1:application-inference-profile/a', 2],
])("a text over Bedrock's 2,048 characters is embedded in windows by %s", async (modelId, refusals) => {
  const accepted: string[] = [];
  const api = await serve(async ({ body: { texts } }, response) => {
    const at = texts.findIndex(({ length }) => length > 2048);
    const message = `Malformed input request: #/texts/${at}: expected maxLength: 2048, actual: ${texts[at]?.length}, please reformat your input and try again.`;
    if (at >= 0) return reply(response, 400, { message });
    accepted.push(...texts);
    reply(response, 200, { embeddings: { float: await vectors(texts) }, meta: { billed_units: { input_tokens: 1 } } });
  });
  // Bedrock passes Cohere's own format on.
  const model = createCohere({ baseURL: api.url, apiKey: 'key' }).embedding(modelId);
  Object.defineProperty(model, 'provider', { value: 'amazon-bedrock' });
  const texts = ['short', `${'information '.repeat(250)}end`];
  expect(await aiSdkEmbedder(model, { dimensions: 32 }).embed(texts, asDocuments)).toHaveLength(2);
  expect(accepted.join('')).toBe(texts.join(''));
  expect(api.requests.length - accepted.length).toBe(refusals);
});

test("requests to Voyage's reranker stay under 600,000 tokens, with the query counted for each text", async () => {
  const api = await serve(({ body: { query, documents } }, response) => {
    const tokens = documents.reduce((sum, text) => sum + `${query} ${text}`.split(' ').length, 0);
    demand(tokens <= 600_000, 'over the limit');
    reply(response, 200, {
      data: documents.map((text, index) => ({ index, relevance_score: Number.parseInt(text, 10) })),
    });
  });
  const numbers = Array.from({ length: 700 }, (_, at) => at);
  const texts = numbers.map((at) => `${at}${' a'.repeat(200)}`);
  expect(await voyageReranker('rerank-2.5', { url: api.url }).rerank('q '.repeat(700), texts, {})).toEqual(numbers);
});

test("the AI SDK's reranker scores a text that is too long by its best window", async () => {
  const api = await serve(({ body: { documents } }, response) => {
    demand(
      documents.every(({ length }) => length < 200),
      "This model's maximum context length is 64 tokens.",
    );
    const results = documents.map((text, index) => ({ index, relevance_score: Number(text.includes('cat')) }));
    reply(response, 200, { results, meta: {} });
  });
  const model = createCohere({ baseURL: api.url, apiKey: 'key' }).reranking('model');
  expect(await aiSdkReranker(model).rerank('cat', [`${'dog '.repeat(60)}cat`, 'dog'], {})).toEqual([1, 0]);
});

test('a refusal does not repeat the requests before it, for a model that takes one text at a time', async () => {
  const accepted: string[] = [];
  const api = await serve(async ({ body: { texts } }, response) => {
    if (texts[0].length > 100) return reply(response, 400, { message: 'Too many input tokens.' });
    accepted.push(...texts);
    reply(response, 200, { embeddings: { float: await vectors(texts) }, meta: { billed_units: { input_tokens: 1 } } });
  });
  const model = createCohere({ baseURL: api.url, apiKey: 'key' }).embedding('model');
  Object.defineProperty(model, 'maxEmbeddingsPerCall', { value: 1 });
  const halves = ['very '.repeat(15), 'long '.repeat(15)];
  await aiSdkEmbedder(model, { dimensions: 32 }).embed(['a', 'b', 'c', halves.join('')], asDocuments);
  expect(accepted).toEqual(['a', 'b', 'c', ...halves]);
});

test('a model that refuses even a short window fails after a few calls, with its own message', async () => {
  let calls = 0;
  const api = await serve((_request, response) => {
    calls++;
    reply(response, 400, { message: 'Too many input tokens.' });
  });
  const model = createCohere({ baseURL: api.url, apiKey: 'key' }).reranking('model');
  await expect(aiSdkReranker(model).rerank('cat', ['dog '.repeat(200)], {})).rejects.toThrow('Too many input tokens.');
  expect(calls).toBeLessThanOrEqual(5);
});

import { readFileSync } from 'node:fs';
import { createCohere } from '@ai-sdk/cohere';
import { createGoogleGenerativeAI } from '@ai-sdk/google';
import { createGateway } from 'ai';
import { MockEmbeddingModelV3 } from 'ai/test';
import { AzureOpenAI } from 'openai';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createRag } from '../../../src/index.js';
import { aiSdkEmbedder } from '../../../src/providers/ai-sdk.js';
import { PgRagVectorStore } from '../../../src/providers/langchain.js';
import { openaiChat, openaiEmbedder } from '../../../src/providers/openai.js';
import { delta } from '../../support/chat.js';
import { compatible, gemini, mistral, olderCollection, oldId, tei, vectors } from '../../support/compatible.js';
import { reply, serve } from '../../support/http.js';
import { vectorOf } from '../../support/openai.js';
import { failure, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const asDocuments = { purpose: 'document' } as const;

describe('compatible servers', () => {
  test.each(Object.entries({ tei, gemini, mistral }))('batches shrink to fit %s, for good', async (_name, refusal) => {
    const { create, sent } = await compatible(refusal);
    const embedder = create();
    const texts = Array.from({ length: 300 }, (_, at) => `${at} ${'word '.repeat(80)}`);
    expect(await embedder.embed(texts, asDocuments)).toEqual(await vectors(texts));
    expect(sent().length).toBeGreaterThan(300);
    await embedder.embed(texts, asDocuments);
    expect(sent()).toEqual(texts);
  });

  test.each([
    [413, 'Input validation error: `inputs` must have less than 512 tokens. Given: 600'],
    [400, "This model's maximum context length is 512 tokens, however you requested 600 tokens."],
    [400, 'Input id 2 has 600 tokens, exceeding max 512 tokens.'],
  ])(
    'one text that is too long is sent in windows, and does not shrink later batches: %i %s',
    async (status, message) => {
      const halves = ['too '.repeat(20), 'far '.repeat(20)];
      const long = halves.join('');
      const { create, sent } = await compatible((input) => input.includes(long) && [status, { message }]);
      const embedder = create();
      const [x, y, , z] = await embedder.embed(['x', 'y', long, 'z'], asDocuments);
      expect([x, y, z]).toEqual(await vectors(['x', 'y', 'z']));
      expect(sent().slice(-3)).toEqual([...halves, 'z']);
      expect(embedder.maxBatchSize).toBe(512);
    },
  );

  const text = 'The salary of Alice\nis confidential.';
  const said = `Not loaded. Key own-key, input ${JSON.stringify(text.slice(0, 30))} and Bob\u001b`;
  test.each([
    [{ error: { message: said } }],
    [{ error: said }],
    [{ message: said }],
    [[{ error: { message: said } }]],
    [{ detail: [{ msg: said, input: text }] }],
    [{ message: { detail: [{ msg: said, input: text }] } }],
    [said],
  ])('an error keeps the reason in %j, without key or text', async (body) => {
    const embedder = (await compatible(() => [422, body])).create();
    const { message } = await failure(embedder.embed([text, 'Bob'], asDocuments), 'PROVIDER_FAILED');
    expect(message).toBe(
      'Embedding with model failed: HTTP 422. The server said: Not loaded. Key […], input "[…]" and […]',
    );
  });
});

describe('input types through the AI SDK', () => {
  const providers = {
    cohere: {
      model: (baseURL) => createCohere({ baseURL, apiKey: 'key' }).embedding('embed-v4.0'),
      read: (body) => [body.texts, body.input_type],
      write: (float) => ({ embeddings: { float }, meta: { billed_units: { input_tokens: 1 } } }),
      id: 'cohere:embed-v4.0',
      types: ['search_document', 'search_query', 'search_query', 'search_query'],
    },
    google: {
      model: (baseURL) => createGoogleGenerativeAI({ baseURL, apiKey: 'key' }).embedding('gemini-embedding-001'),
      read: (body) => [[body.content.parts[0].text], body.taskType],
      write: ([values]) => ({ embedding: { values } }),
      id: 'google:gemini-embedding-001',
      types: ['RETRIEVAL_DOCUMENT', 'RETRIEVAL_QUERY', undefined, undefined],
    },
    voyage: {
      model: (baseURL) => createGateway({ baseURL, apiKey: 'key' }).embeddingModel('voyage/voyage-3.5'),
      read: (body) => [body.values, body.providerOptions?.voyage?.inputType],
      write: (embeddings) => ({ embeddings }),
      id: 'gateway:voyage/voyage-3.5',
      types: ['document', 'query', undefined, undefined],
    },
  };
  test.each(Object.entries(providers))(
    '%s is told the purpose, except for an older collection',
    async (_name, { model, read, write, id, types }) => {
      const api = await serve(async ({ body }, response) =>
        reply(response, 200, write((await vectors(read(body)[0])) as never)),
      );
      const embedder = aiSdkEmbedder(model(api.url), { dimensions: 32 });
      const older = context.collection({ embedder: { id, dimensions: 32, embed: vectors } });
      await older.upsert({ id: 'plum', text: 'plum' });
      for (const docs of [context.collection({ embedder }), context.rag.collection(older.name, { embedder })]) {
        await docs.upsert({ id: 'apple', text: 'apple' });
        expect(ids(await docs.search('apple', { mode: 'vector', limit: 1 }))).toEqual(['apple']);
      }
      expect(api.requests.map(({ body }) => read(body)[1])).toEqual(types);
      api.next.push((_request, response) => reply(response, 400, { message: 'invalid request: too long' }));
      if (_name !== 'voyage')
        await failure(embedder.embed(['x'], asDocuments), 'PROVIDER_FAILED', /said: invalid request: too long/);
    },
  );

  const size = { outputDimensionality: 32 };
  const task = { taskType: 'RETRIEVAL_DOCUMENT' };
  test.each([
    ['google.vertex.embedding', 'text-embedding-005', undefined, { google: task }],
    ['google.vertex.embedding', 'text-embedding-005', { vertex: size }, { vertex: { ...size, ...task } }],
    ['google.vertex.embedding', 'text-embedding-005', { googleVertex: size }, { googleVertex: { ...size, ...task } }],
    ['google.generative-ai', 'gemini-embedding-001', { vertex: size, google: size }, { google: { ...size, ...task } }],
    ['amazon-bedrock', 'us.cohere.embed-v4:0', undefined, { bedrock: { inputType: 'search_document' } }],
    ['amazon-bedrock', 'cohere.embed-v4:0', { amazonBedrock: {} }, { amazonBedrock: { inputType: 'search_document' } }],
  ])('%s finds the type for %s beside the options %j', async (provider, modelId, document, expected) => {
    const model = new MockEmbeddingModelV3({ provider, modelId, doEmbed: { embeddings: [[1]], warnings: [] } });
    await aiSdkEmbedder(model, { dimensions: 1, providerOptions: { document } }).embed(['x'], asDocuments);
    expect(model.doEmbedCalls).toMatchObject([{ providerOptions: expected }]);
  });

  test("a caller's own input types keep the id", () => {
    const providerOptions = { document: { cohere: { inputType: 'search_document' } } };
    const embedder = aiSdkEmbedder(providers.cohere.model('http://127.0.0.1:1'), { dimensions: 32, providerOptions });
    expect([embedder.id, embedder.previous]).toEqual(['cohere:embed-v4.0', undefined]);
  });
});

describe('a collection with an older recipe', () => {
  test('keeps it, with one warning, until reembed', async () => {
    const { rag, db, events, create, sent } = await olderCollection();
    const embedder = create();
    const docs = rag.collection('default', { embedder });
    await docs.upsert({ id: 'plum', text: 'plum' });
    await docs.upsert({ id: 'fig', text: 'fig' }, { embed: 'later' });
    await docs.embedPending();
    await docs.search('one');
    expect(sent()).toEqual(['plum', 'fig', 'one']);
    expect(events.filter(({ type }) => type === 'warning')).toMatchObject([
      { code: 'RECIPE_OUTDATED', message: expect.stringContaining('reembed') },
    ]);
    const { findings } = await rag.doctor();
    expect(findings.filter(({ collection }) => collection)).toMatchObject([{ code: 'RECIPE_OUTDATED' }]);
    expect(sent()).toEqual(expect.arrayContaining(['apple']));

    await rag.importCollection(rag.exportCollection('default'), { name: 'copy' });
    sent();
    await rag.collection('copy', { embedder }).search('two');
    await rag.collection('new', { embedder }).upsert({ id: 'kiwi', text: 'kiwi' });
    expect(sent()).toEqual(['two', 'search_document: kiwi']);

    // By another instance, so that what this one remembers is stale.
    const elsewhere = createRag({ db }).collection('default', { embedder });
    expect(await elsewhere.reembed({ to: embedder })).toMatchObject({ embedded: 3 });
    expect(await elsewhere.dropEmbeddings(oldId)).toBe(true);
    sent();
    expect(ids(await docs.search('plum', { mode: 'vector', limit: 1 }))).toEqual(['plum']);
    await docs.upsert({ id: 'pear', text: 'pear' });
    expect(sent().slice(-2)).toEqual(['search_query: plum', 'search_document: pear']);
  });

  test("keeps the work of an app's wrapper, under the model's id or its own", async () => {
    const { rag, create, sent } = await olderCollection();
    const inner = create();
    const embed = (texts, options) =>
      inner.embed(
        texts.map((text) => `mine: ${text}`),
        options,
      );
    const handles = [
      rag.collection('default', { embedder: { ...inner, embed } }),
      rag.collection('renamed', { embedder: { ...inner, id: 'renamed', embed } }),
      rag.collection('own', { embedder: { id: 'own', dimensions: 32, embed } }),
    ];
    for (const docs of handles) {
      await docs.upsert({ id: 'plum', text: 'plum' });
      await docs.search('one');
      await new PgRagVectorStore(docs).embeddings.embedQuery('two');
      expect(sent()).toEqual(['mine: plum', 'mine: one', 'mine: two']);
    }
    await rag.collection('new', { embedder: { ...inner, embed } }).upsert({ id: 'fig', text: 'fig' });
    expect(sent()).toEqual(['search_document: mine: fig']);
  });

  test('is searched beside a newer one, each with its own vector of the query', async () => {
    const { rag, create, sent } = await olderCollection();
    const both = ['default', 'new'].map((name) => rag.collection(name, { embedder: create() }));
    await both[1].upsert({ id: 'fig', text: 'fig' });
    sent();
    expect(ids(await rag.search(both, 'one')).sort()).toEqual(['apple', 'fig']);
    expect(sent().sort()).toEqual(['one', 'search_query: one']);
  });

  test('can be moved when the longest name gets the longest recipe', async () => {
    const model = 'e5-mistral-7b-instruct'.padStart(256 - 'openai:'.length, '/');
    const embedder = (await compatible(tei, model)).create();
    const older = context.collection({ embedder: { id: `openai:${model}`, dimensions: 32, embed: vectors } });
    await older.upsert({ id: 'plum', text: 'plum' });
    const docs = context.rag.collection(older.name, { embedder });
    expect(ids(await docs.search('plum', { mode: 'vector' }))).toEqual(['plum']);
    await docs.reembed({ to: embedder });
    expect(await older.dropEmbeddings(embedder.id)).toBe(true);
  });

  test("gives its recipe to a LangChain store's embeddings", async () => {
    const { rag, create, sent } = await olderCollection();
    await new PgRagVectorStore(rag.collection('default', { embedder: create() })).embeddings.embedQuery('one');
    expect(sent()).toEqual(['one']);
  });
});

test("the manual's snippets for Azure and compatible servers work", async () => {
  let dimensions = 0;
  const api = await serve(async (request, response) => {
    if (request.path.includes('/chat/completions'))
      return void response.writeHead(200, { 'content-type': 'text/event-stream' }).end(delta('Ripe [1].', 'stop'));
    const embedding = [...(await vectorOf(request.body.input[0], dimensions))];
    reply(response, 200, { data: [{ index: 0, embedding }] });
  });
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('OPENAI_BASE_URL', undefined);
  vi.stubEnv('AZURE_OPENAI_ENDPOINT', api.url);
  vi.stubEnv('AZURE_OPENAI_API_KEY', 'key');
  function made(page: string, heading: string, create) {
    const manual = readFileSync(new URL(`../../../docs/${page}.md`, import.meta.url), 'utf8');
    const snippet = /```ts\n(.*?)```/s.exec(manual.split(`## ${heading}`)[1])[1];
    const code = snippet.replace(/^import .*/gm, '').replace(/https?:\/\/[^/']+/g, api.url);
    const models = [];
    new Function('AzureOpenAI', create.name, code)(AzureOpenAI, (...args) => models.push(create(...args)));
    return models;
  }
  for (const embedder of ['Azure', 'Mistral'].flatMap((heading) => made('embedders', heading, openaiEmbedder))) {
    dimensions = embedder.dimensions;
    await context.collection({ embedder }).upsert({ id: 'plum', text: 'plum' });
  }
  expect(api.requests.splice(0).map(({ path, body }) => [path, ...body.input])).toEqual([
    ['/openai/deployments/my-embeddings/embeddings?api-version=2024-10-21', 'plum'],
    ['/v1/embeddings', 'plum'],
    ['/v1beta/openai/embeddings', 'plum'],
    ['/v1/embeddings', 'search_document: plum'],
    ['/v1/embeddings', 'passage: plum'],
    ['/v1/embeddings', 'plum'],
    ['/v1/embeddings', 'search_document: plum'],
  ]);
  const docs = context.collection({});
  await docs.upsert({ id: 'plum', text: 'plum' });
  for (const model of made('answers', 'Chat models', openaiChat))
    expect(await docs.answer('plum', { model })).toMatchObject({ grounded: true });
  expect(api.requests.map(({ path }) => path.replace('/chat/completions', ''))).toEqual([
    '/v1beta/openai',
    '/v1',
    '',
    '/v1',
    '/v1',
    '/openai/deployments/my-deployment?api-version=2024-10-21',
  ]);
});

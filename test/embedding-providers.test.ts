import { createCohere } from '@ai-sdk/cohere';
import { createGoogleGenerativeAI } from '@ai-sdk/google';
import { createGateway } from 'ai';
import { describe, expect, test } from 'vitest';
import { createRag } from '../src/index.js';
import { aiSdkEmbedder } from '../src/providers/ai-sdk.js';
import { PgRagVectorStore } from '../src/providers/langchain.js';
import { openaiEmbedder } from '../src/providers/openai.js';
import { cli, folderWith } from './support/commands.js';
import { demand, reply, serve } from './support/http.js';
import { countTokens, vectorOf } from './support/openai.js';
import { emptyDatabase, failure, ids, noServer, useDatabase } from './support/rag.js';

const context = useDatabase();
const asDocuments = { purpose: 'document' } as const;
const vectors = (texts: string[]) => Promise.all(texts.map(async (text) => [...(await vectorOf(text, 32))]));

type Refusal = (input: string[]) => [number, unknown] | false;
const tei: Refusal = ({ length }) =>
  length > 32 && [
    413,
    { message: `batch size ${length} > maximum allowed batch size 32`, code: 413, type: 'Validation' },
  ];
const gemini: Refusal = ({ length }) =>
  length > 100 && [
    400,
    [
      {
        error: {
          code: 400,
          message: '* BatchEmbedContentsRequest.requests: at most 100 requests can be in one batch\n',
          status: 'INVALID_ARGUMENT',
        },
      },
    ],
  ];
const mistral: Refusal = (input) =>
  countTokens(input.join(' ')) > 16_384 && [
    400,
    {
      object: 'error',
      message: 'Too many tokens overall, split into more batches.',
      type: 'invalid_request_prompt',
      param: null,
      code: '3210',
    },
  ];

async function compatible(refusal: Refusal = tei, model = 'model') {
  const api = await serve(async ({ path, body: { model: _, input, encoding_format, ...others } }, response) => {
    demand(path === '/v1/embeddings' && Object.keys(others).length === 0, 'unknown path or field');
    const refused = refusal(input);
    if (refused) return reply(response, ...refused);
    const data = (await vectors(input)).map((embedding, index) => ({
      object: 'embedding',
      embedding,
      ...((index > 0 || refusal !== gemini) && { index }),
    }));
    reply(response, 200, { object: 'list', data });
  });
  const baseURL = `${api.url}/v1`;
  const create = (options = {}) => openaiEmbedder(model, { baseURL, apiKey: 'own-key', dimensions: 32, ...options });
  return { api, baseURL, create, sent: () => api.requests.splice(0).flatMap(({ body }) => body.input) };
}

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

  test('one text that is too long does not shrink later batches', async () => {
    const message = 'Input validation error: `inputs` must have less than 512 tokens. Given: 600';
    const embedder = (
      await compatible((input) => input.includes('long') && [413, { message, code: 413, type: 'Validation' }])
    ).create();
    await failure(embedder.embed(['x', 'y', 'long', 'z'], asDocuments), 'PROVIDER_FAILED', /less than 512 tokens/);
    expect(embedder.maxBatchSize).toBe(512);
  });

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

  test("a caller's own input types keep the id", () => {
    const providerOptions = { document: { cohere: { inputType: 'search_document' } } };
    const embedder = aiSdkEmbedder(providers.cohere.model('http://127.0.0.1:1'), { dimensions: 32, providerOptions });
    expect([embedder.id, embedder.previous]).toEqual(['cohere:embed-v4.0', undefined]);
  });
});

describe('a collection with an older recipe', () => {
  const oldId = 'openai:nomic-embed-text';
  async function setUp() {
    const [database, server] = [await emptyDatabase(), await compatible(tei, 'nomic-embed-text')];
    await database.rag.migrate();
    const old = { id: oldId, dimensions: 32, server: server.baseURL, embed: vectors };
    await createRag({ db: database.db })
      .collection('default', { embedder: old })
      .upsert({ id: 'apple', text: 'apple' });
    return { ...database, ...server };
  }

  test('keeps it, with one warning, until reembed', async () => {
    const { rag, db, events, create, sent } = await setUp();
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

  test("gives its recipe to a LangChain store's embeddings", async () => {
    const { rag, create, sent } = await setUp();
    await new PgRagVectorStore(rag.collection('default', { embedder: create() })).embeddings.embedQuery('one');
    expect(sent()).toEqual(['one']);
  });

  test.skipIf(noServer)('is served and moved by the command, which also records prefixes', async () => {
    const { url, baseURL, sent } = await setUp();
    const cwd = folderWith({ 'a.txt': 'plum' });
    const run = async (...args: string[]) => {
      const { code, stderr } = await cli(args, { cwd, env: { DATABASE_URL: url, OPENAI_BASE_URL: baseURL } });
      expect(code, stderr).toBe(0);
      return { stderr, sent: sent() };
    };
    expect(await run('search', 'one')).toEqual({ stderr: expect.stringContaining('reembed'), sent: ['one'] });
    expect((await run('reembed', '--to', oldId)).sent).toContain('search_document: apple');
    await run('reembed', '--drop', oldId);
    expect((await run('search', 'two')).sent).toEqual(['search_query: two']);
    const own = ['--embedder', 'openai:own', '--dimensions', '32', '--query-prefix', 'q? ', '--document-prefix', 'd: '];
    expect((await run('ingest', 'a.txt', '--collection', 'own', ...own)).sent).toEqual([
      expect.stringMatching(/^d: .*plum/s),
    ]);
    expect((await run('search', 'three', '--collection', 'own')).sent).toEqual(['q? three']);
  });
});

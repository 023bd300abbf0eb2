import { createOpenAI } from '@ai-sdk/openai';
import { Document } from '@langchain/core/documents';
import { Embeddings } from '@langchain/core/embeddings';
import { generateText } from 'ai';
import { MockLanguageModelV3, MockRerankingModelV3 } from 'ai/test';
import { describe, expect, test } from 'vitest';
import { aiSdkChat, aiSdkEmbedder, aiSdkReranker, searchTool } from '../../../src/providers/ai-sdk.js';
import { langChainEmbedder, PgRagRetriever, PgRagVectorStore } from '../../../src/providers/langchain.js';
import { openaiEmbedder } from '../../../src/providers/openai.js';
import { completions, delta } from '../../support/chat.js';
import { reply, serve } from '../../support/http.js';
import { embeddings, vectorOf } from '../../support/openai.js';
import { failure, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const fruit = ['apple', 'orange'].map((id) => ({ id, text: `${id} fruit`, metadata: { name: id } }));

async function loaded() {
  const docs = context.collection();
  await docs.upsert(fruit);
  return docs;
}

describe('the AI SDK', () => {
  test("its embedding model fills a collection that pg-rag's own client can search", async () => {
    const baseURL = `${(await serve(embeddings())).url}/v1`;
    const size = { openai: { dimensions: 64 } };
    const model = createOpenAI({ baseURL, apiKey: 'key' }).embedding('text-embedding-3-small');
    const docs = context.collection({
      embedder: aiSdkEmbedder(model, { dimensions: 64, providerOptions: { document: size, query: size } }),
    });
    await docs.upsert(fruit);
    const own = context.rag.collection(docs.name, {
      embedder: openaiEmbedder('text-embedding-3-small', { baseURL, dimensions: 64 }),
    });
    expect([
      ids(await docs.search('orange', { mode: 'vector' }))[0],
      ids(await own.search('apple', { mode: 'vector' }))[0],
    ]).toEqual(['orange', 'apple']);
  });

  test('its language model answers, and a stream that breaks off is an error', async () => {
    const api = await serve((request, response) => {
      const { store, ...body } = request.body;
      expect(store).toBe(false);
      completions(() => '<think>Orange [2]?</think>Apple [1].')({ ...request, body }, response);
    });
    const model = aiSdkChat(createOpenAI({ baseURL: `${api.url}/v1`, apiKey: 'key' }).chat('gpt-4o'));
    const docs = await loaded();
    expect(await docs.answer('apple', { model })).toMatchObject({
      citations: [{ documentId: 'apple' }],
      usage: { inputTokens: 100, outputTokens: 7 },
    });
    api.next.push((_request, response) =>
      response.writeHead(200, { 'content-type': 'text/event-stream' }).end(delta('App')),
    );
    await failure(docs.answer('apple', { model }), 'PROVIDER_FAILED');
  });

  test('a spent quota is named', async () => {
    const error = { message: 'Spent', type: 'insufficient_quota' };
    const api = await serve((_request, response) => reply(response, 429, { error }, { 'retry-after-ms': '1' }));
    const model = createOpenAI({ baseURL: `${api.url}/v1`, apiKey: 'key' }).embedding('text-embedding-3-small');
    await failure(
      context.collection({ embedder: aiSdkEmbedder(model, { dimensions: 8 }) }).upsert(fruit),
      'QUOTA_EXHAUSTED',
    );
  });

  test('its reranking model reranks', async () => {
    const doRerank = async () => ({
      ranking: [
        { index: 1, relevanceScore: 0.9 },
        { index: 0, relevanceScore: 0.1 },
      ],
    });
    const hits = await (await loaded()).search('apple', {
      rerank: aiSdkReranker(new MockRerankingModelV3({ doRerank })),
    });
    expect(hits).toMatchObject([{ documentId: 'orange', score: 0.9 }, { documentId: 'apple' }]);
  });

  test('a model that calls the search tool cannot choose the namespace or the filter', async () => {
    const docs = context.collection();
    await docs.namespace('mine').upsert(fruit);
    await docs.namespace('theirs').upsert({ id: 'secret', text: 'fruit' });
    const input = JSON.stringify({ query: 'fruit', namespace: 'theirs', filter: {} });
    const doGenerate = async () => ({
      content: [{ type: 'tool-call', toolCallId: '1', toolName: 'search', input }],
      finishReason: { unified: 'tool-calls', raw: undefined },
      usage: { inputTokens: {}, outputTokens: {} },
      warnings: [],
    });
    const tools = { search: searchTool(docs.namespace('mine'), { filter: { name: 'apple' } }) };
    const { toolResults } = await generateText({
      model: new MockLanguageModelV3({ doGenerate } as never),
      tools,
      prompt: 'Find fruit.',
    });
    expect(toolResults[0].output).toEqual([
      { documentId: 'apple', title: null, headings: [], page: null, text: 'apple fruit' },
    ]);
  });
});

test("the tool and the retriever take the search page's options", async () => {
  const collection = await loaded();
  const boost = [{ filter: { name: 'orange' }, weight: 1 }];
  for (const [query, options, expected] of [
    ['ora', { prefix: true }, ['orange']],
    ['oragne', { typos: true }, ['orange']],
    ['apple fruit', { match: 'all' }, ['apple']],
    ['fruit -apple', { syntax: 'web' }, ['orange']],
    ['fruit', { boost }, ['orange', 'apple']],
    ['fruit', { boost, offset: 1 }, ['apple']],
  ]) {
    const search = { mode: 'keyword', ...options };
    expect(ids(await searchTool(collection, search).execute({ query }, {}))).toEqual(expected);
    expect((await new PgRagRetriever({ collection, search }).invoke(query)).map(({ id }) => id)).toEqual(expected);
  }
  const [first] = await new PgRagRetriever({ collection, search: { highlight: true } }).invoke('orange');
  const highlights = [{ start: 0, end: 6 }];
  expect(first.metadata.hit).toMatchObject({ highlights, snippet: { text: 'orange fruit', highlights } });
});

describe('LangChain', () => {
  class Spelling extends Embeddings {
    embedQuery = async (text: string) => [...(await vectorOf(text, 64))];
    embedDocuments = (texts: string[]) => Promise.all(texts.map(this.embedQuery));
  }

  test('the retriever runs in a chain', async () => {
    const retriever = new PgRagRetriever({ collection: await loaded(), search: { limit: 1 } });
    expect(await retriever.pipe(([first]) => first).invoke('orange')).toMatchObject({
      id: 'orange',
      pageContent: 'orange fruit',
      metadata: { name: 'orange', hit: { start: 0 } },
    });
  });

  test('a blank page replaces its old text and raises a warning, and the other pages are stored', async () => {
    const docs = context.collection();
    const store = new PgRagVectorStore(docs);
    const pages = (...texts: string[]) => texts.map((pageContent, at) => ({ id: `p${at}`, pageContent, metadata: {} }));
    await store.addDocuments(pages('apple', 'plum'));
    expect(await store.addDocuments(pages('apple', ' \n', 'orange'))).toEqual(['p0', 'p1', 'p2']);
    expect((await store.similaritySearch('plum')).map(({ id }) => id).sort()).toEqual(['p0', 'p2']);
    expect(await store.addVectors([[]], pages(''))).toEqual(['p0']);
    expect(context.events.filter((event) => event.type === 'warning' && event.collection === docs.name)).toMatchObject([
      { code: 'BLANK_DOCUMENT', message: expect.stringMatching(/1 of the 3 .*"p1", at index 1/) },
      { code: 'BLANK_DOCUMENT' },
    ]);
  });

  test('the vector store adds, finds, filters and deletes, on LangChain embeddings', async () => {
    const docs = context.collection({
      embedder: langChainEmbedder(new Spelling({}), { id: 'spelling', dimensions: 64 }),
    });
    const store = new PgRagVectorStore(docs);
    const documents = fruit.map(({ text, metadata }) => new Document({ pageContent: text, metadata }));
    const added = await store.addDocuments(documents);
    expect([await store.addDocuments(documents), await docs.count()]).toEqual([added, 2]);
    await store.addVectors([await store.embeddings.embedQuery('plum')], [new Document({ pageContent: 'given' })], {
      ids: ['plum'],
    });

    expect(await store.similaritySearchWithScore('plum', 1)).toMatchObject([
      [{ id: 'plum', pageContent: 'given' }, expect.closeTo(1, 2)],
    ]);
    expect(await store.asRetriever({ k: 5, filter: { name: 'apple' } }).invoke('orange')).toEqual([
      new Document({ ...documents[0], id: added[0] }),
    ]);
    expect(await store.asRetriever({ k: 2, searchType: 'mmr' }).invoke('apple')).toHaveLength(2);
    await store.delete({ ids: added });
    await failure(store.delete({} as never), 'INVALID_FILTER');
    expect(await docs.count()).toBe(1);
  });
});

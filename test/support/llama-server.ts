// llama.cpp's server: a stand-in that answers as the real one does, and the tests that both must pass.
import { createOpenAI } from '@ai-sdk/openai';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { ChatModel } from '../../src/index.js';
import { aiSdkChat, aiSdkEmbedder } from '../../src/providers/ai-sdk.js';
import { openaiChat, openaiEmbedder } from '../../src/providers/openai.js';
import { compatibleReranker } from '../../src/providers/rerank.js';
import { event } from './chat.js';
import { demand, reply, serve } from './http.js';
import { vectorOf } from './openai.js';
import { failure, ids, useDatabase } from './rag.js';

/** What a server was started for. It refuses the other kinds of request. */
export type Role = 'embedding' | 'reranking' | 'chat';

// As in BERT, each punctuation mark is a token, so source code has more tokens than cl100k counts.
const tokensOf = (text: string) => text.match(/[a-z\d]+|\S/gi) ?? [];

/** Returns the base URL. It has a batch size of 512 and a context of 1,024 tokens. */
export async function llamaStandIn(role: Role) {
  const api = await serve(async ({ path, body }, response) => {
    const refuse = (code: number, type: string, message: string) =>
      reply(response, code, { error: { code, message, type } });
    const unsupported = (what: string) =>
      refuse(501, 'not_supported_error', `This server does not support ${what}. Start it with \`--${what}\``);
    if (path === '/v1/embeddings' && role !== 'embedding') return unsupported('embeddings');
    if (path === '/v1/rerank' && role !== 'reranking') return unsupported('reranking');

    if (role === 'chat') {
      demand(path === '/v1/chat/completions' && body.stream, 'not a streamed chat');
      const { length } = tokensOf(body.messages.map(({ content }) => content).join(' '));
      if (length > 1024) {
        const message = `request (${length} tokens) exceeds the available context size (1024 tokens), try increasing it`;
        return refuse(400, 'exceed_context_size_error', message);
      }
      const choices = [
        { finish_reason: null, delta: { role: 'assistant', content: null } },
        { finish_reason: null, delta: { content: 'hello' } },
        { finish_reason: body.max_tokens === 1 ? 'length' : 'stop', delta: {} },
      ];
      response.writeHead(200, { 'content-type': 'text/event-stream' });
      for (const choice of choices) response.write(event({ choices: [{ index: 0, ...choice }] }));
      if (body.stream_options?.include_usage)
        response.write(event({ choices: [], usage: { completion_tokens: 2, prompt_tokens: length } }));
      return void response.end('data: [DONE]\n\n');
    }

    const inputs: string[] = body.input ?? body.documents.map((text) => `${body.query} | ${text}`);
    const tokens = inputs.map((text) => tokensOf(text).length + 2).find((count) => count > 512);
    if (tokens) {
      const message = `input (${tokens} tokens) is too large to process. increase the physical batch size (current batch size: 512)`;
      return refuse(500, 'server_error', message);
    }
    if (role === 'reranking') {
      // The scores are logits, and the best comes first.
      const results = body.documents.map((text, index) => ({
        index,
        relevance_score: tokensOf(body.query).filter((word) => text.includes(word)).length - 9,
      }));
      return reply(response, 200, { results: results.sort((a, b) => b.relevance_score - a.relevance_score) });
    }
    const data = inputs.map(async (text, index) => {
      const raw = Array.from(await vectorOf(text, 384));
      const vector = Float32Array.from(raw, (value) => value / Math.hypot(...raw));
      const embedding = body.encoding_format === 'base64' ? Buffer.from(vector.buffer).toString('base64') : [...vector];
      return { embedding, index, object: 'embedding' };
    });
    reply(response, 200, { object: 'list', data: await Promise.all(data) });
  });
  return `${api.url}/v1`;
}

const asDocuments = { purpose: 'document' } as const;
/** Under 450 tokens of cl100k, and over 512 of the model's. */
const code = 'if (a[i] !== b[j]) { f((x) => {}); }\n'.repeat(24);
const dot = (a: ArrayLike<number>, b: ArrayLike<number>) => Array.from(a).reduce((sum, x, at) => sum + x * b[at], 0);

const embedders = {
  openaiEmbedder: (baseURL: string) => openaiEmbedder('model', { baseURL, dimensions: 384, maxInputTokens: 450 }),
  aiSdkEmbedder: (baseURL: string) =>
    aiSdkEmbedder(createOpenAI({ baseURL, apiKey: 'none' }).embedding('model'), {
      dimensions: 384,
      maxInputTokens: 450,
    }),
};
const chats = {
  openaiChat: (baseURL: string, options = {}) => openaiChat('model', { baseURL, temperature: 0, ...options }),
  aiSdkChat: (baseURL: string, options = {}) =>
    aiSdkChat(createOpenAI({ baseURL, apiKey: 'none' }).chat('model'), { temperature: 0, ...options }),
};

async function ask(model: ChatModel, content: string) {
  const pieces = [];
  for await (const piece of model.stream([{ role: 'user', content }], {})) pieces.push(piece);
  return { text: pieces.map(({ text = '' }) => text).join(''), usage: pieces.at(-1).usage };
}

/** `start` gives the base URL of a server with that role. */
export function testLlamaServer(start: (role: Role) => string | Promise<string>) {
  const context = useDatabase();
  /** Records the status of each reply from now on. */
  const watchStatuses = () => {
    const [statuses, original] = [[] as number[], globalThis.fetch];
    const spy = vi.spyOn(globalThis, 'fetch').mockImplementation(async (...args) => {
      const response = await original(...args);
      if (String(args[0]).startsWith('http')) statuses.push(response.status);
      return response;
    });
    onTestFinished(() => spy.mockRestore());
    return statuses;
  };

  test.each(Object.entries(embedders))('%s embeds a text that is too large in windows', async (_name, create) => {
    const statuses = watchStatuses();
    const embedder = create(await start('embedding'));
    const [whole] = await embedder.embed([code], asDocuments);
    expect(statuses).toEqual([500, 200, 200]);
    expect(dot(whole, whole)).toBeCloseTo(1, 3);
    const [cat, ending, dog] = await embedder.embed(['cat', `${code} ${'cat '.repeat(40)}`, 'dog'], asDocuments);
    expect(dot(ending, cat)).toBeGreaterThan(dot(whole, cat) + 0.02);
    expect(dot(dog, (await embedder.embed(['dog'], asDocuments))[0])).toBeCloseTo(1, 3);

    const docs = context.collection({ embedder, chunking: { maxTokens: 450 } });
    statuses.length = 0;
    await docs.upsert([
      { id: 'code', text: `${code}x` },
      { id: 'pets', text: 'cats and dogs' },
    ]);
    expect(statuses).toContain(500);
    expect(ids(await docs.search('cats', { mode: 'vector' }))).toEqual(['pets', 'code']);
  });

  test.each(Object.entries(embedders))('%s fails at once on a server without embeddings', async (_name, create) => {
    const statuses = watchStatuses();
    const embedding = create(await start('chat')).embed(['cat', 'dog'], asDocuments);
    await failure(embedding, 'PROVIDER_FAILED', /HTTP 501.*does not support embeddings/);
    expect(statuses).toEqual([501]);
  });

  test('the reranker scores a text that is too large by its best window', async () => {
    const statuses = watchStatuses();
    const reranker = compatibleReranker('model', { url: `${await start('reranking')}/rerank` });
    const long = `${code} Paris is the capital of France.`;
    const [score] = await reranker.rerank('capital of France', [long], {});
    expect(statuses).toEqual([500, 200, 200]);
    const [dogs] = await reranker.rerank('capital of France', ['Dogs bark.'], {});
    expect(dogs).not.toBeCloseTo(score, 1);
    expect(await reranker.rerank('capital of France', ['Dogs bark.', long], {})).toEqual([
      expect.closeTo(dogs, 2),
      expect.closeTo(score, 2),
    ]);
    await failure(reranker.rerank(code, ['Dogs bark.'], {}), 'PROVIDER_FAILED', /too large to process/);
  });

  test('the reranker fails at once on a server without reranking', async () => {
    const statuses = watchStatuses();
    const reranker = compatibleReranker('model', { url: `${await start('chat')}/rerank` });
    await failure(reranker.rerank('cat', ['dog'], {}), 'PROVIDER_FAILED', /HTTP 501.*does not support reranking/);
    expect(statuses).toEqual([501]);
  });

  test.each(Object.entries(chats))('%s streams a reply, and reports one that is cut', async (_name, create) => {
    const baseURL = await start('chat');
    const { text, usage } = await ask(create(baseURL), 'hi');
    expect(text).toMatch(/\w/);
    expect(Math.min(usage.inputTokens, usage.outputTokens)).toBeGreaterThan(0);
    await failure(ask(create(baseURL, { maxOutputTokens: 1 }), 'hi'), 'PROVIDER_FAILED', /maxOutputTokens/);
  });

  test.each(Object.entries(chats))(
    '%s says what to do about a prompt that exceeds the context',
    async (_name, create) => {
      const statuses = watchStatuses();
      const docs = context.collection({});
      await docs.upsert(['a', 'b', 'c', 'd'].map((id) => ({ id, text: `${id} ${'dog '.repeat(400)}` })));
      const answer = docs.answer('dog', { model: create(await start('chat')) });
      await failure(answer, 'PROVIDER_FAILED', /Lower maxTokens.*exceeds the available context size \(1024 tokens\)/);
      expect(statuses).toEqual([400]);
    },
  );
}

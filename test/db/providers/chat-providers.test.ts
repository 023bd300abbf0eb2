// Where chat providers differ from OpenAI. Each server here follows its provider's docs, or replies that users reported.
import { createGoogleGenerativeAI } from '@ai-sdk/google';
import { createOpenAI } from '@ai-sdk/openai';
import fc from 'fast-check';
import { AzureOpenAI } from 'openai';
import { getDocumentProxy } from 'unpdf';
import { beforeAll, describe, expect, test } from 'vitest';
import type { Collection } from '../../../src/index.js';
import { aiSdkChat } from '../../../src/providers/ai-sdk.js';
import { PgRagVectorStore } from '../../../src/providers/langchain.js';
import { openaiChat } from '../../../src/providers/openai.js';
import { compatibleReranker } from '../../../src/providers/rerank.js';
import { withoutThinking } from '../../../src/providers/thinking.js';
import { completions, delta, event } from '../../support/chat.js';
import { pdf } from '../../support/documents.js';
import { demand, type Handler, reply, serve } from '../../support/http.js';
import { failure, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();
let docs: Collection;
beforeAll(async () => {
  docs = context.collection({});
  await docs.upsert([
    { id: 'refunds', text: 'Refunds take five days.' },
    { id: 'cards', text: 'Card refunds are quicker.' },
  ]);
});
const question = 'refunds in five days?';

const send = (response, ...events: string[]) =>
  response.writeHead(200, { 'content-type': 'text/event-stream' }).end(events.join(''));

async function eventsOf(model) {
  const events = [];
  for await (const one of docs.streamAnswer(question, { model })) events.push(one);
  return events;
}

const adapters = {
  openaiChat: (url: string) => openaiChat('a-model', { baseURL: `${url}/v1`, maxRetries: 0 }),
  aiSdkChat: (url: string) =>
    aiSdkChat(createOpenAI({ baseURL: `${url}/v1`, apiKey: 'key' }).chat('a-model'), { maxRetries: 0 }),
};

const refusals = {
  OpenAI: { error: { message: 'the real reason', type: 'invalid_request_error' } },
  'Text Generation Inference': { error: 'the real reason', error_type: 'validation' },
  Mistral: { object: 'error', message: 'the real reason', type: 'invalid_request_error' },
  FastAPI: { detail: [{ msg: 'the real reason' }] },
  Gemini: [{ error: { code: 400, message: 'the real reason', status: 'INVALID_ARGUMENT' } }],
};
const told = ({ message, cause }) => `${message} ${cause?.message}`;

describe.each(Object.entries(adapters))('%s', (_name, connect) => {
  async function saying(write, finish?: string) {
    const api = await serve(({ body: { store: _, ...body }, ...request }, response) =>
      completions(typeof write === 'string' ? () => write : write, finish)({ ...request, body }, response),
    );
    return connect(api.url);
  }

  test.each([
    ['content_filter: RECITATION', /content filter.*RECITATION/],
    ['insufficient_system_resource', /broke off.*insufficient_system_resource/],
    ['model_length', /token limit/],
    ['tool_calls', /tool_calls/],
    ['not_invented_yet', /not_invented_yet/],
  ])('the finish reason %j is an error', async (reason, message) => {
    const model = await saying('Five [1], but', reason);
    await failure(docs.answer(question, { model }), 'PROVIDER_FAILED', message);
    const lines = (await docs.streamAnswer(question, { model }).toResponse().text()).trim().split('\n');
    expect(JSON.parse(lines.at(-1))).toEqual({ type: 'error', code: 'PROVIDER_FAILED' });
  });

  test.each([
    'eos',
    'eos_token',
    'stop_sequence',
    'end_turn',
    'STOP',
    'end',
    'COMPLETE',
    'endoftext',
    'end_id',
    'FINISH',
  ])('%j ends a whole answer', async (reason) => {
    expect(await docs.answer(question, { model: await saying('Five [1].', reason) })).toMatchObject({ grounded: true });
  });

  test('reasoning with no opening tag is withdrawn from the answer and its citations', async () => {
    const events = await eventsOf(await saying('Maybe [2]? No.\n</think>\n\nFive [1].'));
    const shown = events.reduce((all, one) => (one.type === 'text' ? (one.restart ? '' : all) + one.text : all), '');
    const done = events.at(-1);
    expect([shown, done.text, ids(done.citations)]).toEqual(['Five [1].', 'Five [1].', ['refunds']]);
  });

  test('such reasoning is not searched for, and does not ground an answer', async () => {
    const model = await saying(([system]) =>
      system.content.startsWith('Rewrite') ? 'They mean cards.</think>Card refunds?' : 'See [1].</think>Unknown.',
    );
    expect(await docs.answer('And those?', { model, history: [{ role: 'user', content: 'Cards?' }] })).toMatchObject({
      query: 'Card refunds?',
      text: 'Unknown.',
      grounded: false,
    });
  });

  test.each(Object.entries(refusals))("an error in %s's shape keeps its reason", async (_shape, body) => {
    const api = await serve((_request, response) => reply(response, 400, body));
    const error = await failure(docs.answer(question, { model: connect(api.url) }), 'PROVIDER_FAILED');
    expect(told(error)).toContain('the real reason');
  });
});

test.each(Object.entries(refusals))("a reranker's error in %s's shape keeps its reason", async (_shape, body) => {
  const { url } = await serve((_request, response) => reply(response, 400, body));
  const error = await failure(compatibleReranker('a', { url }).rerank('q', ['a'], {}), 'PROVIDER_FAILED');
  expect(told(error)).toContain('the real reason');
});

test('a later "stop" does not undo a cut', async () => {
  const api = await serve((_request, response) => send(response, delta('Five [1]', 'length'), delta('', 'stop')));
  await failure(docs.answer(question, { model: adapters.openaiChat(api.url) }), 'PROVIDER_FAILED', /token limit/);
});

test.each(['', 'null', 'None', 'unknown', 'not_finished', 'FINISH_REASON_UNSPECIFIED'])(
  'the reason %j before the last piece is neither a cut nor an end',
  async (filler) => {
    const api = await serve((_request, response) => send(response, delta('Five [1].', filler), delta('', 'stop')));
    const model = adapters.openaiChat(api.url);
    expect(await docs.answer(question, { model })).toMatchObject({ text: 'Five [1].' });
    api.next.push((_request, response) => send(response, delta('Five [1]', filler)));
    await failure(docs.answer(question, { model }), 'PROVIDER_FAILED', /broke off/);
  },
);

test("Gemini's own API, through the AI SDK, names a recitation", async () => {
  const api = await serve(({ path, headers }, response) => {
    demand(path === '/models/gemini:streamGenerateContent?alt=sse' && headers['x-goog-api-key'], 'wrong path or key');
    const content = { role: 'model', parts: [{ text: 'Five [1]' }] };
    send(response, `data: ${JSON.stringify({ candidates: [{ content, finishReason: 'RECITATION' }] })}\n\n`);
  });
  const model = aiSdkChat(createGoogleGenerativeAI({ baseURL: api.url, apiKey: 'key' })('gemini'));
  await failure(docs.answer(question, { model }), 'PROVIDER_FAILED', /content filter.*RECITATION/);
});

test.each([
  ['A [2]\n</think>\n\nB', 'B'],
  ['Say "no"</think>B </think>\nC', 'B </think>\nC'],
  ['A</think>', ''],
  [' <think>A `</think>\nB', 'B'],
  ['<think>A', ''],
  ['It ends in `</think>` [1].'],
  ['It ends in </think>, always.'],
  ['Like so:\n```\nA\n</think>\n```'],
  ['It writes <think>A</think>B'],
  ['<b>a < b</b> </thin'],
  ['<thi'],
])('however %j is split, the answer is the same', (whole, expected = whole) => {
  const property = fc.property(fc.infiniteStream(fc.integer({ min: 0, max: 12 })), (sizes) => {
    const spoken = withoutThinking();
    let shown = '';
    for (let at = 0, isLast = false; !isLast; ) {
      isLast = at >= whole.length;
      const piece = whole.slice(at, at + sizes.next().value);
      at += piece.length;
      const { text, restart } = spoken(piece, isLast);
      shown = (restart ? '' : shown) + text;
    }
    expect(shown).toBe(expected);
  });
  fc.assert(property, { seed: 1 });
});

describe('Mistral', () => {
  const known = ['model', 'messages', 'stream', 'temperature', 'max_tokens'];
  const mistral =
    (wrap: (detail: object[]) => object): Handler =>
    ({ path, body }, response) => {
      demand(path === '/v1/chat/completions', 'wrong path');
      const detail = Object.keys(body)
        .filter((name) => !known.includes(name))
        .map((name) => ({ type: 'extra_forbidden', loc: ['body', name], msg: 'Extra inputs are not permitted' }));
      if (detail.length > 0) return reply(response, 422, wrap(detail));
      const parts = (...content) => event({ choices: [{ index: 0, delta: { content }, finish_reason: null }] });
      const thinking = { type: 'thinking', thinking: [{ type: 'text', text: 'Maybe [2].' }] };
      send(
        response,
        parts(thinking),
        parts(thinking, { type: 'text', text: 'Five' }, { type: 'reference', reference_ids: [2] }),
        event({
          choices: [{ index: 0, delta: { content: ' [1].' }, finish_reason: 'stop' }],
          usage: { prompt_tokens: 9, completion_tokens: 3 },
        }),
        'data: [DONE]\n\n',
      );
    };

  test.each([
    ['its own API', (detail) => ({ object: 'error', message: { detail }, type: 'invalid_request_error' })],
    ['Azure', (detail) => ({ error: { code: 'Invalid input', message: JSON.stringify({ detail }), status: 422 } })],
  ])('on %s gives its text parts, and is sent stream_options only once', async (_name, wrap) => {
    const api = await serve(mistral(wrap));
    const model = openaiChat('magistral-medium-2509', { baseURL: `${api.url}/v1`, maxOutputTokens: 99, maxRetries: 0 });
    for (const _ of [1, 2])
      expect(await docs.answer(question, { model })).toMatchObject({
        text: 'Five [1].',
        citations: [{ documentId: 'refunds' }],
        usage: { inputTokens: 9, outputTokens: 3 },
      });
    expect(api.requests.map(({ body }) => 'stream_options' in body)).toEqual([true, false, false]);
  });
});

describe('the output limit', () => {
  test('an Azure deployment of a reasoning model gets the field that it takes', async () => {
    const api = await serve((request, response) => {
      demand(request.path === '/openai/deployments/prod/chat/completions?api-version=2024-10-21', 'wrong path');
      demand(request.headers['api-key'] === 'key', 'no key');
      const message = "Unsupported parameter: 'max_tokens' is not supported with this model.";
      if ('max_tokens' in request.body)
        return reply(response, 400, { error: { message, param: 'max_tokens', code: 'unsupported_parameter' } });
      // Azure's first event has only the prompt's filter results.
      send(response, event({ choices: [], prompt_filter_results: [] }), delta('Five [1].'), delta(null, 'stop'));
    });
    const client = new AzureOpenAI({ endpoint: api.url, apiKey: 'key', apiVersion: '2024-10-21' });
    const model = openaiChat('prod', { client, maxOutputTokens: 99, maxRetries: 0 });
    const answers = await Promise.all([1, 2].map(() => docs.answer(question, { model })));
    expect(answers).toMatchObject([{ grounded: true }, { grounded: true }]);
    api.requests.length = 0;
    await docs.answer(question, { model });
    expect(api.requests).toMatchObject([{ body: { max_completion_tokens: 99 } }]);
  });

  test('an old API version refuses both newer fields', async () => {
    const api = await serve((request, response) => {
      for (const name of ['max_completion_tokens', 'stream_options'])
        demand(!(name in request.body), `Unrecognized request argument supplied: ${name}`);
      completions(() => 'Five [1].')(request, response);
    });
    await docs.answer(question, { model: openaiChat('gpt-4', { baseURL: `${api.url}/v1`, maxOutputTokens: 99 }) });
    expect(api.requests.at(-1).body.max_tokens).toBe(99);
  });

  test.each([
    ['max_tokens is too large: 99', 1],
    ['Unknown fields: max_tokens, max_completion_tokens', 2],
  ])('is never dropped: %j is an error', async (message, requests) => {
    const api = await serve(() => demand(false, message));
    const model = openaiChat('prod', { baseURL: `${api.url}/v1`, maxOutputTokens: 99 });
    await failure(docs.answer(question, { model }), 'PROVIDER_FAILED', /400/);
    expect(api.requests).toHaveLength(requests);
  });
});

describe("LangChain's documents", () => {
  async function stored(metadata) {
    const collection = context.collection();
    const [id] = await new PgRagVectorStore(collection).addDocuments([{ pageContent: 'Five days.', metadata }]);
    return (await collection.get(id)).metadata;
  }

  test("are stored with pdf.js's own objects, where PDFLoader puts them", async () => {
    const file = await pdf([['Five days.']], { pdfVersion: '1.7', info: { Title: 'Handbook' } });
    const opened = await getDocumentProxy(new Uint8Array(file));
    const { info, metadata } = await opened.getMetadata();
    await opened.loadingTask.destroy();
    expect(await stored({ pdf: { info, metadata, totalPages: 1 }, loc: { pageNumber: 1 } })).toMatchObject({
      pdf: { info: { Title: 'Handbook' }, metadata: { 'dc:title': 'Handbook' } },
      loc: { pageNumber: 1 },
    });
  });

  test('keep the data of other instances, and what has none is refused', async () => {
    // The pdf.js inside pdf-parse 1 has this shape.
    class Metadata {
      _metadata = Object.assign(Object.create(null), { 'dc:title': 'Handbook' });
    }
    const url = new URL('https://example.com/');
    expect(await stored({ old: new Metadata(), url, map: new Map([['a', new Set([1])]]) })).toEqual({
      old: { _metadata: { 'dc:title': 'Handbook' } },
      url: url.href,
      map: { a: [1] },
    });
    await failure(stored({ pattern: /a/ }), 'INVALID_ARGUMENT', /metadata\.pattern/);
    const circular = new Metadata();
    await failure(stored(Object.assign(circular, { a: circular, b: circular })), 'LIMIT_EXCEEDED', /circular/);
  });
});

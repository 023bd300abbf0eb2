import { createRag } from '../../src/index.js';
import { openaiEmbedder } from '../../src/providers/openai.js';
import { demand, reply, serve } from './http.js';
import { countTokens, vectorOf } from './openai.js';
import { migratedDatabase } from './rag.js';

export const vectors = (texts: string[]) => Promise.all(texts.map(async (text) => [...(await vectorOf(text, 32))]));

type Refusal = (input: string[]) => [number, unknown] | false;
export const tei: Refusal = ({ length }) =>
  length > 32 && [
    413,
    { message: `batch size ${length} > maximum allowed batch size 32`, code: 413, type: 'Validation' },
  ];
export const gemini: Refusal = ({ length }) =>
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
export const mistral: Refusal = (input) =>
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

export async function compatible(refusal: Refusal = tei, model = 'model') {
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

export const oldId = 'openai:nomic-embed-text';

/** A collection that was embedded before its model had prefixes, and the server of that model. */
export async function olderCollection() {
  const [database, server] = [await migratedDatabase(), await compatible(tei, 'nomic-embed-text')];
  const old = { id: oldId, dimensions: 32, server: server.baseURL, embed: vectors };
  await createRag({ db: database.db }).collection('default', { embedder: old }).upsert({ id: 'apple', text: 'apple' });
  return { ...database, ...server };
}

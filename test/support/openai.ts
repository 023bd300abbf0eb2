// OpenAI's API as it is documented, limits included.
import { get_encoding } from 'tiktoken';
import { hashEmbedder } from '../../src/index.js';
import { demand, type Handler, reply } from './http.js';

const encoding = get_encoding('cl100k_base');
export const countTokens = (text: string) => encoding.encode_ordinary(text).length;

const sizes = { 'text-embedding-3-small': 1536, 'text-embedding-3-large': 3072, 'local-model': 768 };
const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);

export const vectorOf = async (text: string, dimensions: number) =>
  (await hashEmbedder({ dimensions }).embed([text], { purpose: 'document' }))[0] as Float32Array;

/** `distort` makes it a compatible server with faults. */
export function embeddings({ floats = false, distort = (data) => data } = {}): Handler {
  return async ({ path, headers, body }, response) => {
    const { model, input, dimensions, encoding_format, ...others } = body;
    demand(path === '/v1/embeddings' && headers.authorization?.startsWith('Bearer '), 'wrong path or no key');
    demand(Object.keys(others).length === 0 && model in sizes, 'unknown field or model');
    demand(dimensions === undefined || model.startsWith('text-embedding-3'), 'this model takes no dimensions');
    demand(Array.isArray(input) && input.length >= 1 && input.length <= 2048, '1 to 2,048 inputs');
    const tokens = input.map(countTokens);
    demand(
      tokens.every((count) => count > 0 && count <= 8192),
      'an input is empty or too long',
    );
    demand(
      sum(tokens) <= 300_000 && sum(input.map((text) => Buffer.byteLength(text))) <= 1_200_000,
      'max_tokens_per_request',
    );
    const data = await Promise.all(
      input.map(async (text, index) => {
        const vector = await vectorOf(text, dimensions ?? sizes[model]);
        const asBase64 = encoding_format === 'base64' && !floats;
        return {
          object: 'embedding',
          index,
          embedding: asBase64 ? Buffer.from(vector.buffer).toString('base64') : [...vector],
        };
      }),
    );
    reply(response, 200, {
      object: 'list',
      model,
      data: distort(data),
      usage: { prompt_tokens: sum(tokens), total_tokens: sum(tokens) },
    });
  };
}

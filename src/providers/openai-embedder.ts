import { RagError } from '../errors.js';
import type { Embedder } from '../models.js';
import { checkOptions, checkValue, is, quote } from '../support/check.js';
import { limits } from '../support/limits.js';
import { vectorFromBase64 } from '../vector/encoding.js';
import { connectionChecks, lazyClient, type OpenAIConnection } from './openai-client.js';
import { withRetries } from './retry.js';

/** Options of `openaiEmbedder`. */
export interface OpenAIEmbedderOptions extends OpenAIConnection {
  /** The length of the vectors. It shortens those of text-embedding-3, and is required for a model not OpenAI's. */
  dimensions?: number;
  /** Asks a compatible server to shorten its vectors to `dimensions`. By default they are only checked against it. */
  shorten?: boolean;
  /** Default 8,192. Set it for a smaller model: Ollama cuts longer input in silence. */
  maxInputTokens?: number;
  /** Texts in one request. Default 512. */
  maxBatchSize?: number;
  /** Requests under way at once. Default 4. */
  maxConcurrency?: number;
}

const nativeDimensions = new Map([
  ['text-embedding-3-small', 1536],
  ['text-embedding-3-large', 3072],
  ['text-embedding-ada-002', 1536],
]);

/** Embeds with OpenAI or a compatible server. */
export function openaiEmbedder(model = 'text-embedding-3-small', options: OpenAIEmbedderOptions = {}): Embedder {
  checkValue('openaiEmbedder: model', model, is.string);
  const native = nativeDimensions.get(model);
  checkOptions('openaiEmbedder', options, {
    ...connectionChecks,
    dimensions: is.integer(1, native ?? limits.dimensions),
    shorten: is.boolean,
    maxInputTokens: is.integer(8),
    maxBatchSize: is.integer(1, 2048),
    maxConcurrency: is.integer(1),
  });
  const { dimensions = native, maxRetries = 5, timeoutMs = 120_000 } = options;
  if (dimensions === undefined) {
    throw new RagError(
      'INVALID_ARGUMENT',
      `openaiEmbedder does not know the model ${quote(model)}. Pass its dimensions.`,
    );
  }
  const shorten = options.shorten ?? (native !== undefined && dimensions !== native);
  if (shorten && model === 'text-embedding-ada-002') {
    throw new RagError('INVALID_ARGUMENT', `${model} cannot be shortened. Leave dimensions out.`);
  }
  const client = lazyClient(options);

  return {
    id: `openai:${model}`,
    dimensions,
    get server() {
      return client.server();
    },
    maxInputTokens: options.maxInputTokens ?? 8192,
    maxBatchSize: options.maxBatchSize ?? 512,
    // The API allows 300,000 tokens, and is reported to estimate them as bytes / 4.
    maxBatchTokens: 250_000,
    maxBatchBytes: 1_000_000,
    maxConcurrency: options.maxConcurrency ?? 4,
    async embed(texts, { signal }) {
      // With the format named, the SDK leaves the reply alone. Otherwise it would garble a server's plain floats.
      const body = { model, input: texts, encoding_format: 'base64' as const, ...(shorten && { dimensions }) };
      const reply = await withRetries(`Embedding with ${model}`, { maxRetries, timeoutMs, signal }, (attempt) =>
        client().embeddings.create(body, { signal: attempt, maxRetries: 0, timeout: timeoutMs }),
      );
      return placeByIndex(reply?.data, texts.length, model);
    },
  };
}

// The API does not promise that items come in the order of the input.
function placeByIndex(
  items: { index: number; embedding: number[] | string }[],
  count: number,
  model: string,
): ArrayLike<number>[] {
  const sorted = Array.isArray(items) ? items.toSorted((a, b) => a?.index - b?.index) : [];
  if (sorted.length !== count || sorted.some((item, at) => item?.index !== at)) {
    throw new RagError(
      'PROVIDER_FAILED',
      `The reply of ${model} does not hold one indexed embedding for each of ${count} texts.`,
    );
  }
  return sorted.map(({ embedding }) => (typeof embedding === 'string' ? vectorFromBase64(embedding) : embedding));
}

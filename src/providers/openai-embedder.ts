import { RagError } from '../errors.js';
import type { Embedder } from '../models.js';
import { checkOptions, checkValue, is, quote } from '../support/check.js';
import { limits } from '../support/limits.js';
import { vectorFromBase64 } from '../vector/encoding.js';
import { connectionChecks, lazyClient, type OpenAIConnection } from './openai-client.js';
import { advisedRecipe, type PrefixOptions, prefixChecks, prefixOf, withRecipe } from './recipe.js';
import { withRetries } from './retry.js';
import { ShrinkingBatches } from './shrinking-batches.js';
import { meanVector } from './windows.js';

/** Options of `openaiEmbedder`. */
export interface OpenAIEmbedderOptions extends OpenAIConnection, PrefixOptions {
  /** The length of the vectors. It shortens those of text-embedding-3, and is required for a model not OpenAI's. */
  dimensions?: number;
  /** Asks a compatible server to shorten its vectors to `dimensions`. By default they are only checked against it. */
  shorten?: boolean;
  /** Default 8,192. Set it for a smaller model: Ollama cuts longer input in silence. */
  maxInputTokens?: number;
  /** Texts in one request. Default 512, and fewer once the server has refused that many. */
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
    ...prefixChecks,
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

  const batches = new ShrinkingBatches(options.maxBatchSize ?? 512, meanVector);

  async function request(
    input: string[],
    texts: string[],
    signal: AbortSignal | undefined,
  ): Promise<ArrayLike<number>[]> {
    // With the format named, the SDK leaves the reply alone. Otherwise it would garble a server's plain floats.
    const body = { model, input, encoding_format: 'base64' as const, ...(shorten && { dimensions }) };
    const secrets = (): string[] => [client().apiKey ?? '', ...texts];
    const reply = await withRetries(`Embedding with ${model}`, { maxRetries, timeoutMs, signal, secrets }, (attempt) =>
      client().embeddings.create(body, { signal: attempt, maxRetries: 0, timeout: timeoutMs }),
    );
    return placeByIndex(reply?.data, input.length, model);
  }

  const recipes = { base: { queryPrefix: '', documentPrefix: '' }, advice: advisedRecipe(model), options };
  return withRecipe(`openai:${model}`, recipes, (id, recipe) => ({
    id,
    dimensions,
    get server() {
      return client.server();
    },
    maxInputTokens: options.maxInputTokens ?? 8192,
    get maxBatchSize() {
      return batches.size;
    },
    // The API allows 300,000 tokens, and is reported to estimate them as bytes / 4.
    maxBatchTokens: 250_000,
    maxBatchBytes: 1_000_000,
    maxConcurrency: options.maxConcurrency ?? 4,
    embed: (texts, { purpose, signal }) =>
      batches.send(texts, (some) =>
        request(
          some.map((text) => prefixOf(recipe, purpose) + text),
          some,
          signal,
        ),
      ),
  }));
}

// The API does not promise that items come in the order of the input. Gemini leaves out an index of 0.
function placeByIndex(
  items: { index?: number; embedding: number[] | string }[],
  count: number,
  model: string,
): ArrayLike<number>[] {
  const indexOf = (item: { index?: number }): number => item?.index ?? 0;
  const sorted = Array.isArray(items) ? items.toSorted((a, b) => indexOf(a) - indexOf(b)) : [];
  if (sorted.length !== count || sorted.some((item, at) => !item || indexOf(item) !== at)) {
    throw new RagError(
      'PROVIDER_FAILED',
      `The reply of ${model} does not hold one indexed embedding for each of ${count} texts.`,
    );
  }
  return sorted.map(({ embedding }) => (typeof embedding === 'string' ? vectorFromBase64(embedding) : embedding));
}

import { RagError } from '../errors.js';
import type { Embedder, Reranker } from '../models.js';
import { throwIfAborted } from '../support/abort.js';
import { checkOptions, checkValue, is, quote } from '../support/check.js';
import { slices } from '../support/concurrency.js';
import {
  advisedRecipe,
  impliedRecipe,
  type PrefixOptions,
  prefixChecks,
  prefixOf,
  type Recipe,
  withRecipe,
} from './recipe.js';
import {
  type LocalModelOptions,
  loadLocalModel,
  localModelChecks,
  modelName,
  type Tensor,
  windows,
} from './transformers-runtime.js';

export type { LocalModelOptions };

/** Options of `transformersEmbedder`. The model's card tells which it needs; the common models are known by name. */
export interface TransformersEmbedderOptions extends LocalModelOptions, PrefixOptions {
  /** How token vectors become one. Default `model`, its own `sentence_embedding` output, if it has that; else `mean`. */
  pooling?: 'mean' | 'cls' | 'last' | 'model';
}

const textsPerRun = 16;

/** Embeds in this process. `model` is a hub id such as `Xenova/all-MiniLM-L6-v2`, or the path of a folder. */
export async function transformersEmbedder(
  model: string,
  options: TransformersEmbedderOptions = {},
): Promise<Embedder> {
  checkValue('transformersEmbedder: model', model, is.string);
  checkOptions('transformersEmbedder', options, {
    ...localModelChecks,
    ...prefixChecks,
    pooling: is.oneOf('mean', 'cls', 'last', 'model'),
  });
  const { tokenizer, network, inputLimit } = await loadLocalModel('AutoModel', model, options);
  const sample = await network(tokenizer(['a'], { padding: true, truncation: false }));
  const outputFor = (outputs: typeof sample, pooling: string | undefined): Tensor | undefined =>
    pooling === 'model' ? outputs.sentence_embedding : (outputs.last_hidden_state ?? outputs.token_embeddings);

  const name = modelName(model);
  const base = { dtype: 'fp32', pooling: 'mean', queryPrefix: '', documentPrefix: '', ...impliedRecipe(name) };
  const advice: Recipe = { ...advisedRecipe(name), ...(sample.sentence_embedding && { pooling: 'model' }) };
  const pooling = options.pooling ?? advice.pooling;
  const output = outputFor(sample, pooling);
  if (!output) {
    const lacks = pooling === 'model' ? 'no sentence_embedding' : 'no token vectors';
    const remedy =
      outputFor(sample, 'mean') || sample.sentence_embedding ? '. Leave pooling out' : ', so it is no embedding model';
    throw new RagError('PROVIDER_FAILED', `${quote(model)} gives ${lacks}${remedy}.`);
  }
  // A model with no token vectors can have been used in no other way.
  const given = outputFor(sample, 'mean') ? options : { ...options, pooling };

  async function run(texts: string[], pooling: string): Promise<Float32Array[]> {
    const inputs = tokenizer(texts, { padding: true, truncation: false });
    const states = outputFor(await network(inputs), pooling)!;
    return texts.map((_, row) => pool(states, inputs.attention_mask!, row, pooling));
  }

  return withRecipe(`local:${name}`, { base, advice, options: given }, (id, recipe) => ({
    id,
    dimensions: outputFor(sample, recipe.pooling)!.dims.at(-1)!,
    // In cl100k tokens, of which a text has about a tenth fewer than of a small model's own.
    maxInputTokens: Math.max(8, Math.floor(inputLimit * 0.9)),
    maxBatchSize: textsPerRun,
    maxConcurrency: 1,
    async embed(texts, { purpose, signal }) {
      const prefix = prefixOf(recipe, purpose);
      const parts = texts.map((text) =>
        windows(text, (part) => tokenizer.encode(prefix + part, {}).length <= inputLimit),
      );
      const vectors = await inRuns(
        parts.flat().map((part) => prefix + part),
        (some) => run(some, recipe.pooling!),
        signal,
      );
      // A text that is too long for the model after all gets the mean of its windows, by their length.
      return parts.map((some, at) => {
        const own = vectors.splice(0, some.length);
        return own[0]!.map((_, axis) =>
          own.reduce((sum, vector, part) => sum + (vector[axis]! * some[part]!.length) / texts[at]!.length, 0),
        );
      });
    },
  }));
}

/** Reranks in this process with a cross-encoder, such as `Xenova/ms-marco-MiniLM-L-6-v2`. */
export async function transformersReranker(model: string, options: LocalModelOptions = {}): Promise<Reranker> {
  checkValue('transformersReranker: model', model, is.string);
  checkOptions('transformersReranker', options, localModelChecks);
  const { tokenizer, network, inputLimit } = await loadLocalModel('AutoModelForSequenceClassification', model, options);
  return {
    id: `local:${modelName(model)}`,
    async rerank(query, texts, { signal }) {
      const run = async (parts: string[]): Promise<number[]> => {
        const { logits } = await network(
          tokenizer(
            parts.map(() => query),
            { text_pair: parts, padding: true, truncation: false },
          ),
        );
        if (logits?.data.length !== parts.length)
          throw new RagError(
            'PROVIDER_FAILED',
            `${quote(model)} does not give one score a pair, so it is no reranker.`,
          );
        return Array.from(logits.data, (logit) => 1 / (1 + Math.exp(-Number(logit))));
      };
      const parts = texts.map((text) =>
        windows(text, (part) => tokenizer.encode(query, { text_pair: part }).length <= inputLimit),
      );
      const scores = await inRuns(parts.flat(), run, signal);
      return parts.map(({ length }) => Math.max(...scores.splice(0, length)));
    },
  };
}

async function inRuns<Result>(
  texts: string[],
  run: (texts: string[]) => Promise<Result[]>,
  signal: AbortSignal | undefined,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const some of slices(texts, textsPerRun)) {
    throwIfAborted(signal);
    results.push(...(await run(some)));
  }
  return results;
}

function pool({ data, dims }: Tensor, mask: Tensor, row: number, pooling: string): Float32Array {
  if (pooling === 'model')
    return Float32Array.from({ length: dims[1]! }, (_, axis) => Number(data[row * dims[1]! + axis]));
  const [, length, size] = dims as [number, number, number];
  const real = Array.from({ length }, (_, at) => row * length + at).filter((token) => Number(mask.data[token]) === 1);
  const tokens = pooling === 'cls' ? real.slice(0, 1) : pooling === 'last' ? real.slice(-1) : real;
  const vector = new Float32Array(size);
  for (const token of tokens)
    for (let axis = 0; axis < size; axis++) vector[axis]! += Number(data[token * size + axis]) / tokens.length;
  return vector;
}

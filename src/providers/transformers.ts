import { RagError } from '../errors.js';
import type { Embedder, Reranker } from '../models.js';
import { checkOptions, checkValue, is, quote } from '../support/check.js';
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
  type Tensors,
} from './transformers-runtime.js';
import { bestScore, meanVector } from './windows.js';

export type { LocalModelOptions };

/** Options of `transformersEmbedder`. The model's card tells which it needs; the common models are known by name. */
export interface TransformersEmbedderOptions extends LocalModelOptions, PrefixOptions {
  /** How token vectors become one. Default `model`, its own `sentence_embedding` output, if it has that; else `mean`. */
  pooling?: 'mean' | 'cls' | 'last' | 'model';
  /** Chunks are sized to fit it, and a longer query is rejected. Default: nine tenths of what the model can read. */
  maxInputTokens?: number;
}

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
    maxInputTokens: is.integer(8),
  });
  const local = await loadLocalModel('AutoModel', model, options);
  const sample = (await local.read('a', {}, (outputs) => outputs))[0]!.result;
  const outputFor = (outputs: Tensors, pooling: string | undefined): Tensor | undefined =>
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

  return withRecipe(`local:${name}`, { base, advice, options: given }, (id, recipe) => ({
    id,
    dimensions: outputFor(sample, recipe.pooling)!.dims.at(-1)!,
    // In cl100k tokens, of which a text has about a tenth fewer than of a small model's own.
    maxInputTokens: options.maxInputTokens ?? Math.max(8, Math.floor(local.inputLimit * 0.9)),
    maxBatchSize: 16,
    maxConcurrency: 1,
    async embed(texts, { purpose, signal }) {
      const prefix = prefixOf(recipe, purpose);
      const take = (outputs: Tensors): Float32Array => pool(outputFor(outputs, recipe.pooling)!, recipe.pooling!);
      const vectors: ArrayLike<number>[] = [];
      for (const text of texts) vectors.push(meanVector(await local.read(text, { prefix, signal }, take)));
      return vectors;
    },
  }));
}

/** Reranks in this process with a cross-encoder, such as `cross-encoder/ms-marco-MiniLM-L6-v2`. */
export async function transformersReranker(model: string, options: LocalModelOptions = {}): Promise<Reranker> {
  checkValue('transformersReranker: model', model, is.string);
  checkOptions('transformersReranker', options, localModelChecks);
  const local = await loadLocalModel('AutoModelForSequenceClassification', model, options);
  const score = ({ logits }: Tensors): number => {
    if (logits?.data.length !== 1)
      throw new RagError('PROVIDER_FAILED', `${quote(model)} does not give one score a pair, so it is no reranker.`);
    return 1 / (1 + Math.exp(-Number(logits.data[0])));
  };
  return {
    id: `local:${modelName(model)}`,
    async rerank(query, texts, { signal }) {
      local.checkRoomBeside(query);
      const scores: number[] = [];
      for (const text of texts) scores.push(bestScore(await local.read(text, { query, signal }, score)));
      return scores;
    },
  };
}

/** A sentence vector is read as the only token of its text. */
function pool({ data, dims }: Tensor, pooling: string): Float32Array {
  const size = dims.at(-1)!;
  const tokens = data.length / size;
  const [first, end] = pooling === 'cls' ? [0, 1] : pooling === 'last' ? [tokens - 1, tokens] : [0, tokens];
  const vector = new Float32Array(size);
  for (let token = first; token < end; token++)
    for (let axis = 0; axis < size; axis++) vector[axis]! += Number(data[token * size + axis]) / (end - first);
  return vector;
}

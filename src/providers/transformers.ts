import { RagError } from '../errors.js';
import type { Embedder, Reranker } from '../models.js';
import { throwIfAborted } from '../support/abort.js';
import { checkOptions, checkValue, is, quote } from '../support/check.js';
import { slices } from '../support/concurrency.js';
import {
  type LocalModelOptions,
  loadLocalModel,
  localModelChecks,
  modelName,
  type Tensor,
  windows,
} from './transformers-runtime.js';

export type { LocalModelOptions };

/** Options of `transformersEmbedder`. The model's card tells which it needs; BGE, E5 and Nomic are known by name. */
export interface TransformersEmbedderOptions extends LocalModelOptions {
  /** How token vectors become one. Default `mean`. */
  pooling?: 'mean' | 'cls' | 'last';
  queryPrefix?: string;
  documentPrefix?: string;
}

// Stored vectors depend on these, so an entry is never changed.
const families: [RegExp, TransformersEmbedderOptions][] = [
  [/\bbge-\w+-en\b/i, { pooling: 'cls', queryPrefix: 'Represent this sentence for searching relevant passages: ' }],
  [/\bbge-/i, { pooling: 'cls' }],
  [/\be5-(small|base|large)(-v2)?$/i, { queryPrefix: 'query: ', documentPrefix: 'passage: ' }],
  [/\bnomic-embed-text/i, { queryPrefix: 'search_query: ', documentPrefix: 'search_document: ' }],
];

const textsPerRun = 16;

/** Embeds in this process. `model` is a hub id such as `Xenova/all-MiniLM-L6-v2`, or the path of a folder. */
export async function transformersEmbedder(
  model: string,
  options: TransformersEmbedderOptions = {},
): Promise<Embedder> {
  checkValue('transformersEmbedder: model', model, is.string);
  checkOptions('transformersEmbedder', options, {
    ...localModelChecks,
    pooling: is.oneOf('mean', 'cls', 'last'),
    queryPrefix: is.string,
    documentPrefix: is.string,
  });
  const usual = {
    dtype: 'fp32',
    pooling: 'mean',
    queryPrefix: '',
    documentPrefix: '',
    ...families.find(([name]) => name.test(modelName(model)))?.[1],
  };
  const changed = (Object.keys(usual) as (keyof typeof usual)[])
    .filter((key) => (options[key] ?? usual[key]) !== usual[key])
    .map((key): [string, string] => [key, String(options[key])]);
  const { pooling, queryPrefix, documentPrefix } = { ...usual, ...Object.fromEntries(changed) };
  const { tokenizer, network, inputLimit } = await loadLocalModel('AutoModel', model, options);

  async function run(texts: string[]): Promise<Float32Array[]> {
    const inputs = tokenizer(texts, { padding: true, truncation: false });
    const outputs = await network(inputs);
    const states = outputs.last_hidden_state ?? outputs.token_embeddings;
    if (!states)
      throw new RagError('PROVIDER_FAILED', `${quote(model)} gives no token vectors, so it is no embedding model.`);
    return texts.map((_, row) => pool(states, inputs.attention_mask!, row, pooling));
  }

  return {
    // Other options give other vectors, so they are part of the name.
    id: `local:${modelName(model)}${changed.length > 0 ? `?${new URLSearchParams(changed)}` : ''}`,
    dimensions: (await run(['a']))[0]!.length,
    // In cl100k tokens, of which a text has about a tenth fewer than of a small model's own.
    maxInputTokens: Math.max(8, Math.floor(inputLimit * 0.9)),
    maxBatchSize: textsPerRun,
    maxConcurrency: 1,
    async embed(texts, { purpose, signal }) {
      const prefix = purpose === 'query' ? queryPrefix : documentPrefix;
      const parts = texts.map((text) =>
        windows(text, (part) => tokenizer.encode(prefix + part, {}).length <= inputLimit),
      );
      const vectors = await inRuns(
        parts.flat().map((part) => prefix + part),
        run,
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
  };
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
  const [, length, size] = dims as [number, number, number];
  const real = Array.from({ length }, (_, at) => row * length + at).filter((token) => Number(mask.data[token]) === 1);
  const tokens = pooling === 'cls' ? real.slice(0, 1) : pooling === 'last' ? real.slice(-1) : real;
  const vector = new Float32Array(size);
  for (const token of tokens)
    for (let axis = 0; axis < size; axis++) vector[axis]! += Number(data[token * size + axis]) / tokens.length;
  return vector;
}

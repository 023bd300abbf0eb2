// The part of @huggingface/transformers that we use. It is too large to install for its types alone.

import { existsSync } from 'node:fs';
import { isAbsolute, join, posix, resolve } from 'node:path';
import { evenParts, words } from '../chunk/boundaries.js';
import { RagError } from '../errors.js';
import type { Check } from '../support/check.js';
import { is, quote } from '../support/check.js';

/** Where a local model comes from. */
export interface LocalModelOptions {
  /** Such as `fp32` (the default) or `q8`. */
  dtype?: string;
  /** Never downloads: the model must be in the cache or in a folder. */
  localOnly?: boolean;
  cacheDir?: string;
}

export const localModelChecks: Record<keyof LocalModelOptions, Check> = {
  dtype: is.string,
  localOnly: is.boolean,
  cacheDir: is.string,
};

export interface Tensor {
  data: ArrayLike<number | bigint>;
  dims: number[];
}

interface Tokenizer {
  (texts: string[], options: { text_pair?: string[]; padding: true; truncation: false }): Record<string, Tensor>;
  encode(text: string, options: { text_pair?: string }): number[];
  model_max_length?: number;
}

interface Network {
  (inputs: Record<string, Tensor>): Promise<Record<string, Tensor | undefined>>;
  config: { max_position_embeddings?: number; model_type?: string };
}

export interface LocalModel {
  tokenizer: Tokenizer;
  network: Network;
  /** In the model's own tokens, special ones included. */
  inputLimit: number;
}

export async function loadLocalModel(
  kind: 'AutoModel' | 'AutoModelForSequenceClassification',
  model: string,
  options: LocalModelOptions,
): Promise<LocalModel> {
  // @ts-expect-error An optional peer.
  const library = await import('@huggingface/transformers').catch((cause: unknown) => {
    throw new RagError('DEPENDENCY_MISSING', 'Local models need a package: npm install @huggingface/transformers', {
      cause,
    });
  });
  const place = locate(model, options, library.env);
  const source = { local_files_only: options.localOnly ?? false, cache_dir: options.cacheDir };
  try {
    const tokenizer: Tokenizer = await library.AutoTokenizer.from_pretrained(place, source);
    const network: Network = await library[kind].from_pretrained(place, { ...source, dtype: options.dtype ?? 'fp32' });
    const { max_position_embeddings: positions = Infinity, model_type: type = '' } = network.config;
    // These families count positions from 2.
    const limit = Math.min(
      tokenizer.model_max_length ?? Infinity,
      positions - (/roberta|mpnet|camembert/.test(type) ? 2 : 0),
    );
    return { tokenizer, network, inputLimit: limit > 1e6 ? 512 : limit };
  } catch (cause) {
    throw new RagError(
      'PROVIDER_FAILED',
      `The model ${quote(model)} could not be loaded. It must be a hub id, or a folder with config.json, tokenizer.json, tokenizer_config.json and onnx/model.onnx. See this error's cause.`,
      { cause },
    );
  }
}

/** One name for the ways of writing a path, such as `./models/small/`. It names the vector space. */
export const modelName = (model: string): string => posix.normalize(model).replace(/(?<=.)\/$/, '');

/**
 * An absolute path for a model on disk. Given anything that looks like a hub id, the library asks the hub for the
 * tokenizer's files even with `local_files_only`.
 */
function locate(
  model: string,
  { localOnly, cacheDir }: LocalModelOptions,
  env: { cacheDir?: string | null; localModelPath?: string },
): string {
  const stores = localOnly ? [env.localModelPath, cacheDir ?? env.cacheDir] : [];
  const folder = [model, ...stores.flatMap((store) => (store ? join(store, model) : []))].find((path) =>
    existsSync(path),
  );
  if (folder !== undefined) return resolve(folder);
  if (isAbsolute(model) || model.startsWith('.'))
    throw new RagError('NOT_FOUND', `There is no model folder ${quote(resolve(model))}.`);
  if (!localOnly) return model;
  throw new RagError(
    'NOT_FOUND',
    `The model ${quote(model)} is no folder and not in the cache, and localOnly forbids a download.`,
  );
}

/** Halves a text, between words where it can, until each part fits. So the model sees all of it. */
export function windows(text: string, fits: (part: string) => boolean): string[] {
  if (fits(text)) return [text];
  const cuts = [words, evenParts].map((find) => find(text)).find((found) => found.length > 0);
  if (!cuts) throw new RagError('LIMIT_EXCEEDED', "The query or prefix alone fills the model's input.");
  const middle = cuts[cuts.length >> 1]!;
  return [...windows(text.slice(0, middle), fits), ...windows(text.slice(middle), fits)];
}

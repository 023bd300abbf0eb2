// The part of @huggingface/transformers that we use. It is too large to install for its types alone.

import { existsSync } from 'node:fs';
import { isAbsolute, join, posix, resolve } from 'node:path';
import pLimit from 'p-limit';
import { RagError } from '../errors.js';
import type { Check } from '../support/check.js';
import { is, quote } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import {
  absentFile,
  cacheFolders,
  downloadFailure,
  folderFailure,
  isWritable,
  weightNames,
} from './transformers-files.js';
import { inWindows, type TextWindow } from './windows.js';

/** Where a local model comes from. */
export interface LocalModelOptions {
  /** Such as `fp32` (the default) or `q8`. */
  dtype?: string;
  /** Never downloads: the model must be in the cache or in a folder. */
  localOnly?: boolean;
  /** Where downloads are kept. Default: `pg-rag/models` in the user's cache folder. */
  cacheDir?: string;
  /** Called while the weights are downloaded, with counts of bytes. */
  onProgress?: (progress: { done: number; total: number }) => void;
}

export const localModelChecks: Record<keyof LocalModelOptions, Check> = {
  dtype: is.string,
  localOnly: is.boolean,
  cacheDir: is.string,
  onProgress: is.function,
};

export interface Tensor {
  data: ArrayLike<number | bigint>;
  dims: number[];
}

export type Tensors = Record<string, Tensor | undefined>;

interface Tokenizer {
  (texts: string[], options: { text_pair?: string[]; padding: true; truncation: false }): Tensors;
  model_max_length?: number;
}

interface Network {
  (inputs: Tensors): Promise<Tensors>;
  config: { max_position_embeddings?: number; model_type?: string };
}

interface Loader<Loaded> {
  from_pretrained(place: string, options: object): Promise<Loaded>;
}

type NetworkKind = 'AutoModel' | 'AutoModelForSequenceClassification';

interface Library extends Record<NetworkKind, Loader<Network>> {
  AutoTokenizer: Loader<Tokenizer>;
  env: { cacheDir?: string | null; localModelPath?: string };
}

/** ONNX Runtime computes on the main thread. Runs that started together would block it for the sum of their times. */
const inTurn = pLimit(1);

const longestQueryShare = 7 / 8;

/** Runs one text at a time. Padding would waste work, and with quantized weights a batch's texts change each other's results. */
export class LocalModel {
  /** In the model's own tokens, special ones included. */
  readonly inputLimit: number;

  constructor(
    private readonly tokenizer: Tokenizer,
    private readonly network: Network,
  ) {
    const { max_position_embeddings: positions = Infinity, model_type: type = '' } = network.config;
    // These families count positions from 2.
    const limit = Math.min(
      tokenizer.model_max_length ?? Infinity,
      positions - (/roberta|mpnet|camembert/.test(type) ? 2 : 0),
    );
    this.inputLimit = limit > 1e6 ? 512 : limit;
  }

  /** Beside a query that nearly fills the input, a text would take a run of the model for every few words. */
  checkRoomBeside(query: string): void {
    const most = Math.floor(this.inputLimit * longestQueryShare);
    const tokens = this.tokenizer([query], { padding: true, truncation: false }).input_ids!.dims[1]!;
    if (tokens <= most) return;
    throw new RagError(
      'LIMIT_EXCEEDED',
      `The query has ${tokens} of the reranker's tokens. It may have ${most}, to leave room for the text.`,
    );
  }

  /** What `take` makes of the model's outputs for each window of a text. Every window gets the prefix or the query. */
  read<Result>(
    text: string,
    { prefix = '', query, signal }: { prefix?: string; query?: string; signal?: AbortSignal | undefined },
    take: (outputs: Tensors) => Result,
  ): Promise<TextWindow<Result>[]> {
    const run = async (part: string): Promise<Result> => {
      await yieldIfBusy(signal);
      return take(await this.network(this.encode(prefix + part, query)));
    };
    return inWindows(
      text,
      (part) => inTurn(run, part),
      (error) => error instanceof RagError && error.code === 'LIMIT_EXCEEDED',
    );
  }

  private encode(text: string, query: string | undefined): Tensors {
    // Tokenizing a very long text would stall the event loop, and its start is enough to show that it does not fit.
    for (let length = 8 * this.inputLimit; length <= 64 * this.inputLimit; length *= 2) {
      const start = [text.slice(0, length)];
      const inputs = this.tokenizer(query === undefined ? start : [query], {
        ...(query !== undefined && { text_pair: start }),
        padding: true,
        truncation: false,
      });
      if (inputs.input_ids!.dims[1]! > this.inputLimit) break;
      if (length >= text.length) return inputs;
    }
    throw new RagError('LIMIT_EXCEEDED', "The query or prefix alone fills the model's input.");
  }
}

/** Loads a model from its folder, or from a cache, or else from the hub. */
export async function loadLocalModel(
  kind: NetworkKind,
  model: string,
  options: LocalModelOptions,
): Promise<LocalModel> {
  const library = await importLibrary();
  const { dtype = 'fp32', localOnly, onProgress } = options;
  const load = async (place: string, source: object): Promise<LocalModel> => {
    const network = await loadNetwork(library[kind], place, dtype, source);
    return new LocalModel(await library.AutoTokenizer.from_pretrained(place, source), network);
  };

  const isFolder = existsSync(model);
  if (!isFolder && (isAbsolute(model) || model.startsWith('.')))
    throw new RagError('NOT_FOUND', `There is no model folder ${quote(resolve(model))}.`);
  const caches = cacheFolders(options.cacheDir, library.env.cacheDir);
  const stores = [library.env.localModelPath, ...caches].flatMap((store) => (store ? join(store, model) : []));
  let failure: RagError | undefined;
  // By absolute path: given a hub id, the library asks the hub about the tokenizer even with `local_files_only`.
  for (const folder of (isFolder ? [model] : stores).filter(existsSync).map((path) => resolve(path))) {
    try {
      return await load(folder, { local_files_only: true });
    } catch (cause) {
      // A cache may have another dtype, or half of a download.
      failure ??= folderFailure(model, folder, dtype, cause);
    }
  }
  if (failure && (isFolder || localOnly)) throw failure;
  if (localOnly) {
    throw new RagError(
      'NOT_FOUND',
      `The model ${quote(model)} is no folder and not in the cache, and localOnly forbids a download.`,
    );
  }

  const report = ({ status, file, loaded, total }: { status: string; file: string; loaded: number; total: number }) => {
    if (status === 'progress' && file.includes('.onnx') && total > 0) onProgress!({ done: loaded, total });
  };
  const cache = caches.find(isWritable) ?? caches[0]!;
  const source = { cache_dir: cache, ...(onProgress && { progress_callback: report }) };
  return load(model, source).catch((cause: unknown) => {
    throw downloadFailure(model, join(cache, model), dtype, cause);
  });
}

function importLibrary(): Promise<Library> {
  // @ts-expect-error An optional peer.
  return import('@huggingface/transformers').catch((cause: unknown) => {
    const install = 'ONNXRUNTIME_NODE_INSTALL=skip npm install @huggingface/transformers';
    const isAbsent = /Cannot find (package|module) ['"]@huggingface\/transformers['"]/.test(Object(cause).message);
    const message = isAbsent
      ? `Local models need a package: ${install}`
      : `@huggingface/transformers could not be loaded. See this error's cause, or install it again: ${install}`;
    throw new RagError('DEPENDENCY_MISSING', message, { cause });
  });
}

async function loadNetwork(loader: Loader<Network>, place: string, dtype: string, source: object): Promise<Network> {
  let failure: unknown;
  for (const [at, name] of weightNames(dtype).entries()) {
    try {
      // The library adds a suffix to the file's name for every dtype but fp32.
      return await loader.from_pretrained(place, {
        ...source,
        ...(at === 0 ? { dtype } : { dtype: 'fp32', model_file_name: name }),
      });
    } catch (error) {
      if (!absentFile(error)?.endsWith('.onnx')) throw error;
      failure = error;
    }
  }
  throw failure;
}

/** One name for the ways of writing a path, such as `./models/small/`. It names the vector space. */
export const modelName = (model: string): string => posix.normalize(model).replace(/(?<=.)\/$/, '');

// Where a local model's files are, and why they could not be had.

import { accessSync, constants, existsSync, mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { RagError } from '../errors.js';
import { quote } from '../support/check.js';

/** The names that the weights may have in `onnx/`, best first. The first is the one that Transformers.js looks for. */
export function weightNames(dtype: string): string[] {
  if (dtype !== 'q8') return [dtype === 'fp32' ? 'model' : `model_${dtype}`];
  // Sentence Transformers exports a file for each kind of CPU. Every CPU can run the one for AVX2.
  return ['model_quantized', ...(process.arch === 'arm64' ? ['model_qint8_arm64'] : []), 'model_quint8_avx2'];
}

function userCache(): string {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  const usual =
    (process.platform === 'win32' && LOCALAPPDATA) ||
    join(homedir(), process.platform === 'darwin' ? 'Library/Caches' : '.cache');
  return join(XDG_CACHE_HOME || usual, 'pg-rag', 'models');
}

/**
 * The caches to look in, best first. The library's default is inside node_modules, which `npm ci` empties, so it comes
 * last. One that the app gave to the library is the app's choice.
 */
export function cacheFolders(cacheDir: string | undefined, ofLibrary: string | null | undefined): string[] {
  if (cacheDir !== undefined) return [cacheDir];
  if (!ofLibrary) return [userCache()];
  return /transformers[\\/]\.cache[\\/]?$/.test(ofLibrary) ? [userCache(), ofLibrary] : [ofLibrary];
}

/** A container's user may have no home folder to write to. */
export function isWritable(folder: string): boolean {
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** The file that the hub or a folder does not have, if that is what the library's error says. */
export function absentFile(error: unknown): string | undefined {
  const message = String(Object(error).message);
  // The library does not check that it found this file before it reads it.
  if (message.includes('tokenizer_class')) return 'tokenizer_config.json';
  const absence = /Could not locate|Unauthorized access|Forbidden access|not found locally|Local file missing/;
  return absence.test(message) ? /"[^"]*?([^"\\/]+)"/.exec(message)?.[1] : undefined;
}

const failure = (model: string, reason: string, cause: unknown): RagError =>
  new RagError('PROVIDER_FAILED', `The model ${quote(model)} could not be loaded. ${reason}`, { cause });

function describeAbsent(file: string, dtype: string): string {
  if (!file.endsWith('.onnx')) return `no ${file}.`;
  const files = weightNames(dtype).map((name) => `onnx/${name}.onnx`);
  return `no weights for dtype ${quote(dtype)} (${files.join(' or ')}). Choose another dtype, or an ONNX export of the model.`;
}

export function folderFailure(model: string, folder: string, dtype: string, cause: unknown): RagError {
  const file =
    ['config.json', 'tokenizer.json', 'tokenizer_config.json'].find((name) => !existsSync(join(folder, name))) ??
    absentFile(cause);
  const problem = file ? describeAbsent(file, dtype) : "files that cannot be used. See this error's cause.";
  return failure(model, `The folder ${quote(folder)} has ${problem}`, cause);
}

/** `folder` is where the download is kept. */
export function downloadFailure(model: string, folder: string, dtype: string, cause: unknown): RagError {
  const file = absentFile(cause);
  const { message, code } = Object(cause);
  const isOffline = /fetch failed|\bterminated/.test(message) || /Connection|ENOTFOUND|ECONN/.test(code);
  let reason = "See this error's cause.";
  if (file === 'config.json')
    reason = 'It is not a folder, and the Hugging Face Hub has no such model. A private model needs HF_TOKEN.';
  else if (file) reason = `Its repository has ${describeAbsent(file, dtype)}`;
  else if (isOffline)
    reason = 'It is not in the cache, and the Hugging Face Hub could not be reached. Check the network.';
  // The library never downloads a file again, even one that it cannot read.
  else if (existsSync(folder))
    reason = `Its copy in ${JSON.stringify(folder)} may be damaged. Delete that folder to download it again, or see this error's cause.`;
  return failure(model, reason, cause);
}

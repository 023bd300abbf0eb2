// Models that run inside the command.

import { RagError } from '../index.js';
import type { LocalModelOptions } from '../providers/transformers.js';
import { clearProgress, note, showProgress } from './output.js';

/** What `local` alone stands for. */
export const defaultLocalModel = 'local:Xenova/all-MiniLM-L6-v2?dtype=q8';
export const multilingualModel = 'local:sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2?dtype=q8';

/** Loads a model, and shows its download if it needs one. */
export function loadShowingDownload<Options extends LocalModelOptions, Model>(
  load: (model: string, options?: Options) => Promise<Model>,
  model: string,
  options: Options,
  signal: AbortSignal,
): Promise<Model> {
  let shown: number | undefined;
  const onProgress = ({ done, total }: { done: number; total: number }): void => {
    const [doneMb, totalMb] = [Math.round(done / 1e6), Math.round(total / 1e6)];
    if (signal.aborted || doneMb === shown) return;
    if (shown === undefined) note(`Downloading ${model} (${totalMb} MB). It is kept for the next time.`);
    shown = doneMb;
    showProgress(done / total, `${doneMb} of ${totalMb} MB`);
  };
  // The download itself cannot be stopped.
  return new Promise<Model>((resolve, reject) => {
    const stop = (): void => reject(new RagError('ABORTED', 'Loading the model was interrupted.'));
    if (signal.aborted) return stop();
    signal.addEventListener('abort', stop);
    load(model, { ...options, onProgress })
      .then(resolve, reject)
      .finally(() => signal.removeEventListener('abort', stop));
  }).finally(clearProgress);
}

import { showProgress } from './output.js';

/** Returns a function that counts the tokens of each finished call to the embedder, and shows the time left. */
export function trackEmbedding(totalTokens: number): (call: { tokens: number; durationMs: number }) => void {
  let done = 0;
  let started: number | undefined;
  return ({ tokens, durationMs }) => {
    started ??= performance.now() - durationMs;
    done += tokens;
    const seconds = Math.ceil((Math.max(0, totalTokens - done) * (performance.now() - started)) / done / 1000);
    const left = seconds < 100 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
    showProgress(done / totalTokens, seconds > 0 ? `Embedding, about ${left} left` : 'Storing');
  };
}

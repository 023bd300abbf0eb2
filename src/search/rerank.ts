import { modelFailure, untilAborted } from '../abort.js';
import { contextOf } from '../chunk/context.js';
import type { Scope } from '../db/scope.js';
import { RagError } from '../errors.js';
import type { Reranker } from '../models.js';
import { traced } from '../tracing.js';
import type { Found } from './hits.js';

/** The same hits, with the reranker's scores and in its order. */
export async function rerank<Meta>(
  scope: Scope,
  reranker: Reranker,
  query: string,
  found: Found<Meta>[],
  signal: AbortSignal | undefined,
): Promise<Found<Meta>[]> {
  if (found.length === 0) return found;
  const started = performance.now();
  const texts = found.map((hit) => [contextOf({ ...hit, tableHeader: null }), hit.text].filter(Boolean).join('\n\n'));
  let scores: number[];
  try {
    scores = Array.from(
      await traced('rerank', { reranker: reranker.id, texts: texts.length }, () =>
        untilAborted(reranker.rerank(query, texts, { signal }), signal),
      ),
    );
  } catch (error) {
    throw modelFailure(error, `The reranker ${reranker.id}`, signal);
  }
  if (scores.length !== texts.length || !scores.every(Number.isFinite)) {
    throw new RagError(
      'PROVIDER_FAILED',
      `The reranker ${reranker.id} did not give one finite score for each of ${texts.length} texts.`,
    );
  }
  scope.emit({ type: 'rerank', reranker: reranker.id, texts: texts.length, durationMs: performance.now() - started });
  return found.map((hit, at) => ({ ...hit, score: scores[at]! })).sort((a, b) => b.score - a.score);
}

import { contextOf } from '../chunk/context.js';
import { RagError } from '../errors.js';
import type { Reranker } from '../models.js';
import type { NamespaceStore } from '../store/store.js';
import { modelFailure, untilAborted } from '../support/abort.js';
import { traced } from '../support/tracing.js';
import { boosted } from './boost.js';
import type { KeyedHit } from './options.js';

/** The same hits with their new scores, best first. */
export async function rerank<Meta>(
  store: NamespaceStore,
  { rerank: reranker, rerankWeight = 1 }: { rerank: Reranker; rerankWeight?: number },
  query: string,
  found: KeyedHit<Meta>[],
  signal: AbortSignal | undefined,
): Promise<KeyedHit<Meta>[]> {
  if (found.length === 0 || rerankWeight === 0) return found;
  const started = performance.now();
  const texts = found.map((hit) =>
    [contextOf({ ...hit, tableHeader: hit.tableHeader ?? null }), hit.text].filter(Boolean).join('\n\n'),
  );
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
  store.database.emit({
    type: 'rerank',
    reranker: reranker.id,
    texts: texts.length,
    durationMs: performance.now() - started,
  });
  const own = found.map(({ score }) => score);
  const theirs = found.map(({ factor }, at) => boosted(scores[at]!, factor));
  const blended = blend(own, theirs, rerankWeight);
  return found.map((hit, at) => ({ ...hit, score: blended[at]! })).sort((a, b) => b.score - a.score);
}

/** The two kinds of score have unrelated scales, so the reranker's are first given the mean and spread of the search's. */
function blend(own: number[], theirs: number[], weight: number): number[] {
  if (weight === 1) return theirs;
  const [target, source] = [spreadOf(own), spreadOf(theirs)];
  // Where the search's scores all tie, the reranker still decides the order.
  const scale = source.deviation > 0 ? (target.deviation || source.deviation) / source.deviation : 0;
  return own.map((score, at) => (1 - weight) * score + weight * (target.mean + scale * (theirs[at]! - source.mean)));
}

function spreadOf(values: number[]): { mean: number; deviation: number } {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  // Rounding would give equal values a tiny deviation, which scaling would then magnify.
  if (values.every((value) => value === values[0])) return { mean, deviation: 0 };
  return { mean, deviation: Math.sqrt(values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / values.length) };
}

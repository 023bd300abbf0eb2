// Whether a reranker helps, and at what weight.
import { createHash } from 'node:crypto';
import type { Evaluation, Reranker } from '../index.js';
import { columns } from './output.js';

export type WeightSweep = { rerankWeight: number; ndcg: number }[];

const weights = [0, 0.1, 0.2, 0.3, 0.5, 0.7, 1];

/** Every weight reranks the same candidates, so the reranker is asked about them once. */
export function remembering(reranker: Reranker): Reranker {
  const known = new Map<string, ArrayLike<number>>();
  return {
    id: reranker.id,
    async rerank(query, texts, context) {
      const key = createHash('sha256')
        .update(JSON.stringify([query, texts]))
        .digest('base64');
      if (!known.has(key)) known.set(key, await reranker.rerank(query, texts, context));
      return known.get(key)!;
    },
  };
}

export async function sweepWeights(run: (rerankWeight: number) => Promise<Evaluation>): Promise<WeightSweep> {
  const sweep: WeightSweep = [];
  for (const rerankWeight of weights) sweep.push({ rerankWeight, ndcg: (await run(rerankWeight)).ndcg });
  return sweep;
}

export function describeWeights(sweep: WeightSweep): string {
  const best = sweep.reduce((a, b) => (b.ndcg > a.ndcg ? b : a));
  const gain = (best.ndcg - sweep[0]!.ndcg).toFixed(3);
  const table = columns([
    ['rerankWeight', ...sweep.map(({ rerankWeight }) => String(rerankWeight))],
    ['nDCG', ...sweep.map(({ ndcg }) => ndcg.toFixed(3))],
  ]);
  return Number(gain) > 0
    ? `${table}\n\nThe reranker helps most at a weight of ${best.rerankWeight}, where it adds ${gain}.`
    : `${table}\n\nThe reranker does not help at any of these weights.`;
}

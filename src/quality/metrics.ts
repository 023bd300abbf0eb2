/** Measures of one ranking of documents, or their means. Each runs from 0 to 1. */
export interface Metrics {
  /** Discounted gain over that of the best possible order. The gain is the grade, as in trec_eval and BEIR. */
  ndcg: number;
  /** The share of the relevant documents that were found. */
  recall: number;
  /** One over the rank of the first relevant document. */
  mrr: number;
  /** Whether any was found. */
  hitRate: number;
}

const discounted = (grades: number[]): number => grades.reduce((sum, grade, at) => sum + grade / Math.log2(at + 2), 0);

/** `grades` holds only positive ones. */
export function measure(retrieved: string[], grades: Map<string, number>, k: number): Metrics {
  const gains = retrieved.slice(0, k).map((id) => grades.get(id) ?? 0);
  const ideal = [...grades.values()].sort((a, b) => b - a).slice(0, k);
  const first = gains.findIndex((gain) => gain > 0);
  return {
    ndcg: discounted(gains) / discounted(ideal),
    recall: gains.filter((gain) => gain > 0).length / grades.size,
    mrr: first === -1 ? 0 : 1 / (first + 1),
    hitRate: first === -1 ? 0 : 1,
  };
}

export const mean = (values: number[]): number => values.reduce((sum, value) => sum + value, 0) / values.length;

export const percentile = (values: number[], share: number): number =>
  values.toSorted((a, b) => a - b)[Math.ceil(values.length * share) - 1]!;

import type { Collection } from '../../src/index.js';
import { clusteredVectors, zipfTexts } from './synthetic.js';

const texts = zipfTexts({ words: 12 });

/** Synthetic documents of one chunk each, and queries that are not among them. */
export function corpus(dimensions: number) {
  const vector = clusteredVectors(dimensions, { intrinsic: 24 });
  const documents = (from: number, to: number) =>
    Array.from({ length: to - from }, (_, at) => from + at).map((n) => ({
      id: `d${n}`,
      metadata: { n, tenth: n % 10, thousandth: n % 1000 },
      chunks: [{ text: texts.text(n), embedding: vector(n) }],
    }));
  const queries = (count: number, first = 1_000_000) =>
    Array.from({ length: count }, (_, at) => ({ vector: vector(first + at), text: texts.question(first + at) }));

  /** Finds the exact top tens once, and gives a function for the share of them that searches then find. */
  async function recallMeter(docs: Collection, options = {}, count = 100) {
    const searchAll = async (more = {}) => {
      const found: string[][] = [];
      for (const { vector } of queries(count))
        found.push((await docs.search({ vector }, { ...options, ...more })).map((hit) => hit.documentId));
      return found;
    };
    const exact = await searchAll({ exact: true });
    return async () =>
      (await searchAll()).flatMap((ids, at) => ids.filter((id) => exact[at].includes(id))).length / (10 * count);
  }
  const recall = async (docs: Collection, options = {}, count = 100) => (await recallMeter(docs, options, count))();
  return { vector, documents, queries, recall, recallMeter };
}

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

  /** The share of the exact top ten that searches find. */
  async function recall(docs: Collection, options = {}, count = 100) {
    let found = 0;
    for (const { vector } of queries(count)) {
      const exact = new Set((await docs.search({ vector }, { ...options, exact: true })).map((hit) => hit.documentId));
      found += (await docs.search({ vector }, options)).filter((hit) => exact.has(hit.documentId)).length;
    }
    return found / (10 * count);
  }
  return { vector, documents, queries, recall };
}

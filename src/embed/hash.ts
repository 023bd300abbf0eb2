import type { Embedder } from '../models.js';
import { checkOptions, is } from '../support/check.js';
import { limits } from '../support/limits.js';

/**
 * An embedder for tests and first tries that needs no network. It matches spelling, not meaning: "car" finds "cars"
 * and never "vehicle".
 */
export function hashEmbedder(options: { dimensions?: number } = {}): Embedder {
  checkOptions('hashEmbedder', options, { dimensions: is.integer(1, limits.dimensions) });
  const { dimensions = 512 } = options;
  return {
    // The version is part of the id because stored vectors depend on every detail below.
    id: 'hash:v1',
    dimensions,
    // It only helps with misspellings. At an equal weight it buries good keyword hits.
    alpha: 0.1,
    maxBatchSize: 512,
    embed: async (texts) => texts.map((text) => hashText(text, dimensions)),
  };
}

function hashText(text: string, dimensions: number): Float32Array {
  const counts = new Map<string, number>();
  for (const [word] of text
    .normalize('NFKC')
    .toLowerCase()
    .matchAll(/[\p{L}\p{N}\p{M}]+/gu)) {
    counts.set(word, (counts.get(word) ?? 0) + 1);
  }
  const vector = new Float32Array(dimensions);
  const add = (feature: string, weight: number): void => {
    let hash = 0x811c9dc5;
    for (let at = 0; at < feature.length; at++) hash = Math.imul(hash ^ feature.charCodeAt(at), 0x1000193);
    hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
    hash ^= hash >>> 13;
    vector[(hash >>> 1) % dimensions]! += hash & 1 ? weight : -weight;
  };
  for (const [word, count] of counts) {
    // Short words are mostly common ones, and say little.
    const weight = (1 + Math.log(count)) * Math.min(1, (word.length / 5) ** 2);
    const marked = ` ${word} `;
    for (let at = 0; at < word.length; at++) add(marked.slice(at, at + 3), weight);
  }
  // A text with no words still needs a direction.
  if (vector.every((value) => value === 0)) add(text, 1);
  return vector;
}

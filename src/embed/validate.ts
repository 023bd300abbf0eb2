import type { Metric } from '../db/pgvector.js';
import { RagError } from '../errors.js';
import type { Embedder } from '../models.js';
import { checkProperties, is } from '../support/check.js';
import { cleanText } from '../support/clean.js';
import { limits } from '../support/limits.js';
import { largestHalf, smallestHalf } from '../vector/encoding.js';

/** A model's name or path, and as much again for its recipe. */
const longestId = 2 * limits.nameBytes;

export function checkEmbedder(what: string, embedder: Embedder): void {
  checkProperties(what, embedder, {
    id: is.required({
      accepts: (id) => typeof id === 'string' && id.length > 0 && id.length <= longestId && cleanText(id) === id,
      expected: `a name of 1 to ${longestId} characters`,
    }),
    dimensions: is.required(is.integer(1, limits.dimensions)),
    embed: is.required(is.function),
    alpha: is.between(0, 1),
    maxInputTokens: is.integer(8),
    maxBatchSize: is.integer(1),
    maxBatchTokens: is.integer(1),
    maxBatchBytes: is.integer(1),
    maxConcurrency: is.integer(1),
    previous: is.object,
  });
  if (embedder.previous) checkEmbedder(`${what}: previous`, embedder.previous);
}

/** The default size of chunks. A fifth of a small model's input is left for the title and headings. */
export const tokensFitting = (embedder: Embedder | undefined): number =>
  Math.min(512, Math.floor((embedder?.maxInputTokens ?? Number.POSITIVE_INFINITY) * 0.8));

/** A checked copy of a vector, at unit length for cosine. `source` says whose vector it is. */
export function toVector(values: ArrayLike<number>, dimensions: number, metric: Metric, source: string): Float32Array {
  const invalid = (problem: string): RagError => new RagError('INVALID_VECTOR', `${source} ${problem}.`);
  if (typeof values !== 'object' || typeof values?.length !== 'number') throw invalid('is not an array of numbers');
  if (values.length !== dimensions) {
    throw invalid(`has ${values.length} dimensions, but the embedder's \`dimensions\` is ${dimensions}`);
  }
  let squares = 0;
  let largest = 0;
  for (let at = 0; at < dimensions; at++) {
    const value = values[at]!;
    if (!Number.isFinite(value)) throw invalid(`has a value that is no finite number, at position ${at}`);
    squares += value * value;
    largest = Math.max(largest, Math.abs(value));
  }
  if (squares === 0) throw invalid('is all zeros, which has no direction');
  const scale = metric === 'cosine' ? 1 / Math.sqrt(squares) : 1;
  if (largest * scale > largestHalf || largest * scale < smallestHalf) {
    throw invalid(`is out of the range of half precision, ${smallestHalf} to ${largestHalf}. Scale the vectors`);
  }
  const vector = new Float32Array(dimensions);
  for (let at = 0; at < dimensions; at++) vector[at] = values[at]! * scale;
  return vector;
}

/** An embedder that only names a space, for work that embeds nothing. */
export function namedOnly(id: string, dimensions: number): Embedder {
  return { id, dimensions, embed: () => Promise.reject(new RagError('EMBEDDER_REQUIRED', `${id} is not at hand.`)) };
}

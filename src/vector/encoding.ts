import { littleEndian } from '../db/vector-parameter.js';

/** The range of half precision, in which vectors are stored. */
export const largestHalf = 65_504;
export const smallestHalf = 2 ** -24;

/** Reads the base64 of pgvector's wire format. */
export function decodeVector(base64: string): Float32Array {
  const elements = Buffer.from(base64, 'base64').subarray(4);
  if (littleEndian) elements.swap32();
  return new Float32Array(Uint8Array.from(elements).buffer);
}

/** Little-endian float32 in base64: the form of OpenAI's replies, of exports and of cached vectors. */
export function vectorToBase64(vector: Float32Array): string {
  const bytes = Buffer.alloc(vector.byteLength);
  // Adding zero turns -0, which only some drivers keep, into 0.
  for (const [at, value] of vector.entries()) bytes.writeFloatLE(value + 0, at * 4);
  return bytes.toString('base64');
}

export function vectorFromBase64(base64: string): Float32Array {
  const bytes = Buffer.from(base64, 'base64');
  return new Float32Array(bytes.length >> 2).map((_, at) => bytes.readFloatLE(at * 4));
}

export function cosine(a: Float32Array, b: Float32Array): number {
  let [product, squaresA, squaresB] = [0, 0, 0];
  for (let at = 0; at < a.length; at++) {
    product += a[at]! * b[at]!;
    squaresA += a[at]! * a[at]!;
    squaresB += b[at]! * b[at]!;
  }
  return product / Math.sqrt(squaresA * squaresB);
}

import { littleEndian } from '../db/vector-parameter.js';

/** The range of half precision, in which vectors are stored. */
export const largestHalf = 65_504;
export const smallestHalf = 2 ** -24;

/** Reads the base64 of pgvector's wire format. */
export function decodeVector(base64: string): Float32Array {
  const elements = Buffer.from(base64, 'base64').subarray(4);
  if (littleEndian) elements.swap32();
  return new Float32Array(new Uint8Array(elements).buffer);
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
  const whole = bytes.subarray(0, bytes.length - (bytes.length % 4));
  return new Float32Array(new Uint8Array(littleEndian ? whole : whole.swap32()).buffer);
}

export function dotProduct(a: Float32Array, b: Float32Array): number {
  // Four sums, because each addition to a single one must wait for the one before.
  let [first, second, third, fourth, at] = [0, 0, 0, 0, 0];
  for (; at + 3 < a.length; at += 4) {
    first += a[at]! * b[at]!;
    second += a[at + 1]! * b[at + 1]!;
    third += a[at + 2]! * b[at + 2]!;
    fourth += a[at + 3]! * b[at + 3]!;
  }
  for (; at < a.length; at++) first += a[at]! * b[at]!;
  return first + second + third + fourth;
}

export const cosine = (a: Float32Array, b: Float32Array): number =>
  dotProduct(a, b) / Math.sqrt(dotProduct(a, a) * dotProduct(b, b));

import { RagError } from '../errors.js';
import { isPlainObject, quote } from './check.js';
import { limits } from './limits.js';

export type Json = string | number | boolean | null | Json[] | { [key: string]: Json };

/** Replaces what Postgres cannot store, NUL and lone surrogates, with U+FFFD. Offsets do not move. */
export function cleanText(text: string): string {
  return text.toWellFormed().replaceAll('\0', '\uFFFD');
}

/**
 * A cleaned copy that survives JSON unchanged; anything that would not is an error. Dates become ISO strings.
 * An `undefined` property is left out, as in JSON. It gives up early on what is sure to be over `maxBytes`.
 */
export function cleanJson(value: unknown, path: string, maxBytes: number = limits.filterBytes): Json {
  let leastBytes = 0;
  return copyJson(value, path, 0, (bytes) => {
    leastBytes += bytes;
    if (leastBytes > maxBytes) {
      throw new RagError('LIMIT_EXCEEDED', `${path} is over the limit of ${maxBytes.toLocaleString('en')} bytes.`);
    }
  });
}

function copyJson(value: unknown, path: string, depth: number, spend: (bytes: number) => void): Json {
  spend(typeof value === 'string' ? value.length + 2 : 1);
  if (typeof value === 'string') return cleanText(value);
  if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return value as Json;
  if (depth >= limits.metadataDepth) {
    throw new RagError('LIMIT_EXCEEDED', `${path} is circular or nested deeper than ${limits.metadataDepth} levels.`);
  }
  if (value instanceof Date && !Number.isNaN(value.getTime())) return value.toISOString();
  if (Array.isArray(value)) return Array.from(value, (item, at) => copyJson(item, `${path}[${at}]`, depth + 1, spend));
  if (!isPlainObject(value)) {
    throw new RagError(
      'INVALID_ARGUMENT',
      `${path} is not JSON. Use a string, finite number, boolean, null, valid Date, array or plain object.`,
    );
  }
  const entries = new Map<string, Json>();
  for (const [rawKey, item] of Object.entries(value)) {
    if (item === undefined) continue;
    spend(rawKey.length);
    const key = cleanText(rawKey);
    if (entries.has(key)) {
      throw new RagError('INVALID_ARGUMENT', `${path} has two keys that are both ${quote(key)} once cleaned.`);
    }
    entries.set(key, copyJson(item, `${path}.${key.slice(0, 60)}`, depth + 1, spend));
  }
  return Object.fromEntries(entries);
}

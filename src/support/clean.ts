import { RagError } from '../errors.js';
import { quote } from './check.js';
import { limits } from './limits.js';

export type Json = string | number | boolean | null | Json[] | { [key: string]: Json };

/** Replaces what Postgres cannot store, NUL and lone surrogates, with U+FFFD. Offsets do not move. */
export function cleanText(text: string): string {
  return text.toWellFormed().replaceAll('\0', '\uFFFD');
}

/**
 * A cleaned copy that survives JSON unchanged; anything that would not is an error. Dates become ISO strings.
 * An `undefined` property is left out, as in JSON.
 */
export function cleanJson(value: unknown, path: string, depth = 0): Json {
  if (typeof value === 'string') return cleanText(value);
  if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return value as Json;
  if (depth >= limits.metadataDepth) {
    throw new RagError('LIMIT_EXCEEDED', `${path} is circular or nested deeper than ${limits.metadataDepth} levels.`);
  }
  if (value instanceof Date && !Number.isNaN(value.getTime())) return value.toISOString();
  if (Array.isArray(value)) return Array.from(value, (item, at) => cleanJson(item, `${path}[${at}]`, depth + 1));
  if (!isPlainObject(value)) {
    throw new RagError(
      'INVALID_ARGUMENT',
      `${path} is not JSON. Use a string, finite number, boolean, null, valid Date, array or plain object.`,
    );
  }
  const entries = new Map<string, Json>();
  for (const [rawKey, item] of Object.entries(value)) {
    if (item === undefined) continue;
    const key = cleanText(rawKey);
    if (entries.has(key)) {
      throw new RagError('INVALID_ARGUMENT', `${path} has two keys that are both ${quote(key)} once cleaned.`);
    }
    entries.set(key, cleanJson(item, `${path}.${key.slice(0, 60)}`, depth + 1));
  }
  return Object.fromEntries(entries);
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // Not compared with Object.prototype, which differs between realms such as Jest's.
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

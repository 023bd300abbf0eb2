import { RagError } from '../errors.js';
import { isPlainObject } from '../support/check.js';
import { limits } from '../support/limits.js';

/**
 * LangChain's loaders put class instances in metadata, such as pdf.js's Metadata, and its users cannot help that. They
 * become plain data. What has no such form, like bytes or a function, is left for `upsert` to refuse by its path.
 */
export function toPlainData(value: unknown, depth = 0): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Date || ArrayBuffer.isView(value)) return value;
  if (depth >= limits.metadataDepth) {
    throw new RagError(
      'LIMIT_EXCEEDED',
      `A document's metadata is circular or nested deeper than ${limits.metadataDepth} levels.`,
    );
  }
  const convert = (item: unknown): unknown => toPlainData(item, depth + 1);
  const fromEntries = (entries: [string, unknown][]): object =>
    Object.fromEntries(entries.map(([key, item]) => [key, convert(item)]));
  if (Array.isArray(value) || value instanceof Set) return Array.from(value, convert);
  if (isPlainObject(value)) return fromEntries(Object.entries(value));
  if ('toJSON' in value && typeof value.toJSON === 'function') return convert(value.toJSON());
  if (Symbol.iterator in value) {
    const items = Array.from(value as Iterable<unknown>);
    return items.every(isEntry) ? fromEntries(items) : items.map(convert);
  }
  // A built-in such as a RegExp or a promise has no fields, and would be stored as {}.
  return Object.prototype.toString.call(value) === '[object Object]' ? fromEntries(Object.entries(value)) : value;
}

const isEntry = (item: unknown): item is [string, unknown] =>
  Array.isArray(item) && item.length === 2 && typeof item[0] === 'string';

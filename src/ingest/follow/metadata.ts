// A column's value, as Postgres prints it in JSON, as a value of a document's metadata.

import { limits } from '../../support/limits.js';

const stringsAndNumbers = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.]*(?:[eE][+-]?\d+)?/g;

const significantDigits = (number: string): string => number.replace(/[eE].*|[-.]/g, '').replace(/^0+|0+$/g, '');

/** Whether JavaScript prints the same number again. */
const survives = (number: string): boolean => significantDigits(String(Number(number))) === significantDigits(number);

// Stricter, so that the long values of a column of ids or amounts are all strings, and not only those that end badly.
const isShort = (number: string): boolean =>
  Math.abs(Number(number)) < 2 ** 53 && (!/\.\d*[1-9]/.test(number) || significantDigits(number).length <= 15);

/** Times take the form that a Date gets in `upsert`. A number that JavaScript would round is kept as a string. */
export function toMetadata(json: string, type: string): unknown {
  if (type.startsWith('timestamp')) {
    return JSON.parse(json, (_, value: unknown) => {
      const time = typeof value === 'string' ? Date.parse(`${value.replace(/\+00:00$/, '')}Z`) : Number.NaN;
      return Number.isNaN(time) ? value : new Date(time).toISOString();
    });
  }
  // So long a value is refused anyway, and could overflow the pattern's stack.
  if (json.length > 4 * limits.metadataBytes) return JSON.parse(json);
  const isExact = /^(bigint|numeric)(\[\])?$/.test(type) ? isShort : survives;
  return JSON.parse(
    json.replace(stringsAndNumbers, (token) => (token[0] === '"' || isExact(token) ? token : `"${token}"`)),
  );
}

import { RagError } from '../errors.js';
import { checkBytes, limits } from './limits.js';

/** A test for one option, and the words for what it accepts. */
export interface Check {
  accepts(value: unknown): boolean;
  expected: string;
  required?: boolean;
}

const typed = (type: string, expected: string): Check => ({ accepts: (value) => typeof value === type, expected });

export const is = {
  boolean: typed('boolean', 'true or false'),
  string: typed('string', 'a string'),
  function: typed('function', 'a function'),
  object: { accepts: isObject, expected: 'an object' },
  signal: { accepts: (value: unknown) => isObject(value) && 'aborted' in value, expected: 'an AbortSignal' },
  url: {
    accepts: (url: unknown) => typeof url === 'string' && /^https?:/.test(url) && URL.canParse(url),
    expected: 'an http or https URL',
  },
  finite: { accepts: Number.isFinite, expected: 'a finite number' },
  integer: (min: number, max = Number.MAX_SAFE_INTEGER): Check => ({
    accepts: (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
    expected: `a whole number ${max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`}`,
  }),
  between: (min: number, max: number): Check => ({
    accepts: (value) => typeof value === 'number' && value >= min && value <= max,
    expected: `a number from ${min} to ${max}`,
  }),
  oneOf: (...values: readonly string[]): Check => ({
    accepts: (value) => values.includes(value as string),
    expected: `one of ${values.map((value) => `'${value}'`).join(', ')}`,
  }),
  arrayOf: (item: Check): Check => ({
    accepts: (value) => Array.isArray(value) && Array.from(value).every(item.accepts),
    expected: `an array in which each item is ${item.expected}`,
  }),
  objectWith: (method: string): Check => ({
    accepts: (value) => isObject(value) && typeof value[method] === 'function',
    expected: `an object with the method ${method}()`,
  }),
  either: (a: Check, b: Check): Check => ({
    accepts: (value) => a.accepts(value) || b.accepts(value),
    expected: `${a.expected}, or ${b.expected}`,
  }),
  nullable: (check: Check): Check => ({ ...check, accepts: (value) => value === null || check.accepts(value) }),
  required: (check: Check): Check => ({ ...check, required: true }),
};

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Promise);
}

export function checkValue(what: string, value: unknown, check: Check): void {
  if (!check.accepts(value)) {
    throw new RagError('INVALID_ARGUMENT', `${what} must be ${check.expected}; got ${describe(value)}.`);
  }
}

/** Checks the listed properties, and lets others pass. */
export function checkProperties(what: string, value: unknown, checks: Record<string, Check>): void {
  checkValue(what, value, is.object);
  for (const [key, check] of Object.entries(checks)) {
    const property = (value as Record<string, unknown>)[key];
    if (property !== undefined || check.required) checkValue(`${what}: ${key}`, property, check);
  }
}

/** Also refuses unknown keys: a misspelt `filter` would otherwise widen a search or a delete. */
export function checkOptions<Options>(what: string, options: Options, checks: Record<keyof Options, Check>): void {
  checkProperties(what, options, checks);
  const unknown = Object.keys(options as object).find((key) => !Object.hasOwn(checks, key));
  if (unknown !== undefined) {
    const known = Object.keys(checks).join(', ');
    throw new RagError('INVALID_ARGUMENT', `${what}: unknown key ${quote(unknown)}. The keys are ${known}.`);
  }
}

/** For arguments past a function's last. An option that it ignored, such as a namespace, would widen the call. */
export function checkNoOptions(what: string, extra: readonly unknown[]): void {
  const [key] = extra.filter(isObject).flatMap(Object.keys);
  if (key !== undefined)
    throw new RagError('INVALID_ARGUMENT', `${what}: unknown key ${quote(key)}. It takes no such options.`);
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // Not compared with Object.prototype, which differs between realms such as Jest's.
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** A name is refused, not cleaned: cleaning could give two tenants or collections the same one. */
export function checkName(what: string, name: string): void {
  checkValue(what, name, {
    accepts: (value) => typeof value === 'string' && value !== '' && value.isWellFormed() && !value.includes('\0'),
    expected: 'a string that is not empty and has no NUL or lone surrogate',
  });
  checkBytes(what, name, limits.nameBytes);
}

/** A name or id, made safe and short for a message. */
export function quote(name: string): string {
  return JSON.stringify(name.length > 120 ? `${name.slice(0, 120)}…` : name);
}

// Strings are not echoed: they may be document text or a secret.
function describe(value: unknown): string {
  if (value === null || ['undefined', 'number', 'boolean'].includes(typeof value)) return String(value);
  if (value === '') return 'an empty string';
  if (value instanceof Promise) return 'a promise, which lacks its await';
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

import { array, join, jsonb, literal, raw, Sql, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import { isPlainObject, quote } from '../support/check.js';
import type { Json } from '../support/clean.js';
import { cleanJson, cleanText } from '../support/clean.js';
import { checkBytes, limits } from '../support/limits.js';
import { instantOf, instantsOf, nearInstants } from './filter-dates.js';

const metadata = raw('documents.metadata');
const comparisons: Record<string, string> = { $gt: '>', $gte: '>=', $lt: '<', $lte: '<=' };
const fieldOperators = '$eq $ne $gt $gte $lt $lte $in $nin $exists $contains $containsAny';
// A btree entry is bounded, so a range index holds only the start of a string.
const indexedCharacters = 200;
// A pattern for the GIN index repeats the path for each value. Past this much, a filter compares without the index.
const mostPatternCharacters = 2 * limits.filterBytes;
// Postgres tries a list's patterns one by one on each row that it reads, but looks a plain value up by hash. So a
// list past the first size has patterns only where they may let an index find the rows, and past the second has none.
const shortList = 16;
const mostIndexedValues = 1000;
// These bound the SQL, while 1,000 ranges of dates on a nested field still fit.
const mostSteps = 10_000;
const stepsForDate = 3;

/** What a filter has used so far. It is counted on the way, since an object that is shared expands at each use. */
interface Used {
  conditions: number;
  /** For each operator, the keys of its path, and more if it has to read dates. */
  steps: number;
  characters: number;
  patternCharacters: number;
  /** The most values that get patterns for the index. */
  longestList: number;
}

/** The values of one operator. A Date among them is kept apart, as its time. */
interface Values {
  json: Json[];
  times: number[];
}

const invalid = (message: string): RagError => new RagError('INVALID_FILTER', `Invalid filter: ${message}`);
const all = (conditions: Sql[]): Sql => sql`(${join(conditions, ' and ')})`;
// A condition on a missing field is NULL, and its negation must hold.
const not = (condition: Sql): Sql => sql`(${condition} is not true)`;

/** A condition that reads nothing but `documents.metadata`, so that it also works on a copy of that column. */
export class MetadataCondition extends Sql {
  constructor(
    { parts, values }: Sql,
    /** Whether a GIN index on the column can find its rows. */
    readonly isIndexed: boolean,
    /** The same condition, in the form that is quickest on rows that were found in another way. */
    readonly forOneRow: Sql,
  ) {
    super(parts, values);
  }
}

function isIndexed(filter: Record<string, unknown>): boolean {
  const isPlain = (value: unknown): boolean => {
    const items = [value].flat();
    return items.length <= mostIndexedValues && !items.some((item) => item instanceof Date);
  };
  return Object.entries(filter).some(([key, value]) => {
    if (key === '$and') return (value as (typeof filter)[]).some(isIndexed);
    if (key === '$or') return (value as (typeof filter)[]).every(isIndexed);
    if (key === '$not' || !isPlainObject(value)) return key !== '$not' && isPlain(value);
    return ['$eq', '$in', '$contains', '$containsAny'].some(
      (operator) => operator in value && isPlain(value[operator]),
    );
  });
}

/** A filter as a condition on `rag.documents`, or undefined when there is none or it is empty. */
export function compileFilter(filter: unknown): Sql | undefined {
  if (filter === undefined || (isPlainObject(filter) && Object.keys(filter).length === 0)) return undefined;
  const compile = (longestList: number): Sql =>
    compileGroup(filter, 1, { conditions: 0, steps: 0, characters: 0, patternCharacters: 0, longestList });
  const condition = compile(mostIndexedValues);
  checkBytes('The filter', JSON.stringify(filter), limits.filterBytes);
  return new MetadataCondition(condition, isIndexed(filter as Record<string, unknown>), compile(shortList));
}

/** No index finds the rows of a negation. */
function withoutIndex(used: Used, compile: () => Sql): Sql {
  const { longestList } = used;
  used.longestList = shortList;
  const condition = compile();
  used.longestList = longestList;
  return condition;
}

function compileGroup(filter: unknown, depth: number, used: Used): Sql {
  if (depth > limits.filterDepth) {
    throw new RagError('LIMIT_EXCEEDED', `The filter is nested deeper than the limit of ${limits.filterDepth} levels.`);
  }
  if (!isPlainObject(filter) || Object.keys(filter).length === 0) {
    throw invalid('a filter, and each part of $and, $or and $not, must be an object with at least one condition.');
  }
  const compileEntry = ([key, value]: [string, unknown]): Sql => {
    if (++used.conditions > limits.filterConditions) {
      throw new RagError('LIMIT_EXCEEDED', `The filter has over ${limits.filterConditions} conditions. Use $in.`);
    }
    if (key === '$not') return not(withoutIndex(used, () => compileGroup(value, depth + 1, used)));
    if (key === '$and' || key === '$or') {
      if (!Array.isArray(value) || value.length === 0) throw invalid(`${key} needs an array of at least one filter.`);
      const parts = Array.from(value, (part) => compileGroup(part, depth + 1, used));
      return key === '$and' ? all(parts) : sql`(${join(parts, ' or ')})`;
    }
    if (key.startsWith('$')) throw invalid(`unknown operator ${quote(key)}. Filters combine with $and, $or and $not.`);
    return compileField(key, value, used);
  };
  return all(Object.entries(filter).map(compileEntry));
}

function compileField(field: string, condition: unknown, used: Used): Sql {
  const hasOperators = isPlainObject(condition) && Object.keys(condition).some((name) => name.startsWith('$'));
  const operators = hasOperators ? Object.entries(condition) : [['$eq', condition] as const];
  // Each operator spells out the path.
  spend(used, field.length * operators.length);
  const path = parsePath(field);
  const conditions = operators.map(([operator, operand]) => compileOperator(field, path, operator, operand, used));
  const bound = (prefix: string): number[] =>
    operators.flatMap(([name, operand]) => (name.startsWith(prefix) && operand instanceof Date ? [+operand] : []));
  const [from, to] = [bound('$gt'), bound('$lt')];
  if (from.length + to.length === 0) return all(conditions);
  return all([nearInstants(rangeKey(path, 'string'), Math.max(...from), Math.min(...to)), ...conditions]);
}

function compileOperator(field: string, path: string[], operator: string, given: unknown, used: Used): Sql {
  const operand = cleanOperand(field, given, used);
  used.steps +=
    path.length + ((Array.isArray(given) ? given : [given]).some((value) => value instanceof Date) ? stepsForDate : 0);
  if (used.steps > mostSteps) {
    throw new RagError(
      'LIMIT_EXCEEDED',
      `The filter has too many operators, or paths too deep: over ${mostSteps.toLocaleString('en')} steps. Use $in.`,
    );
  }
  const needs = (what: string): RagError => invalid(`${operator} on ${quote(field)} needs ${what}.`);
  const one = (): Values => separateDates([given], [operand]);
  const many = (): Values => {
    if (!Array.isArray(operand)) throw needs('an array');
    return separateDates(given as unknown[], operand);
  };
  switch (operator) {
    case '$eq':
      return equalsAny(path, one(), used);
    case '$ne':
      return not(equalsAny(path, one(), used));
    case '$in':
      return equalsAny(path, many(), used);
    case '$nin':
      return not(withoutIndex(used, () => equalsAny(path, many(), used)));
    case '$exists':
      if (typeof operand !== 'boolean') throw needs('true or false');
      return sql`(${valueAt(path)} is ${raw(operand ? 'not null' : 'null')})`;
    case '$contains':
      return containsAll(path, Array.isArray(operand) ? many() : one());
    case '$containsAny':
      return containsAny(path, many(), used);
  }
  if (!Object.hasOwn(comparisons, operator)) {
    throw invalid(`unknown operator ${quote(operator)} on ${quote(field)}. The operators are ${fieldOperators}.`);
  }
  const compare = raw(comparisons[operator]!);
  if (given instanceof Date) return sql`(${instantOf(valueAt(path))} ${compare} ${literal(given.getTime())})`;
  if (typeof operand === 'number') return sql`(${rangeKey(path, 'number')} ${compare} ${String(operand)}::numeric)`;
  if (typeof operand !== 'string') throw needs('a number, a string or a Date');
  const byStart = sql`${rangeKey(path, 'string')} ${raw(operator.startsWith('$g') ? '>=' : '<=')} left(${operand}, ${literal(indexedCharacters)})`;
  return sql`(${byStart} and (${valueAt(path)} #>> '{}') collate "C" ${compare} ${operand})`;
}

function separateDates(given: unknown[], cleaned: Json[]): Values {
  return {
    json: [...new Set(cleaned.filter((_, at) => !(given[at] instanceof Date)))],
    times: given.filter((value) => value instanceof Date).map(Number),
  };
}

// Containment can use the GIN index. For a scalar it is equality; an array or object needs a second look.
function equalsAny(path: string[], { json, times }: Values, used: Used): Sql {
  const texts = json.map((value) => JSON.stringify(value));
  const contained = containedInIndex(path, texts, used);
  const isEnough = contained && json.every(isScalar);
  const byValue = isEnough
    ? contained
    : all([...(contained ? [contained] : []), sql`${valueAt(path)} = ${anyOf(texts)}`]);
  if (times.length === 0) return byValue;
  const sorted = Float64Array.from(times).sort();
  const near = nearInstants(rangeKey(path, 'string'), sorted[0]!, sorted.at(-1)!);
  const byTime = all([near, sql`${instantOf(valueAt(path))} = any(${asNumbers(times)})`]);
  return json.length === 0 ? byTime : sql`(${byValue} or ${byTime})`;
}

function containsAll(path: string[], { json, times }: Values): Sql {
  const byValue = sql`(${metadata} @> ${jsonb(nest(path, json))})`;
  return times.length === 0 ? byValue : all([byValue, sql`${instantsIn(path)} @> ${asNumbers(times)}`]);
}

function containsAny(path: string[], { json, times }: Values, used: Used): Sql {
  const texts = json.map((value) => JSON.stringify([value]));
  const items = (): Sql => anyOf(json.map((value) => JSON.stringify(value)));
  const byValue =
    containedInIndex(path, texts, used) ??
    (json.every(isScalar)
      ? sql`exists (select from ${itemsOf(path)} where item = ${items()})`
      : sql`(${valueAt(path)} @> ${anyOf(texts)})`);
  return times.length === 0 ? byValue : sql`(${byValue} or ${instantsIn(path)} && ${asNumbers(times)})`;
}

/** The field contains one of these JSON texts. Undefined if the patterns for that would be too many or too large. */
function containedInIndex(path: string[], texts: string[], used: Used): Sql | undefined {
  const [before, after] = [path.map((key) => `{${JSON.stringify(key)}:`).join(''), '}'.repeat(path.length)];
  const characters = texts.length * (before.length + after.length);
  if (texts.length > used.longestList || used.patternCharacters + characters > mostPatternCharacters) return undefined;
  used.patternCharacters += characters;
  return sql`(${metadata} @> ${anyOf(texts.map((text) => before + text + after))})`;
}

const anyOf = (texts: string[]): Sql =>
  texts.length === 1 ? sql`${texts[0]}::text::jsonb` : sql`any(${array('text', texts)}::jsonb[])`;

const asNumbers = (times: number[]): Sql => sql`${array('bigint', times)}::numeric[]`;

const isScalar = (value: Json): boolean => value === null || typeof value !== 'object';

const itemsOf = (path: string[]): Sql =>
  sql`jsonb_array_elements(case jsonb_typeof(${valueAt(path)}) when 'array' then ${valueAt(path)} end) as items(item)`;

const instantsIn = (path: string[]): Sql => instantsOf(itemsOf(path));

/** What range filters compare and a field index holds: the field's value if it has this type, else NULL. */
export function rangeKey(path: string[], type: 'number' | 'string'): Sql {
  const value = valueAt(path);
  return type === 'number'
    ? sql`(case when jsonb_typeof(${value}) = 'number' then (${value})::numeric end)`
    : sql`((case when jsonb_typeof(${value}) = 'string' then left(${value} #>> '{}', ${literal(indexedCharacters)}) end) collate "C")`;
}

/** A dot goes into an object, unless a backslash stands before it. */
export function parsePath(field: string): string[] {
  const path = cleanText(field)
    .split(/(?<!\\)\./)
    .map((key) => key.replaceAll('\\.', '.'));
  if (path.includes('')) throw invalid(`the path ${quote(field)} has an empty part.`);
  if (path.length > limits.metadataDepth) throw invalid(`the path ${quote(field)} is deeper than metadata can be.`);
  return path;
}

// One piece, since a filter may hold a deep path thousands of times.
export const valueAt = (path: string[]): Sql =>
  raw(`(${[metadata, ...path.map(literal)].map(({ parts }) => parts[0]).join(' -> ')})`);

const nest = (path: string[], value: Json): Json => path.reduceRight<Json>((inner, key) => ({ [key]: inner }), value);

function spend(used: Used, characters: number): void {
  used.characters += characters;
  if (used.characters > limits.filterBytes) {
    throw new RagError(
      'LIMIT_EXCEEDED',
      `The filter is over the limit of ${limits.filterBytes.toLocaleString('en')} bytes.`,
    );
  }
}

function cleanOperand(field: string, operand: unknown, used: Used): Json {
  const check = (value: unknown, depth: number): void => {
    if (value === undefined)
      throw invalid(`${quote(field)} is compared with undefined. Leave the key out, or use $exists.`);
    // The least that it takes as JSON.
    spend(used, typeof value === 'string' ? value.length + 2 : value instanceof Date ? 26 : 1);
    if (!Array.isArray(value) && !isPlainObject(value)) return;
    if (depth > limits.metadataDepth)
      throw invalid(`the value for ${quote(field)} is circular, or deeper than metadata can be.`);
    if (Array.isArray(value)) {
      spend(used, value.length);
      for (const item of value) check(item, depth + 1);
      return;
    }
    for (const [key, item] of Object.entries(value)) {
      spend(used, key.length + 4);
      if (key.startsWith('$'))
        throw invalid(`${quote(key)} stands inside a value of ${quote(field)}. Use a dotted path.`);
      check(item, depth + 1);
    }
  };
  check(operand, 0);
  try {
    return cleanJson(operand, `the value for ${quote(field)}`);
  } catch (error) {
    throw invalid((error as RagError).message);
  }
}

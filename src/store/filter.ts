import type { Sql } from '../db/sql.js';
import { array, join, jsonb, literal, raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import { quote } from '../support/check.js';
import type { Json } from '../support/clean.js';
import { cleanJson, cleanText, isPlainObject } from '../support/clean.js';
import { checkBytes, limits } from '../support/limits.js';

const metadata = raw('documents.metadata');
const comparisons: Record<string, string> = { $gt: '>', $gte: '>=', $lt: '<', $lte: '<=' };
const fieldOperators = '$eq $ne $gt $gte $lt $lte $in $nin $exists $contains';
// A btree entry is bounded, so a range index holds only the start of a string.
const indexedCharacters = 200;

const invalid = (message: string): RagError => new RagError('INVALID_FILTER', `Invalid filter: ${message}`);
const all = (conditions: Sql[]): Sql => sql`(${join(conditions, ' and ')})`;
// A condition on a missing field is NULL, and its negation must hold.
const not = (condition: Sql): Sql => sql`(${condition} is not true)`;

/** A filter as a condition on `rag.documents`, or undefined when there is none or it is empty. */
export function compileFilter(filter: unknown): Sql | undefined {
  if (filter === undefined || (isPlainObject(filter) && Object.keys(filter).length === 0)) return undefined;
  const condition = compileGroup(filter, 1, { conditions: 0 });
  checkBytes('The filter', JSON.stringify(filter), limits.filterBytes);
  return condition;
}

function compileGroup(filter: unknown, depth: number, seen: { conditions: number }): Sql {
  if (depth > limits.filterDepth) {
    throw new RagError('LIMIT_EXCEEDED', `The filter is nested deeper than the limit of ${limits.filterDepth} levels.`);
  }
  if (!isPlainObject(filter) || Object.keys(filter).length === 0) {
    throw invalid('a filter, and each part of $and, $or and $not, must be an object with at least one condition.');
  }
  const compileEntry = ([key, value]: [string, unknown]): Sql => {
    if (++seen.conditions > limits.filterConditions) {
      throw new RagError('LIMIT_EXCEEDED', `The filter has over ${limits.filterConditions} conditions. Use $in.`);
    }
    if (key === '$not') return not(compileGroup(value, depth + 1, seen));
    if (key === '$and' || key === '$or') {
      if (!Array.isArray(value) || value.length === 0) throw invalid(`${key} needs an array of at least one filter.`);
      const parts = Array.from(value, (part) => compileGroup(part, depth + 1, seen));
      return key === '$and' ? all(parts) : sql`(${join(parts, ' or ')})`;
    }
    if (key.startsWith('$')) throw invalid(`unknown operator ${quote(key)}. Filters combine with $and, $or and $not.`);
    const hasOperators = isPlainObject(value) && Object.keys(value).some((name) => name.startsWith('$'));
    const operators = hasOperators ? Object.entries(value) : [['$eq', value] as const];
    return all(operators.map(([operator, operand]) => compileOperator(key, operator, operand)));
  };
  return all(Object.entries(filter).map(compileEntry));
}

function compileOperator(field: string, operator: string, rawOperand: unknown): Sql {
  const path = parsePath(field);
  const operand = cleanOperand(field, rawOperand);
  const needs = (what: string): RagError => invalid(`${operator} on ${quote(field)} needs ${what}.`);
  switch (operator) {
    case '$eq':
      return equalsAny(path, [operand]);
    case '$ne':
      return not(equalsAny(path, [operand]));
    case '$in':
    case '$nin':
      if (!Array.isArray(operand)) throw needs('an array');
      return operator === '$in' ? equalsAny(path, operand) : not(equalsAny(path, operand));
    case '$exists':
      if (typeof operand !== 'boolean') throw needs('true or false');
      return sql`(${valueAt(path)} is ${raw(operand ? 'not null' : 'null')})`;
    case '$contains':
      return sql`(${metadata} @> ${jsonb(nest(path, Array.isArray(operand) ? operand : [operand]))})`;
  }
  if (!Object.hasOwn(comparisons, operator)) {
    throw invalid(`unknown operator ${quote(operator)} on ${quote(field)}. The operators are ${fieldOperators}.`);
  }
  const compare = raw(comparisons[operator]!);
  if (typeof operand === 'number') return sql`(${rangeKey(path, 'number')} ${compare} ${String(operand)}::numeric)`;
  if (typeof operand !== 'string') throw needs('a number, a string or a Date');
  const byStart = sql`${rangeKey(path, 'string')} ${raw(operator.startsWith('$g') ? '>=' : '<=')} left(${operand}, ${literal(indexedCharacters)})`;
  return sql`(${byStart} and (${valueAt(path)} #>> '{}') collate "C" ${compare} ${operand})`;
}

// Containment can use the GIN index. For a scalar it is equality; an array or object needs a second look.
function equalsAny(path: string[], values: Json[]): Sql {
  const patterns = values.map((value) => nest(path, value));
  const asArray = (items: Json[]): Sql =>
    sql`${array(
      'text',
      items.map((item) => JSON.stringify(item)),
    )}::jsonb[]`;
  const contained = sql`${metadata} @> ${patterns.length === 1 ? jsonb(patterns[0]) : sql`any(${asArray(patterns)})`}`;
  const scalars = values.every((value) => value === null || typeof value !== 'object');
  return scalars ? sql`(${contained})` : sql`(${contained} and ${valueAt(path)} = any(${asArray(values)}))`;
}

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

const valueAt = (path: string[]): Sql => sql`(${join([metadata, ...path.map(literal)], ' -> ')})`;

const nest = (path: string[], value: Json): Json => path.reduceRight<Json>((inner, key) => ({ [key]: inner }), value);

function cleanOperand(field: string, operand: unknown): Json {
  const check = (value: unknown, depth: number): void => {
    if (value === undefined)
      throw invalid(`${quote(field)} is compared with undefined. Leave the key out, or use $exists.`);
    if (typeof value !== 'object' || value === null) return;
    if (depth > limits.metadataDepth)
      throw invalid(`the value for ${quote(field)} is circular, or deeper than metadata can be.`);
    for (const [key, item] of Object.entries(value)) {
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

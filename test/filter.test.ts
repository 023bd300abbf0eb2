import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { failure, ids, useDatabase } from './support/rag.js';

const context = useDatabase();

function valueAt(metadata, path) {
  const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);
  return path
    .split('.')
    .reduce((value, key) => (isObject(value) && Object.hasOwn(value, key) ? value[key] : undefined), metadata);
}

function holds(operator, value, operand) {
  const order =
    typeof value !== typeof operand
      ? Number.NaN
      : typeof value === 'string'
        ? Buffer.compare(Buffer.from(value), Buffer.from(operand))
        : value - operand;
  const among = (list, item) => list.some((one) => isDeepStrictEqual(one, item));
  return {
    $eq: () => isDeepStrictEqual(value, operand),
    $ne: () => !isDeepStrictEqual(value, operand),
    $gt: () => order > 0,
    $gte: () => order >= 0,
    $lt: () => order < 0,
    $lte: () => order <= 0,
    $in: () => among(operand, value),
    $nin: () => !among(operand, value),
    $exists: () => (value !== undefined) === operand,
    $contains: () => Array.isArray(value) && [operand].flat().every((item) => among(value, item)),
  }[operator]();
}

function matches(metadata, filter) {
  return Object.entries(filter).every(([key, condition]: [string, never]) => {
    if (key === '$and') return condition.every((part) => matches(metadata, part));
    if (key === '$or') return condition.some((part) => matches(metadata, part));
    if (key === '$not') return !matches(metadata, condition);
    const operators = Object.keys(condition ?? {})[0]?.startsWith('$') ? condition : { $eq: condition };
    return Object.entries(operators).every(([operator, operand]) => holds(operator, valueAt(metadata, key), operand));
  });
}

test('filters agree with an in-memory evaluator', async () => {
  const ordered = fc.constantFrom(
    0,
    1,
    2.5,
    -3,
    10,
    1e21,
    '',
    '1',
    '10.5',
    'a',
    'B',
    'é',
    "it's",
    '"\\',
    `${'x'.repeat(200)}a`,
    `${'x'.repeat(200)}b`,
  );
  const scalar = fc.oneof({ weight: 3, arbitrary: ordered }, fc.constantFrom(true, false, null));
  const key = fc.constantFrom('a', 'b', '0', "q\\'");
  const flat = fc.oneof({ weight: 3, arbitrary: scalar }, fc.array(scalar, { maxLength: 3 }));
  const record = (item) => fc.dictionary(key, item, { maxKeys: 4, noNullPrototype: true });
  const value = fc.oneof({ weight: 3, arbitrary: flat }, record(flat));
  const path = fc.array(key, { minLength: 1, maxLength: 2 }).map((keys) => keys.join('.'));
  const operator = (names, operand) => fc.dictionary(fc.constantFrom(...names), operand, { minKeys: 1, maxKeys: 2 });
  const condition = fc.oneof(
    value,
    operator(['$eq', '$ne'], value),
    operator(['$gt', '$gte', '$lt', '$lte'], ordered),
    operator(['$in', '$nin'], fc.array(value, { maxLength: 4 })),
    operator(['$exists'], fc.boolean()),
    operator(['$contains'], flat),
  );
  const { filter } = fc.letrec((tie) => ({
    filter: fc.oneof(
      { maxDepth: 3 },
      fc.dictionary(path, condition, { minKeys: 1, maxKeys: 1 }),
      operator(['$and', '$or'], fc.array(tie('filter'), { minLength: 1, maxLength: 2 })),
      operator(['$not'], tie('filter')),
    ),
  }));

  const documents = fc
    .sample(record(value), { seed: 1, numRuns: 200 })
    .map((metadata, at) => ({ id: `d${at}`, text: 'x', metadata }));
  const docs = context.collection({});
  await docs.upsert(documents);
  let selective = 0;
  const property = fc.asyncProperty(filter, async (one: never) => {
    const expected = documents.filter(({ metadata }) => matches(metadata, one)).map(({ id }) => id);
    if (expected.length > 0 && expected.length < documents.length) selective++;
    const { documents: found } = await docs.list({ filter: one, limit: 1000 });
    expect(found.map(({ id }) => id).sort()).toEqual(expected.sort());
  });
  await fc.assert(property, { seed: 2, numRuns: 500 });
  expect(selective).toBeGreaterThan(150);
});

test('dates compare as ISO strings', async () => {
  const docs = context.collection<{ at: Date }>({});
  await docs.upsert(
    [2024, 2026].map((year) => ({ id: `${year}`, text: 'report', metadata: { at: new Date(`${year}-01-01`) } })),
  );
  expect(ids(await docs.search('report', { filter: { at: { $gt: new Date('2025-01-01') } } }))).toEqual(['2026']);
});

test.each([
  [{ user: { $inn: ['a'] } }, /unknown operator "\$inn"/],
  [{ $inn: ['a'] }, /unknown operator "\$inn"/],
  [{ user: undefined }, /undefined/],
  [{ user: { $in: ['a', undefined] } }, /undefined/],
  [{ user: { name: undefined } }, /undefined/],
  [{ user: { $eq: 'a', name: 'b' } }, /unknown operator "name"/],
  [{ user: { age: { $gt: 1 } } }, /dotted path/],
  [{ user: { $gt: true } }, /needs a number/],
  [{ user: Number.NaN }, /not JSON/],
  [{ user: /a/ }, /not JSON/],
  [{ $and: [] }, /at least one/],
  [{ $or: [{}] }, /at least one/],
  [{ 'a..b': 1 }, /empty part/],
  [null, /must be an object/],
])('%j is refused by search and delete', async (filter: never, message) => {
  const docs = context.collection();
  await docs.upsert({ id: 'a', text: 'kept' });
  await failure(docs.search('kept', { filter }), 'INVALID_FILTER', message);
  await failure(docs.delete({ filter }), 'INVALID_FILTER', message);
  expect(await docs.count()).toBe(1);
});

test('depth, size and misspelt options are refused', async () => {
  const docs = context.collection();
  const deep = Array.from({ length: 100_000 }).reduce((inner) => ({ $not: inner }), { a: 1 });
  await failure(docs.count({ filter: deep as never }), 'LIMIT_EXCEEDED', /16 levels/);
  await failure(docs.count({ filter: { $or: Array(2000).fill({ a: 1 }) } }), 'LIMIT_EXCEEDED', /1000 conditions/);
  await failure(docs.search('a', { filters: { a: 1 } } as never), 'INVALID_ARGUMENT', /unknown key "filters"/);
});

test('a backslash reaches a key that has a dot', async () => {
  const docs = context.collection({});
  await docs.upsert({ id: 'a', text: 'a', metadata: { 'app.name': 'x' } });
  expect([
    await docs.count({ filter: { 'app\\.name': 'x' } }),
    await docs.count({ filter: { 'app.name': 'x' } }),
  ]).toEqual([1, 0]);
});

import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { failure, ids, noServer, useDatabase } from '../../support/rag.js';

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
    $containsAny: () => Array.isArray(value) && operand.some((item) => among(value, item)),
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
  // Lists of three lengths, since each is compiled in its own way.
  const list = (item) =>
    fc
      .tuple(fc.array(item, { maxLength: 4 }), fc.constantFrom(0, 0, 20, 1001))
      .map(([items, length]) => [...items, ...Array.from({ length }, (_, at) => at + 100)]);
  const condition = fc.oneof(
    value,
    operator(['$eq', '$ne'], value),
    operator(['$gt', '$gte', '$lt', '$lte'], ordered),
    operator(['$in', '$nin'], list(value)),
    operator(['$exists'], fc.boolean()),
    operator(['$contains'], flat),
    operator(['$containsAny'], list(scalar)),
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
    expect(ids(await docs.search('x', { filter: one, limit: 200 })).sort()).toEqual(expected);
  });
  await fc.assert(property, { seed: 2, numRuns: 500 });
  expect(selective).toBeGreaterThan(150);
});

test('a stored Date is found by a range', async () => {
  const docs = context.collection<{ at: Date }>({});
  await docs.upsert(
    [2024, 2026].map((year) => ({ id: `${year}`, text: 'report', metadata: { at: new Date(`${year}-01-01`) } })),
  );
  expect(ids(await docs.search('report', { filter: { at: { $gt: new Date('2025-01-01') } } }))).toEqual(['2026']);
});

const newYear = Date.UTC(2026, 0, 1);
const hour = 3_600_000;
// Each stored value with its instant. Half a millisecond stands for any finer remainder.
const spellings: [unknown, number][] = [
  ...[
    '',
    'T00',
    'T00:00',
    ' 00:00:00',
    't00:00:00z',
    'T00:00:00.000Z',
    `T00:00:00.${'0'.repeat(20_000)}`,
    'T02:00+02',
    'T05:30:00+0530',
    ' 23:59:00 +23:59',
  ].map((time) => [`2026-01-01${time}`, newYear]),
  ['2025-12-31T19:00:00-05:00', newYear],
  ['2025-12-31T24:00:00', newYear],
  ['2025-12-31T23:59:60Z', newYear],
  ['2026-01-01T00:00:00.0000001Z', newYear + 0.5],
  ['2025-12-31T23:59:59.9999999Z', newYear - 0.5],
  ['2026-01-01T00:00:00,5', newYear + 500],
  ['2026-01-01T00:00+01:00', newYear - hour],
  ['2025-12-31T23:00-02:00', newYear + hour],
  ...['2024-02-29', '2000-02-29', '1969-12-31', '0000-01-01', '9999-12-31'].map((day) => [day, Date.parse(day)]),
  ...[8.64e15, -8.64e15, -7e13].map((time) => [new Date(time), time]),
  ...[
    '2026-13-45',
    '2026-02-31',
    '2026-02-30',
    '2026-04-31',
    '2025-02-29',
    '1900-02-29',
    '2026-01-00',
    '2026-01-01T25:00',
    '2025-12-31T24:01',
    '2026-01-01T00:00+99',
    '2026-01-01 or so',
    '2026-01-01\n',
    '٢٠٢٦-01-01',
    'now',
    '',
    newYear,
    null,
    { at: '2026-01-01' },
  ].map((value) => [value, Number.NaN]),
];

test('a Date compares as an instant with any ISO date or time, and with nothing else', async () => {
  const docs = context.collection({});
  await docs.upsert(
    spellings.map(([at], id) => ({ id: `${id}`, text: 'x', metadata: { at, all: ['a', at, '2030-01-01'] } })),
  );
  const other = new Date('2030-01-01');
  for (const time of new Set([
    newYear + 1,
    newYear - 1,
    Date.UTC(2026, 2, 3),
    ...spellings.map(([, at]) => at).filter(Number.isInteger),
  ])) {
    const date = new Date(time);
    const cases: [object, (at: number) => boolean][] = [
      [{ at: date }, (at) => at === time],
      [{ at: { $ne: date } }, (at) => at !== time],
      [{ at: { $in: [other, 'b', date] } }, (at) => at === time],
      [{ at: { $nin: [date, other] } }, (at) => at !== time],
      [{ at: { $lt: date } }, (at) => at < time],
      [{ at: { $lte: date } }, (at) => at <= time],
      [{ at: { $gt: date } }, (at) => at > time],
      [{ at: { $gte: date, $lt: other } }, (at) => at >= time && at < +other],
      [{ $not: { at: { $gte: date } } }, (at) => !(at >= time)],
      [{ all: { $contains: date } }, (at) => at === time],
      [{ all: { $contains: ['a', date, other] } }, (at) => at === time],
      [{ all: { $containsAny: ['b', date] } }, (at) => at === time],
      [{ at: { $contains: date } }, () => false],
    ];
    for (const [filter, expected] of cases) {
      const { documents } = await docs.list({ filter, limit: 100 });
      expect(
        documents.map(({ id }) => Number(id)).sort((a, b) => a - b),
        JSON.stringify(filter),
      ).toEqual(spellings.flatMap(([, at], id) => (expected(at) ? [id] : [])));
    }
  }
});

test('a delete of what is before a day keeps that day', async () => {
  const docs = context.collection({});
  await docs.upsert(['2025-12-31', '2026-01-01'].map((at) => ({ id: at, text: 'x', metadata: { at } })));
  await docs.delete({ filter: { at: { $lt: new Date('2026-01-01') } } });
  expect((await docs.list()).documents.map(({ id }) => id)).toEqual(['2026-01-01']);
});

test.skipIf(noServer)('a string index serves a comparison with a Date', async () => {
  const docs = context.collection({});
  const day = (at: number) => new Date(newYear + at * 24 * hour);
  await docs.upsert(Array.from({ length: 2000 }, (_, at) => ({ id: `${at}`, text: 'x', metadata: { day: day(at) } })));
  await docs.index.ensureField('day', 'string');
  await context.query('analyze rag.documents');
  const fetched = `select seq_tup_read + idx_tup_fetch as rows from pg_stat_xact_user_tables where relid = 'rag.documents'::regclass`;
  for (const [condition, count] of [
    [{ $gte: day(900), $lt: day(910) }, 10],
    [{ $gt: day(1990) }, 9],
    [day(5), 1],
  ]) {
    await context.transaction(async (tx) => {
      const before = (await tx.query(fetched)).rows[0].rows;
      expect(await docs.withTransaction(tx).count({ filter: { day: condition } })).toBe(count);
      expect((await tx.query(fetched)).rows[0].rows - before).toBeLessThan(50);
    });
  }
});

test('$ne takes an array as a whole, and $containsAny looks inside', async () => {
  const docs = context.collection({});
  await docs.upsert([['secret'], ['open']].map((tags) => ({ id: tags[0], text: 'x', metadata: { tags } })));
  expect(await docs.count({ filter: { tags: { $ne: 'secret' } } })).toBe(2);
  expect(ids(await docs.search('x', { filter: { $not: { tags: { $containsAny: ['secret', 'draft'] } } } }))).toEqual([
    'open',
  ]);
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
  [{ user: { $containsAny: 'a' } }, /needs an array/],
  [{ user: { $lt: new Date('never') } }, /valid Date/],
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

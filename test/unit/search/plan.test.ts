import { describe, expect, test } from 'vitest';
import { judge, planScans, planWords, type Situation } from '../../../src/search/plan.js';

const index = { type: 'hnsw', quantization: 'binary', rows: 100_000, efSearch: 200, rescore: 60, sketchDepth: 50 };
const plan = ({ space = {}, ...changes }: Record<string, unknown> = {}) =>
  planScans({
    space: { dimensions: 1536, center: 'known', index, ...(space as object) },
    ...{ isDistributed: false, namespaceChunks: 100_000, limit: 10, depth: 10, options: {} },
    ...changes,
  } as Situation);
const kinds = (changes?: Record<string, unknown>) => [...new Set(plan(changes).map(({ kind }) => kind))];

describe('the scans of a vector search', () => {
  test.each([
    ['a whole collection', {}, ['index', 'bits', 'exact']],
    ['no index', { space: { index: null } }, ['exact']],
    ['exact: true', { options: { exact: true } }, ['exact']],
    ['a rare phrase', { constraint: 'few' }, ['exact']],
    ['a small tenant', { namespaceChunks: 900 }, ['exact']],
    ['a tenant with long vectors', { namespaceChunks: 5000 }, ['bits', 'exact']],
    ['the same with short ones', { namespaceChunks: 5000, space: { dimensions: 384 } }, ['exact']],
    ['a filter that is not known to be broad', { matches: 0 }, ['bits', 'exact']],
    ['one that is', { matches: 20_000 }, ['index', 'bits', 'exact']],
    ['a filter without sketches', { matches: 0, space: { center: null } }, ['exact']],
    ['bits that rank badly', { matches: 0, space: { index: { ...index, sketchDepth: 9000 } } }, ['exact']],
  ])('%s', (_, changes, expected) => expect(kinds(changes)).toEqual(expected));

  test('a scan of matches gives up only where another plan could follow', () => {
    expect(plan({ matches: 0 }).at(-1)).toEqual({ kind: 'exact', cap: 15_000 });
    expect(plan({ matches: 0, namespaceChunks: 14_000 }).at(-1)).toEqual({ kind: 'exact' });
    expect(plan({ matches: 0, isUnderCap: true }).at(-1)).toEqual({ kind: 'exact' });
    expect(plan({ matches: 15_001 }).at(-1)).toEqual({ kind: 'exact' });
  });

  test('the walk and the rescoring have their own depths, which grow with the limit', () => {
    expect(plan()[0]).toMatchObject({ among: 10, effort: { efSearch: 200, rescore: 60 } });
    expect(plan({ options: { efSearch: 77 } })[0]).toMatchObject({ effort: { efSearch: 77, rescore: 60 } });
    expect(plan({ limit: 40, depth: 40 })[0]).toMatchObject({ among: 40, effort: { efSearch: 400 } });
  });
});

test('a scan is accepted only if it is full and its best chunks were not nearly missed', () => {
  const rows = (places: number[], compared = 40) => places.map((place) => ({ place, compared, cost: 0 }));
  const verdict = (scan, found) => judge(scan, found, { limit: 3, depth: 3 });
  const bits = { kind: 'bits', rescore: 40 };
  expect([
    verdict({ kind: 'index' }, rows([0, 0, 0])),
    verdict({ kind: 'index' }, rows([0, 0])),
    verdict({ kind: 'exact', cap: 5 }, rows([-1])),
    verdict(bits, rows([1, 9, 4])),
    verdict(bits, rows([1, 39, 35])),
    verdict(bits, rows([1, 9])),
    verdict(bits, rows([1, 2], 2)),
    verdict(bits, []),
  ]).toEqual(['accept', 'next', 'replan', 'accept', 'next', 'next', 'accept', 'last']);
});

test('long lists are left unread only where no match must be counted or ruled out', () => {
  const query = { length: 20, isFiltered: false, countsAll: false, hasPostings: true };
  const longest = (options, changes = {}) => planWords(options, { ...query, ...changes }).longestList;
  expect([longest({}), longest({}, { length: 400 })]).toEqual([40_000, 20_000]);
  expect([longest({ exact: true }), longest({ match: 'all' }), longest({}, { countsAll: true })]).toEqual(
    Array(3).fill(Infinity),
  );
});

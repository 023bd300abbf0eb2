// A short run of the simulation, and the histories that its model must refuse. `npm run simulate` makes long runs.
import { describe, expect, test } from 'vitest';
import { following } from '../simulation/following.js';
import { type Call, type Effect, impossibleReads, unexplained } from '../simulation/model.js';
import { type Summary, simulate } from '../simulation/runner.js';
import { statements } from '../simulation/table.js';
import { findBinaries } from '../support/cluster.js';

/**
 * Which faults strike and how calls end depends on timing. So a run goes on until it has seen every fault, and each
 * `[operation, ending, count]` of `wanted`.
 */
async function runUntilCovered(rounds: number, wanted: [string, string, number][], scenario?: typeof following) {
  const unseen = ({ faults, calls }: Summary) => [
    ...Object.keys(faults).filter((fault) => !faults[fault]),
    ...wanted.filter(([name, ending, count]) => (calls[name]?.[ending] ?? 0) < count),
  ];
  const isEnough = (summary: Summary) => summary.rounds >= (unseen(summary).length > 0 ? 6 * rounds : rounds);
  expect(unseen(await simulate({ seed: 1, isEnough }, scenario))).toEqual([]);
}

describe.skipIf(!findBinaries())('under faults', { timeout: 300_000 }, () => {
  test('clients that collide lose, mix and leak nothing', () =>
    runUntilCovered(
      45,
      ['upsert', 'sync', 'delete', 'search'].map((name) => [name, 'done', 11]),
    ));

  test('a followed table leaks no removed row, and ends as a fresh load', () =>
    runUntilCovered(
      14,
      [
        ...statements.map(({ name }) => [name, 'commit', 1]),
        ['borrowed trigger', '42501', 1],
        ...['keyword', 'vector', 'list'].map((name) => [name, 'found', 1]),
      ],
      following,
    ));
});

describe('the model', () => {
  const version = (id: string, stamp: number) => ({ namespace: 'north', id, revision: 0, stamp, group: 0 });
  const [first, second, other] = [version('d0', 1), version('d0', 2), version('d1', 3)];
  const put = (version): Effect => ({ kind: 'put', name: 'a', version });
  const call = (client: number, start: number, end: number, effects: Effect[], rest: Partial<Call> = {}): Call => ({
    ...{ client, start, end, effects, text: 'A call', outcome: 'done', saw: [] },
    ...rest,
  });
  const allowed = (calls: Call[], endings) => endings.map((a) => unexplained({}, calls, { a }).length === 0);

  test('keeps to real time', () => {
    const endings = [[], [first], [second]];
    expect(allowed([call(0, 0, 1, [put(first)]), call(1, 2, 3, [put(second)])], endings)).toEqual([false, false, true]);
    expect(allowed([call(0, 0, 2, [put(first)]), call(1, 1, 3, [put(second)])], endings)).toEqual([false, true, true]);
  });

  test('holds a failed call only to what it says that it stored', () => {
    const ending = (rest: Partial<Call>) => allowed([call(0, 0, 1, [put(first)], rest)], [[], [first]]);
    expect(ending({ outcome: 'failed' })).toEqual([true, true]);
    expect(ending({ outcome: 'failed', error: Object.assign(new Error(), { stored: ['d0'] }) })).toEqual([false, true]);
    expect(ending({ outcome: 'rolled back' })).toEqual([true, false]);
  });

  test('makes overlapping syncs take turns', () => {
    const sync = (client: number, kept, gone) =>
      call(client, 0, 1, [put(kept), { kind: 'delete', name: 'a', ids: [gone.id] }], { syncs: 'north' });
    const calls = [sync(0, first, other), sync(1, other, first)];
    expect(allowed(calls, [[first], [other], [], [first, other]])).toEqual([true, true, false, false]);
  });

  test('refuses a read of what was rolled back', () => {
    const reads = (rest: Partial<Call>) =>
      impossibleReads({}, [call(0, 0, 2, [put(first)], rest), call(1, 1, 3, [], { saw: [first] })]);
    expect(reads({})).toEqual([]);
    expect(reads({ outcome: 'rolled back', transaction: {} })).toEqual(['A call read north/d0 r0.1.']);
  });
});

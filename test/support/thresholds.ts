import { beforeAll, onTestFinished } from 'vitest';
import { thresholds } from '../../src/support/thresholds.js';

type Values = Partial<typeof thresholds>;

function set(values: Values) {
  const before = { ...thresholds };
  Object.assign(thresholds, values);
  return () => void Object.assign(thresholds, before);
}

/** Sets thresholds until the end of this test. A child process keeps the defaults. */
export const setThresholds = (values: Values) => onTestFinished(set(values));

/** Sets thresholds for a file or a group of tests. Call it before any hook that loads data. */
export const useThresholds = (values: Values) => beforeAll(() => set(values));

/**
 * For tests that need an index but do not measure its recall. From 101 chunks a collection gets one, and from 201 a
 * hybrid search uses it.
 */
export const smallIndexes: Values = { exactFloor: 100, tuningQueries: 25 };

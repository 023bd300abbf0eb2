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

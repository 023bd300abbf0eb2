import { expect } from 'vitest';
import type { RagError } from '../../src/index.js';

/** Expects a RagError with this code, and returns it. */
export async function failure(work: Promise<unknown> | (() => unknown), code: RagError['code'], message?: RegExp) {
  const error = await (async () => (typeof work === 'function' ? work() : work))().then(
    () => expect.fail(`expected ${code}, but the call succeeded`),
    (thrown) => thrown as RagError,
  );
  expect({ name: error.name, code: error.code }, error.stack).toEqual({ name: 'RagError', code });
  if (message) expect(error.message).toMatch(message);
  return error;
}

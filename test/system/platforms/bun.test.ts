import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { root } from '../../support/commands.js';
import { noServer, serverUrl } from '../../support/rag.js';
import { isInstalled, platformModules } from './installed.js';

test.skipIf(noServer || !isInstalled)('the driver conformance suite passes on Bun', async () => {
  const files = [
    'test/db/db/drivers.test.ts',
    'test/system/platforms/pglite.test.ts',
    'test/system/platforms/drivers-drizzle-1.test.ts',
  ];
  const { stdout } = await promisify(execFile)(
    join(platformModules, '.bin/bun'),
    ['--bun', 'node_modules/vitest/vitest.mjs', 'run', ...files, '--maxWorkers=1', '--reporter=json'],
    { cwd: root, env: { ...process.env, TEST_POSTGRES: 'url', TEST_DATABASE_URL: serverUrl!, DO_NOT_TRACK: '1' } },
  ).catch((failed) => failed);
  const results = JSON.parse(stdout.slice(stdout.indexOf('{'))).testResults;
  const tests = results.flatMap((file) => file.assertionResults);
  expect(results.flatMap(({ message }) => message || [])).toEqual([]);
  expect(
    tests.filter(({ status }) => status === 'failed').map((one) => [one.fullName, ...one.failureMessages]),
  ).toEqual([]);
  const passedOn = (driver: string) =>
    tests.filter((one) => one.status === 'passed' && one.ancestorTitles[0] === driver).length;
  expect([passedOn('Bun.SQL'), passedOn('Drizzle on Bun.SQL'), passedOn('pg Pool')]).toEqual([13, 24, 12]);
});

// Needs `npm run test:install`.
import { execSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { root } from '../../support/commands.js';
import { usePackage } from '../../support/packed.js';
import { emptyDatabase, noContainers, noServer } from '../../support/rag.js';

const app = join(root, 'examples/drizzle-app');

describe.skipIf(noServer || !existsSync(join(app, 'node_modules')))('the Drizzle app', () => {
  const packed = usePackage();
  beforeAll(() => void packed.unpack(app));
  const runTests = (url?: string) =>
    execSync('npm test', {
      cwd: app,
      env: { ...process.env, TEST_DATABASE_URL: url, NO_COLOR: '1' },
      encoding: 'utf8',
    });

  test('migrates with two ledgers, and passes its own tests', async () => {
    const { url, query } = await emptyDatabase();
    expect(runTests(url)).toMatch(/Tests +2 passed/);
    expect([
      (await query('select 1 from drizzle.__drizzle_migrations')).length,
      (await query('select 1 from rag.migrations')).length > 1,
    ]).toEqual([1, true]);
  });

  test.skipIf(noContainers)('passes its own tests in a container that it starts', () => {
    expect(runTests()).toMatch(/Tests +2 passed/);
  });
});

import { execSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root } from '../../support/commands.js';
import { emptyDatabase, noServer } from '../../support/rag.js';

test.skipIf(noServer)('the Drizzle app migrates with two ledgers, and passes its own tests', async () => {
  const { url, query } = await emptyDatabase();
  const options = {
    cwd: join(root, 'examples/drizzle-app'),
    env: { ...process.env, TEST_DATABASE_URL: url, NO_COLOR: '1' },
    encoding: 'utf8',
  } as const;
  execSync('npm ci', { ...options, stdio: 'pipe' });
  expect(execSync('npm test', options)).toMatch(/Tests +2 passed/);
  expect([
    (await query('select 1 from drizzle.__drizzle_migrations')).length,
    (await query('select 1 from rag.migrations')).length > 1,
  ]).toEqual([1, true]);
});

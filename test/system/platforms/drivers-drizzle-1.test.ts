// The driver conformance suite, with Drizzle 1.0 in place of 0.45 for the library and the tests alike.
import { expect, test, vi } from 'vitest';
import { isInstalled } from './installed.js';

vi.mock('drizzle-orm', () => import('./node_modules/drizzle-orm/index.js'));
vi.mock('drizzle-orm/pg-core', () => import('./node_modules/drizzle-orm/pg-core.js'));
vi.mock('drizzle-orm/node-postgres', () => import('./node_modules/drizzle-orm/node-postgres.js'));
vi.mock('drizzle-orm/postgres-js', () => import('./node_modules/drizzle-orm/postgres-js.js'));
vi.mock('drizzle-orm/pglite', () => import('./node_modules/drizzle-orm/pglite.js'));
vi.mock('drizzle-orm/neon-http', () => import('./node_modules/drizzle-orm/neon-http.js'));
vi.mock('drizzle-orm/neon-serverless', () => import('./node_modules/drizzle-orm/neon-serverless.js'));
vi.mock('drizzle-orm/bun-sql', () => import('./node_modules/drizzle-orm/bun-sql.js'));

test.skipIf(!isInstalled)('the suite below runs on Drizzle 1.0', async () => {
  expect(await import('drizzle-orm/pg-core')).toHaveProperty('PgAsyncDatabase');
});

if (isInstalled) {
  const { describeDrivers, describeNeonHttp } = await import('../../support/conformance.js');
  describeDrivers(/^Drizzle/);
  describeNeonHttp();
}

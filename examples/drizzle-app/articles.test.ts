import { execSync } from 'node:child_process';
import { PostgreSqlContainer } from '@testcontainers/postgresql';
import { drizzle } from 'drizzle-orm/node-postgres';
import { hashEmbedder } from 'pg-rag';
import { documents } from 'pg-rag/schema';
import { beforeAll, expect, test } from 'vitest';
import { createArticles } from './src/articles.js';
import { articles } from './src/schema.js';

let db: ReturnType<typeof drizzle>;
let app: ReturnType<typeof createArticles>;

beforeAll(async () => {
  const container = process.env.TEST_DATABASE_URL
    ? undefined
    : await new PostgreSqlContainer('pgvector/pgvector:pg17').start();
  const url = container?.getConnectionUri() ?? process.env.TEST_DATABASE_URL!;
  execSync('npm run migrate', { env: { ...process.env, DATABASE_URL: url } });
  db = drizzle(url);
  // hashEmbedder needs no network. It matches spelling, not meaning.
  app = createArticles(db, hashEmbedder());
  return async () => {
    await db.execute("delete from articles where id in ('bands', 'payday')");
    await db.$client.end();
    await container?.stop();
  };
});

test('a user finds only the articles that they may read', async () => {
  await app.publish({ id: 'bands', title: 'Salary bands', body: 'Bands are reviewed each year.' }, ['manager']);
  await app.publish({ id: 'payday', title: 'Payday', body: 'Salary is paid monthly.' }, ['manager', 'intern']);
  const foundBy = async (user: string) => (await app.search(user, 'salary bands')).map((hit) => hit.documentId);
  expect([await foundBy('manager'), await foundBy('intern'), await foundBy('stranger')]).toEqual([
    ['bands', 'payday'],
    ['payday'],
    [],
  ]);
});

test('when the transaction fails, neither the row nor its document is stored', async () => {
  const counts = async () => [await db.$count(articles), await db.$count(documents)];
  const before = await counts();
  await expect(app.publish({ id: 'draft', title: 'Draft', body: 'Text.' }, ['twice', 'twice'])).rejects.toThrow();
  expect(await counts()).toEqual(before);
});

import { execSync } from 'node:child_process';
import { PostgreSqlContainer } from '@testcontainers/postgresql';
import { drizzle } from 'drizzle-orm/node-postgres';
import { hashEmbedder } from 'pg-rag';
import { beforeAll, expect, test } from 'vitest';
import { createArticles } from './src/articles.js';

let db: ReturnType<typeof drizzle>;
let app: Awaited<ReturnType<typeof createArticles>>;

beforeAll(async () => {
  const container = process.env.TEST_DATABASE_URL
    ? undefined
    : await new PostgreSqlContainer('pgvector/pgvector:pg18').start();
  const url = container?.getConnectionUri() ?? process.env.TEST_DATABASE_URL!;
  execSync('npm run migrate', { env: { ...process.env, DATABASE_URL: url } });
  db = drizzle(url);
  // hashEmbedder needs no network. It matches spelling, not meaning.
  app = await createArticles(db, hashEmbedder());
  return async () => {
    await db.execute("delete from articles where id in ('bands', 'payday')");
    await db.$client.end();
    await container?.stop();
  };
});

const foundBy = async (user: string) => (await app.search(user, 'salary bands')).map((hit) => hit.documentId);

test('a user finds only the articles that they may read', async () => {
  await app.publish({ id: 'bands', title: 'Salary bands', body: 'Bands are reviewed each year.' }, ['manager']);
  await app.publish({ id: 'payday', title: 'Payday', body: 'Salary is paid monthly.' }, ['manager', 'intern']);
  await app.catchUp();
  expect([await foundBy('manager'), await foundBy('intern'), await foundBy('stranger')]).toEqual([
    ['bands', 'payday'],
    ['payday'],
    [],
  ]);
});

test('changes by plain SQL reach the search, and a transaction that fails leaves nothing', async () => {
  await expect(app.publish({ id: 'draft', title: 'Draft', body: 'Text.' }, ['twice', 'twice'])).rejects.toThrow();
  await db.execute("update articles set body = 'Salary is paid weekly.' where id = 'payday'");
  await db.execute("delete from articles where id = 'bands'");
  expect(await app.catchUp()).toMatchObject({ added: 0, updated: 1, deleted: 1 });
  expect(await app.search('manager', 'salary')).toMatchObject([{ text: 'Salary is paid weekly.' }]);
});

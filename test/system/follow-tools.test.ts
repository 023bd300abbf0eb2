// A followed table under the tools that apps run on their databases.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hashEmbedder } from '../../src/index.js';
import { noClientTools, runClientTool } from '../support/client-tools.js';
import { drizzleKit, folderWith, node, root } from '../support/commands.js';
import { blocksOf } from '../support/docs.js';
import { visibleIds } from '../support/follow.js';
import { emptyDatabase, failure, migratedDatabase, noContainers, noServer } from '../support/rag.js';

const embedder = hashEmbedder({ dimensions: 32 });
const definition = { table: 'posts', id: 'id', text: 'body', where: 'live' };

async function followed(tail = '') {
  const database = await migratedDatabase();
  await database.query(
    `create table posts (gone int, id int primary key, body text, live boolean default true) ${tail}`,
  );
  await database.query('alter table posts drop gone');
  if (tail) await database.query('create table posts_all partition of posts default');
  await database.query("insert into posts select n, 'common word' || n from generate_series(1, 4) n");
  const docs = database.rag.collection('posts', { embedder });
  await docs.follow(definition);
  return { ...database, docs };
}

describe.skipIf(noServer)('drizzle-kit push', () => {
  async function push(url: string, columns: string, schemaFilter = ['public']) {
    const cwd = folderWith({
      'node_modules/.keep': '',
      'schema.ts': `import { bigint, boolean, integer, pgTable, text } from 'drizzle-orm/pg-core';
        export const posts = pgTable('posts', { ${columns} });`,
      'drizzle.config.json': JSON.stringify({
        dialect: 'postgresql',
        schema: 'schema.ts',
        dbCredentials: { url },
        schemaFilter,
      }),
    });
    for (const name of ['drizzle-orm', 'drizzle-kit', 'pg'])
      symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name));
    const { stdout, stderr } = await drizzleKit(['push', '--force'], { cwd });
    return stdout + stderr;
  }

  test('retypes and drops followed columns, and the table stays writable', async () => {
    const { url, docs, query } = await followed();
    expect(await push(url, "id: bigint({ mode: 'number' }).primaryKey(), body: text()")).toMatch(/Changes applied/);
    await query("insert into posts values (5, 'common'); delete from posts where id = 2");
    expect(await visibleIds(docs)).toEqual([1, 3, 4]);
    await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /"live"/);
    expect(await docs.follow({ ...definition, where: undefined })).toMatchObject({ added: 1, deleted: 1 });
  });

  test("leaves the table writable when it is allowed to drop pg-rag's tables", async () => {
    const { url, query } = await followed();
    const output = await push(url, 'id: integer().primaryKey(), body: text(), live: boolean().default(true)', [
      'public',
      'rag',
    ]);
    expect(await query("select to_regclass('rag.changes') as name"), output).toEqual([{ name: null }]);
    await query("insert into posts values (5); update posts set body = 'new'; delete from posts where id = 2");
    expect(await query('select from posts')).toHaveLength(4);
    await query('truncate posts');
  });
});

test.skipIf(noClientTools).each(['', 'partition by range (id)'])(
  'a restored dump goes on following, with what was queued %s',
  async (tail) => {
    const [source, copy] = [await followed(tail), await emptyDatabase()];
    await source.query("delete from posts where id = 1; update posts set body = 'common edit' where id = 3");
    const dump = await runClientTool('pg_dump', source.url, ['-Fc']);
    await runClientTool('pg_restore', copy.url, ['--exit-on-error'], dump);
    const docs = copy.rag.collection('posts', { embedder });
    await copy.query("update posts set live = false where id = 2; insert into posts values (5, 'common')");
    expect(await visibleIds(docs)).toEqual([3, 4]);
    expect(await docs.catchUp()).toMatchObject({ added: 1, updated: 1, deleted: 2, embedded: 2, remaining: 0 });
    expect(await visibleIds(docs)).toEqual([3, 4, 5]);
  },
);

// These are the steps under "Backups" in docs/migrations.md. They take files, so they use this machine's client.
test.skipIf(noClientTools || !noContainers)(
  "a dump without the schema rag is restored by the docs' steps",
  async () => {
    const [source, copy] = [await followed(), await emptyDatabase()];
    const cwd = folderWith({ 'app.dump': await runClientTool('pg_dump', source.url, ['-Fc', '-N', 'rag']) });
    const { code } = blocksOf('docs/migrations.md').find((block) => block.code.includes('kept.list'))!;
    expect(await node(['-ec', code], { binary: 'bash', cwd, env: { DATABASE_URL: copy.url } })).toMatchObject({
      code: 0,
    });
    await copy.query('delete from posts where id = 1');
    await copy.rag.migrate();
    const docs = copy.rag.collection('posts', { embedder });
    await docs.follow(definition);
    expect(await visibleIds(docs)).toEqual([2, 3, 4]);
  },
);

test.skipIf(noServer)('the rows of a worker that is killed go to the next when its lease ends', async () => {
  const { url, docs, query } = await followed();
  await query("insert into posts values (5, 'common five'), (6, 'common six')");
  const program = `
    import { createRag, hashEmbedder } from '${pathToFileURL(join(root, 'src/index.ts'))}';
    const embed = () => new Promise(() => console.log('embedding'));
    await createRag({ db: '${url}' }).collection('posts', { embedder: { ...hashEmbedder({ dimensions: 32 }), embed } }).watch();`;
  const worker = spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '-e', program], { cwd: root });
  onTestFinished(() => void worker.kill('SIGKILL'));
  await once(worker.stdout, 'data');
  await query('delete from posts where id = 5');
  worker.kill('SIGKILL');
  await once(worker, 'exit');
  expect(await docs.catchUp()).toMatchObject({ added: 0, remaining: 2 });
  await query("update rag.queue set until = until - interval '12 seconds'");
  expect(await docs.catchUp()).toMatchObject({ added: 1, remaining: 0 });
  expect(await visibleIds(docs)).toEqual([1, 2, 3, 4, 6]);
});

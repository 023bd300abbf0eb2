// What following refuses, what it leaves behind, and how long it may hold the app up.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { createRag, hashEmbedder } from '../../../../src/index.js';
import { articles, visibleIds } from '../../../support/follow.js';
import { emptyDatabase, failure, noServer, quietPool, useDatabase } from '../../../support/rag.js';

const context = useDatabase();
const rowsOf = async (namespace: string) => {
  const tables = await context.query(
    "select table_name as name from information_schema.columns where table_schema = 'rag' and column_name = 'namespace'",
  );
  const counts = tables.map(({ name }) => `select '${name}' as name from rag.${name} where namespace = $1`);
  return context.query(`select name, count(*)::int from (${counts.join(' union all ')}) found group by 1`, [namespace]);
};

test('under a publication for all tables, every table can be changed', async () => {
  const { rag, query } = await emptyDatabase();
  await rag.migrate();
  await query('create table notes (id int primary key, body text)');
  await query('create publication everything for all tables');
  for (const { tablename } of await query("select tablename from pg_tables where schemaname = 'rag'"))
    await query(`delete from rag.${tablename} where false`);
  const docs = rag.collection('notes');
  await docs.follow({ table: 'notes', id: 'id', text: 'body' });
  for (const text of [
    "insert into notes values (1, 'a')",
    'truncate notes',
    "insert into notes values (2, 'b'), (3, 'c')",
    'delete from notes where id = 2',
  ])
    await query(text);
  expect(await docs.catchUp()).toMatchObject({ added: 1, remaining: 0 });
  expect([await docs.unfollow(), await rag.dropCollection('notes')]).toEqual([true, true]);
});

describe('no row of a tenant stays once its documents are gone', () => {
  const words = (n: number) => Array.from({ length: 40 }, (_, at) => `word${(n + at * 7) % 300}x`).join(' ');
  const documents = (from: number) =>
    Array.from({ length: 30 }, (_, at) => ({ id: `d${from + at}`, text: words(from + at) }));

  test('from a followed table', async () => {
    const { docs, definition, run } = await articles(context);
    await docs.follow(definition);
    await run(
      "insert into $t (id, org, body) select n, 'leaver', body from unnest($1::text[]) with ordinality as given(body, n)",
      [Array.from({ length: 200 }, (_, n) => words(n))],
    );
    await docs.catchUp();
    await run('delete from $t');
    await docs.catchUp();
    expect(await rowsOf('leaver')).toEqual([]);
  });

  test('after deletes that overlap, and after an empty sync', async () => {
    const docs = context.collection().namespace('deleter');
    const parts = [0, 30, 60, 90].map(documents);
    await docs.sync(parts.flat());
    await Promise.all(parts.map((part) => docs.delete({ ids: part.map(({ id }) => id) })));
    expect(await rowsOf('deleter')).toEqual([]);
    await docs.sync(parts[0]);
    await docs.sync([]);
    expect(await rowsOf('deleter')).toEqual([]);
  });

  test.skipIf(noServer)("after the app's serializable transaction commits", async () => {
    const docs = context.collection().namespace('serial');
    await docs.upsert(documents(0));
    await context.transaction(async (tx) => {
      await tx.query('set transaction isolation level serializable');
      await docs.withTransaction(tx).clear();
    });
    await expect.poll(() => rowsOf('serial'), { timeout: 20_000 }).toEqual([]);
  });

  test.skipIf(noServer)('even if the collection is swapped right after that commit', async () => {
    const [docs, other] = [context.collection().namespace('swapped'), context.collection()];
    await Promise.all([docs.upsert(documents(0)[0]), other.upsert(documents(0)[0])]);
    await context.transaction(async (tx) => {
      await tx.query('set transaction isolation level serializable');
      await docs.withTransaction(tx).clear();
    });
    await context.rag.swapCollections(docs.name, other.name);
    await expect.poll(() => rowsOf('swapped'), { timeout: 20_000 }).toEqual([]);
  });

  test('after a sync under the name that its collection had before a swap', async () => {
    const [docs, other] = [context.collection().namespace('renamed'), context.collection()];
    await Promise.all([docs.sync([documents(0)[0]]), other.upsert(documents(0)[0])]);
    await context.rag.swapCollections(docs.name, other.name);
    await other.namespace('renamed').clear();
    expect(await rowsOf('renamed')).toEqual([]);
  });

  test.skipIf(noServer)('after a delete during a sync', async () => {
    const docs = context.collection().namespace('overtaken');
    const [document] = documents(0);
    await docs.upsert(document);
    await context.transaction(async (tx) => {
      await docs.withTransaction(tx).sync([document]);
      await docs.clear();
    });
    await expect.poll(() => rowsOf('overtaken'), { timeout: 20_000 }).toEqual([]);
  });
});

describe('a second table', () => {
  test('is refused without replace, also after unfollow', async () => {
    const [first, second] = [await articles(context), await articles(context)];
    await first.add(1, 3);
    await second.add(3, 4);
    const { docs } = first;
    await docs.follow(first.definition);
    await failure(docs.follow(second.definition), 'INVALID_ARGUMENT', /already follows.*replace: true/);
    await docs.unfollow();
    await failure(docs.follow(second.definition), 'INVALID_ARGUMENT', /no rows of it.*replace: true/);
    expect(await visibleIds(docs.namespace('a'))).toEqual([1, 2, 3]);
    expect(await docs.follow({ ...second.definition, replace: true })).toMatchObject({ added: 1, deleted: 2 });
  });

  test('that takes the name of the followed one is reported, and then followed', async () => {
    const { docs, definition, run, add, findings, expectInStep } = await articles(context);
    await add(1, 2);
    await docs.follow(definition);
    for (const text of [
      'create table $t_new (like $t including all)',
      'alter table $t rename to $t_old',
      'alter table $t_new rename to $t',
    ])
      await run(text);
    await add(5, 5);
    await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /_old, and another table has taken the name/);
    expect(await findings()).toMatchObject([{ code: 'FOLLOWER_BROKEN' }]);
    expect(await docs.follow(definition)).toMatchObject({ added: 1, deleted: 2 });
    await expectInStep();
  });
});

test('triggers whose follower is gone are named and dropped by the doctor', async () => {
  const { rag, query } = await emptyDatabase();
  await rag.migrate();
  await query('create table notes (id int primary key, body text)');
  await rag.collection('notes').follow({ table: 'notes', id: 'id', text: 'body' });
  await query('delete from rag.collections');
  await query("insert into notes values (1, 'a')");
  const found = async (repair: boolean) =>
    (await rag.doctor({ repair })).findings.filter(({ code }) => code === 'FOLLOWER_ORPHANED');
  expect(await found(false)).toMatchObject([{ severity: 'error', message: expect.stringContaining('notes') }]);
  expect([(await found(true)).length, await found(false)]).toEqual([1, []]);
  await query("insert into notes values (2, 'b')");
  expect(await query('select from rag.changes')).toEqual([]);
});

test.each(['jsonb', 'json', 'bytea', 'jsonb[]', '$t_domain'])(
  'a column of the type %s is refused as text',
  async (type) => {
    const { docs, definition, run } = await articles(context);
    await run('create domain $t_domain as jsonb');
    await run(`alter table $t add content ${type}`);
    for (const wrong of [{ text: ['body', 'content'] }, { title: 'content' }])
      await failure(
        docs.follow({ ...definition, ...wrong }),
        'INVALID_ARGUMENT',
        /content has the type.*generated column/,
      );
  },
);

test.each([
  '10 / (views - 5) <> 0',
  "(case views when 5 then numeric 'NaN' else 1 end)::int > 0",
  'views::$t_small < 9',
  "$t_raises(views, 'U0001')",
  "$t_raises(views, 'internal_error')",
  "$t_raises(views, 'assert_failure')",
])('a row on which where raises an error is reported, and its removal is cleared: %s', async (where) => {
  const { docs, definition, table, run, add } = await articles(context);
  await run('create domain $t_small as int check (value < 5)');
  await run(`create function $t_raises(views int, code text) returns boolean immutable language plpgsql as
    'begin if views = 5 then raise using errcode = code; end if; return true; end'`);
  await add(1, 2);
  await docs.follow({ ...definition, where: where.replace('$t', table) });
  await run('update $t set views = 5 where id = 1');
  expect(await docs.catchUp()).toMatchObject({ deleted: 1, failed: [{ documentId: '1' }] });
  expect(
    await run(`select from rag.removals, rag.collections where id = collection_id and name = '${docs.name}'`),
  ).toEqual([]);
});

test('a failure of the server while where is evaluated deletes no document', async () => {
  const { docs, definition, table, run, add } = await articles(context);
  const define = (body: string) =>
    run(`create or replace function $t_fits(int) returns boolean immutable language plpgsql as 'begin ${body}; end'`);
  await define('return true');
  await add(1, 1);
  await docs.follow({ ...definition, where: `${table}_fits(id)` });
  await define('raise out_of_memory');
  await failure(docs.catchUp({ rescan: true }), 'DATABASE_ERROR', /53200/);
  expect(await docs.namespace('a').count()).toBe(1);
});

describe('where', () => {
  test.each([
    "at <= 'today'",
    "at < timestamptz 'NOW'",
    "at > 'yesterday 10:00' and team <> 'today'",
    'at < $$tomorrow$$',
    "team <> $q$ $5 it's $q$ and at < 'today'",
  ])('%s is refused, since it would be frozen', async (where) => {
    const { docs, definition, run } = await articles(context);
    await run('alter table $t add at timestamptz');
    await failure(docs.follow({ ...definition, where }), 'INVALID_ARGUMENT', /must not depend on the time/);
  });

  test('may have those words as text, names and comments', async () => {
    const { docs, definition, run } = await articles(context);
    await run('alter table $t add today boolean default true');
    await run("insert into $t (id, team) values (1, 'now'), (2, 'later')");
    expect(
      await docs.follow({ ...definition, where: `"today" and team in ('now', 'it''s today') -- for 'now'` }),
    ).toMatchObject({ added: 1 });
  });
});

test('a number in a JSON column is exact, as a string if JavaScript would round it', async () => {
  const { docs, definition, run } = await articles(context);
  await run('alter table $t add extra jsonb, add ratio float8');
  await run('insert into $t (id, ratio, extra) values (1, 0.1::float8 + 0.2, $1)', [
    '{"id": 9007199254740993, "list": [-1.00000000000000000001, 2.50, 1e21, 0], "said": "a \\" 12345678901234567891"}',
  ]);
  await docs.follow({ ...definition, metadata: ['extra', 'ratio'] });
  expect((await docs.namespace('a').get('1'))!.metadata).toEqual({
    ratio: 0.1 + 0.2,
    extra: {
      id: '9007199254740993',
      list: ['-1.00000000000000000001', 2.5, 1e21, 0],
      said: 'a " 12345678901234567891',
    },
  });
});

test('from Postgres 17, an update of another column does not read a large text', async ({ skip }) => {
  const { docs, definition, table, run } = await articles(context);
  const [{ version }] = await run("select current_setting('server_version_num')::int as version");
  skip(version < 170000, 'Earlier versions cannot tell that a large value is unchanged.');
  await run("insert into $t (id, body) select 1, string_agg(md5(n::text), ' ') from generate_series(1, 3000) n");
  await docs.follow({ ...definition, backfill: 'later' });
  await context.transaction(async (tx) => {
    const reads = async () =>
      (
        await tx.query(
          `select pg_stat_get_xact_blocks_fetched(reltoastrelid)::int as blocks from pg_class where oid = '${table}'::regclass`,
        )
      ).rows[0].blocks;
    const before = await reads();
    await tx.query(`update ${table} set views = 1`);
    expect(await reads()).toBe(before);
    await tx.query(`update ${table} set body = reverse(body)`);
    expect(await reads()).toBeGreaterThan(before);
  });
  expect(
    await run(`select ids from rag.changes, rag.collections where id = collection_id and name = '${docs.name}'`),
  ).toEqual([{ ids: ['1'] }]);
});

describe.skipIf(noServer).concurrent('behind a long transaction', () => {
  const waiting = (table: string) =>
    context.query('select from pg_locks where relation = $1::regclass and not granted', [table]);

  test("the printed SQL gives up its place, so the app's statements pass, and then succeeds", async () => {
    const { docs, definition, table, add, expectInStep } = await articles(context);
    let installing: Promise<unknown>;
    await context.transaction(async (tx) => {
      await tx.query(`insert into ${table} (id) values (1)`);
      installing = context.query(await docs.followSql(definition));
      await vi.waitUntil(async () => (await waiting(table)).length, { interval: 5, timeout: 30_000 });
      await add(2, 2);
    });
    await installing!;
    await expectInStep();
  });

  test.each(['follow', 'unfollow'])('%s pauses for longer than it waits', async (call) => {
    const { docs, definition, table } = await articles(context);
    await docs.follow(definition);
    const attempts = new Set<string>();
    let changing: Promise<unknown>;
    await context.transaction(async (tx) => {
      await tx.query(`select from ${table}`);
      changing = call === 'follow' ? docs.follow({ ...definition, metadata: [] }) : docs.unfollow();
      await vi.waitUntil(async () => (await waiting(table)).length, { interval: 5, timeout: 30_000 });
      // A slow machine can only lower the count.
      for (const end = performance.now() + 2400; performance.now() < end; await sleep(20)) {
        const rows = await context.query(
          'select virtualtransaction as id from pg_locks where relation = $1::regclass and not granted',
          [table],
        );
        for (const { id } of rows) attempts.add(id);
      }
    });
    await changing!;
    expect(attempts.size).toBeLessThanOrEqual(2);
  });
});

test.skipIf(noServer)('watch outlasts a server that is read-only for a while', async () => {
  const { rag, query, url } = await emptyDatabase();
  await rag.migrate();
  await query('create table notes (id int primary key, body text)');
  const embedder = hashEmbedder({ dimensions: 8 });
  await rag.collection('notes', { embedder }).follow({ table: 'notes', id: 'id', text: 'body' });
  await query("insert into notes values (1, 'a')");
  const name = new URL(url).pathname.slice(1);
  await context.query(`alter database ${name} set default_transaction_read_only = on`);
  const [db, stop, warnings] = [quietPool(url), new AbortController(), [] as string[]];
  const docs = createRag({
    db,
    onEvent: (event) => event.type === 'warning' && warnings.push(event.message),
  }).collection('notes', { embedder });
  const watching = docs.watch({ intervalMs: 10, signal: stop.signal });
  await Promise.race([watching, expect.poll(() => warnings[0], { timeout: 20_000 }).toMatch(/read-only/)]);
  await context.query(`alter database ${name} reset default_transaction_read_only`);
  await expect.poll(() => rag.collection('notes').count(), { timeout: 20_000 }).toBe(1);
  stop.abort();
  await watching;
  await db.end();
});

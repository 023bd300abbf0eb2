// Whatever the app does to a followed table, its own writes go on.
import { afterEach, describe, expect, test } from 'vitest';
import { createRag } from '../../../../src/index.js';
import { articles, visibleIds } from '../../../support/follow.js';
import { dropCollections, failure, noServer, useDatabase } from '../../../support/rag.js';
import { appRole } from '../../../support/roles.js';

const context = useDatabase();
// The doctor examines every collection that is left.
afterEach(() => dropCollections(context));

describe.each([
  ['a table', ''],
  ['a partitioned table', 'partition by range (views)'],
])('altering %s', (_, tail) => {
  async function followed() {
    const made = await articles(context);
    if (tail) {
      await made.run('alter table $t rename to $t_model');
      await made.run(`create table $t (like $t_model including defaults) ${tail}`);
      await made.run('create table $t_all partition of $t default');
    }
    await made.add(1, 4);
    await made.docs.follow(made.definition);
    // So that the session has plans for the old columns.
    for (const text of [
      "update $t set title = 'warm'",
      'insert into $t (id) values (9)',
      'delete from $t where id = 9',
    ])
      await made.run(text);
    await made.docs.catchUp();
    return made;
  }

  test.each([
    ['rename body to content', 'id', { text: 'content' }],
    ['rename id to key', 'key', { id: 'key' }],
    ['rename org to tenant', 'id', { namespace: 'tenant' }],
    ['rename published to live', 'id', { where: 'live' }],
    ['alter published drop default, alter published type int using published::int', 'id', { where: 'published = 1' }],
    ['drop team', 'id', { metadata: [] }],
    ['drop published', 'id', { where: undefined }],
  ])('"%s" breaks the follower, but neither writes nor the hiding of deleted rows', async (change, key, mend) => {
    const { docs, definition, run, findings } = await followed();
    await run(`alter table $t ${change}`);
    await run(`insert into $t (${key}) values (8)`);
    await run(`update $t set title = 'common' where ${key} = 8`);
    await run(`delete from $t where ${key} in (2, 8)`);
    expect(await visibleIds(docs.namespace('a'))).toEqual([1, 3, 4]);
    expect(await findings()).toMatchObject([{ code: 'FOLLOWER_BROKEN', severity: 'error' }]);
    await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /follow\(\) again/);
    expect(await docs.follow({ ...definition, ...mend })).toMatchObject({ deleted: 1, embedded: 0, failed: [] });
    expect([await visibleIds(docs.namespace('a')), await findings()]).toEqual([[1, 3, 4], []]);
  });

  test.each([
    'alter id type bigint',
    'alter org type varchar(20)',
    'alter body type varchar(200) using upper(body)',
    'add extra json',
  ])('"%s" needs no repair', async (change) => {
    const { docs, run, add, findings, expectInStep } = await followed();
    await run(`alter table $t ${change}`);
    await add(5, 5);
    await run("update $t set team = 'red' where id = 1");
    await run('delete from $t where id = 2');
    expect(await visibleIds(docs.namespace('a'))).toEqual([1, 3, 4]);
    await expectInStep();
    expect(await findings()).toEqual([]);
  });

  test('without its key, a delete hides every document', async () => {
    const { docs, run } = await followed();
    await run('alter table $t drop id');
    await run("insert into $t (body) values ('x')");
    expect(await visibleIds(docs.namespace('a'))).toEqual([1, 2, 3, 4]);
    await run("delete from $t where body = 'common word2'");
    expect(await visibleIds(docs.namespace('a'))).toEqual([]);
  });

  test('a disabled trigger is reported, and what it missed is found once it is enabled', async () => {
    const { run, findings, expectInStep } = await followed();
    await run('alter table $t disable trigger user');
    await run('delete from $t where id = 1');
    expect(await findings()).toMatchObject([{ code: 'FOLLOWER_DISABLED', severity: 'error' }]);
    await run('alter table $t enable trigger user');
    expect(await findings()).toMatchObject([{ code: 'FOLLOWER_BEHIND' }]);
    await expectInStep();
  });

  test('renaming and dropping the table, and dropping the collection', async () => {
    const { docs, definition, run, findings } = await followed();
    await run('alter table $t rename to $t_new');
    await run('delete from $t_new where id = 1');
    expect(await docs.catchUp()).toMatchObject({ deleted: 1 });
    await run('create table $t (like $t_new including defaults)');
    await run('drop table $t_new');
    expect(await findings()).toMatchObject([{ code: 'FOLLOWER_BROKEN', message: expect.stringMatching(/dropped/) }]);
    expect(await docs.follow(definition)).toMatchObject({ deleted: 3 });
    await run('insert into $t (id) values (1)');
    await context.rag.dropCollection(docs.name);
    await run('delete from $t');
    for (const name of ['changes', 'removals', 'followers'])
      expect(await run(`select from rag.${name} where collection_id not in (select id from rag.collections)`)).toEqual(
        [],
      );
  });
});

test('the doctor names a follower that is behind, and rescan finds writes that fired no trigger', async () => {
  const { docs, definition, table, run, add, findings, expectInStep } = await articles(context);
  await docs.follow(definition);
  await add(1, 2);
  await run("update rag.changes set at = at - interval '1 hour'");
  expect(await findings()).toMatchObject([
    { code: 'FOLLOWER_BEHIND', message: expect.stringMatching(/2 changes.*60 minutes/) },
  ]);
  await docs.catchUp();
  await context.transaction(async (tx) => {
    await tx.query('set local session_replication_role = replica');
    await tx.query(`delete from ${table} where id = 1`);
  });
  expect([(await docs.catchUp()).deleted, (await docs.catchUp({ rescan: true })).deleted]).toEqual([0, 1]);
  await expectInStep();
});

test.skipIf(noServer)(
  'a writer needs no grant on rag, and a reader under row security sees no removed row',
  async () => {
    const { docs, definition, table, run, add, expectInStep } = await articles(context);
    await add(1, 3);
    await context.rag.setRowSecurity(true);
    await docs.follow(definition);
    const [writer, reader] = [await appRole(context.url), await appRole(context.url)];
    const roleOf = async (pool: typeof writer) => (await pool.query('select current_user')).rows[0].current_user;
    await run(`revoke all on schema rag from ${await roleOf(writer)}`);
    await run(`revoke all on all tables in schema rag from ${await roleOf(writer)}`);
    await run(`grant all on $t to ${await roleOf(writer)}`);
    await writer.query(
      `insert into ${table} (id) values (7); update ${table} set org = 'b' where id = 1; delete from ${table} where id = 2`,
    );
    const limited = createRag({ db: reader }).collection(docs.name, { embedder: docs.embedder });
    expect(await visibleIds(limited.namespace('a'))).toEqual([3]);
    await failure(limited.catchUp(), 'PERMISSION_DENIED');
    await writer.query(`truncate ${table}`);
    expect(await visibleIds(limited.namespace('a'))).toEqual([]);
    await expectInStep();

    // A policy on the app's table must not make the worker take rows for deleted.
    await context.rag.setRowSecurity(false);
    await add(1, 1);
    await run(`grant select on $t to ${await roleOf(reader)}`);
    await run('alter table $t enable row level security');
    await failure(limited.catchUp(), 'PERMISSION_DENIED', /row-level security/);
    await expectInStep();
  },
);

test.skipIf(noServer)('follow waits for an open write without holding up later ones, and misses neither', async () => {
  const { docs, definition, table, add, expectInStep } = await articles(context);
  let following: Promise<unknown>;
  await context.transaction(async (tx) => {
    await tx.query(`insert into ${table} (id, body) values (1, 'early')`);
    following = docs.follow(definition);
    await expect
      .poll(() => context.query('select from pg_locks where relation = $1::regclass and not granted', [table]), {
        interval: 5,
      })
      .toHaveLength(1);
    await add(2, 2);
  });
  await following!;
  await expectInStep();
});

test.each([
  [
    'a partition',
    'create table $t_all (like $t) partition by range (id)',
    'alter table $t_all attach partition $t default',
  ],
  ['a child', 'create table $t_all (like $t)', 'alter table $t inherit $t_all'],
])('a table that becomes %s is reported, since writes to its parent pass its triggers by', async (_, ...steps) => {
  const { docs, definition, run, add, findings, expectInStep } = await articles(context);
  await add(1, 3);
  await docs.follow(definition);
  for (const step of steps) await run(step);
  await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /partition/);
  expect(await findings()).toMatchObject([{ code: 'FOLLOWER_BROKEN' }]);
  await docs.follow(definition);
  await run('delete from $t_all where id = 2');
  expect(await visibleIds(docs.namespace('a'))).toEqual([1, 3]);
  await expectInStep();
});

test('a table that gains a child is reported', async () => {
  const { docs, definition, run } = await articles(context);
  await docs.follow(definition);
  await run('create table $t_child () inherits ($t)');
  await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /inherit/);
  await failure(docs.follow(definition), 'INVALID_ARGUMENT', /inherit/);
});

test('an unlogged table is refused, since a crash empties it and fires no trigger', async () => {
  const { docs, definition, run } = await articles(context);
  await run('alter table $t set unlogged');
  await failure(docs.follow(definition), 'INVALID_ARGUMENT', /unlogged/);
});

test('a virtual column is refused, since a trigger cannot see it', async ({ skip }) => {
  const { docs, definition, run } = await articles(context);
  const [{ version }] = await run("select current_setting('server_version_num')::int as version");
  skip(version < 180000, 'Virtual columns came in Postgres 18.');
  await run('alter table $t add loud text generated always as (upper(body)) virtual');
  await failure(docs.follow({ ...definition, text: 'loud' }), 'INVALID_ARGUMENT', /loud is a virtual/);
});

test.skipIf(noServer)('namespaces that a collation calls equal stay apart', async () => {
  const { docs, definition, run, expectInStep } = await articles(context);
  await run("create collation $t_any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)");
  await run('alter table $t alter org type text collate $t_any_case');
  await run("insert into $t (id, org) values (1, 'a'), (2, 'A')");
  await docs.follow(definition);
  await expectInStep();
  await run("insert into $t (id, org) values (3, 'a'), (4, 'A')");
  await expectInStep();
  await run("update $t set org = 'A' where id = 1");
  await run('delete from $t where id > 2');
  await expectInStep();
});

test.each([
  ['a collation of its own', 'alter table $t alter id type text collate "POSIX"'],
  ['a domain', "create domain $t_key as text check (value ~ '^[0-9]+$')", 'alter table $t alter id type $t_key'],
])('a key with %s, beside a document that is no row', async (_, ...steps) => {
  const { docs, definition, run, add, expectInStep } = await articles(context);
  await add(1, 2);
  for (const step of steps) await run(step);
  await docs.upsert({ id: 'notes.md', text: 'the only copy' });
  await failure(docs.follow(definition), 'INVALID_ARGUMENT', /notes.md/);
  expect(await docs.follow({ ...definition, replace: true })).toMatchObject({ added: 2, deleted: 1 });
  await run("delete from $t where id = '1'");
  await expectInStep();
});

test.each(['source', 'new', 'old_id', 'a"%s\'$1\\'])('a table and a key named %s', async (name) => {
  const quoted = `"${name.replaceAll('"', '""')}"`;
  const docs = context.collection();
  await context.query(`create table ${quoted} (${quoted} int primary key, body text default 'common')`);
  await context.query(`insert into ${quoted} values (1), (2)`);
  await docs.follow({ table: name, id: name, text: 'body', metadata: [name], where: `${quoted} < 9` });
  await context.query(`insert into ${quoted} values (3), (4)`);
  await context.query(`update ${quoted} set ${quoted} = 9 where ${quoted} = 1`);
  await context.query(`delete from ${quoted} where ${quoted} = 3`);
  expect(await visibleIds(docs)).toEqual([2]);
  await docs.catchUp();
  expect(await visibleIds(docs)).toEqual([2, 4]);
});

test("the triggers leave the app's lastval() alone", async () => {
  const { docs, definition, table, run, add } = await articles(context);
  await add(1, 1);
  await docs.follow(definition);
  await run('create sequence $t_numbers start 500');
  await context.transaction(async (tx) => {
    await tx.query(`select nextval('${table}_numbers')`);
    await tx.query(`delete from ${table}`);
    await tx.query(`insert into ${table} (id) values (lastval())`);
  });
  expect(await run('select id from $t')).toEqual([{ id: 500 }]);
});

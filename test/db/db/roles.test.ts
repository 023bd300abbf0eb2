// The table of roles in docs/migrations.md, and the functions that run as pg-rag's owner.
import { describe, expect, test } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { outcome, ownedDatabase } from '../../support/ownership.js';
import { failure, noServer } from '../../support/rag.js';

const embedder = hashEmbedder({ dimensions: 16 });
const definition = { table: 'notes', id: 'id', text: 'body', namespace: 'org' };
const grants = {
  stranger: 'grant usage on schema rag to $r',
  reader: 'grant usage on schema rag to $r; grant select on all tables in schema rag to $r',
  writer: 'grant usage on schema rag to $r; grant select, insert, update, delete on all tables in schema rag to $r',
};

/** Three roles: `app` owns the followed table and has no right in `rag`, and `owner` owns pg-rag's tables. */
async function followed(tail = '') {
  const database = await ownedDatabase();
  const { owner, role } = database;
  const app = await role('grant create on schema public to $r');
  await app.query(`create table notes (id int primary key, org text, body text, views int) ${tail}`);
  if (tail) await app.query('create table notes_low partition of notes for values from (0) to (100)');
  await app.query(`insert into notes values (1, 'acme', 'secret anvils'), (2, 'acme', 'secret rockets');
    grant select, trigger on all tables in schema public to ${owner.name}`);
  await owner.rag.setRowSecurity(true);
  const docs = owner.rag.collection('notes', { embedder });
  await docs.follow(definition);
  const stored = async () => (await docs.namespace('acme').list()).documents.map(({ id }) => id);
  return { ...database, app, docs, stored };
}

describe.skipIf(noServer)('a role that may only name the schema', () => {
  const attach = (event: string) =>
    `create trigger pg_rag_1_update after ${event} on mine for each ${event === 'truncate' ? 'statement' : 'row'} execute function rag.follower_1()`;
  const ownTable = `
    create type pg_temp.key as enum ('1');
    create function pg_temp.as_text(pg_temp.key) returns text language plpgsql as $$ begin raise exception 'ran as %', current_user; end $$;
    create cast (pg_temp.key as text) with function pg_temp.as_text;
    create temporary table mine (id pg_temp.key, org text, body text); insert into mine values ('1', 'acme', 'x')`;

  test('cannot put the trigger function on a table of its own', async () => {
    const stranger = await (await followed()).role(grants.stranger);
    expect(await outcome(stranger.query(`${ownTable}; ${attach('insert')}`))).toBe('42501');
  });

  test.each(['', 'partition by range (id)'])(
    'gains nothing from that where PUBLIC may execute it (%s)',
    async (tail) => {
      const { role, query, docs, stored } = await followed(tail);
      await query('grant execute on all functions in schema rag to public');
      const { pool } = await role(grants.stranger);
      const session = await pool.connect();
      try {
        await session.query(ownTable);
        for (const [event, write, wanted] of [
          ['insert', "insert into mine values ('1', 'acme', 'y')", '42501'],
          ['update', "update mine set body = 'y'", '42501'],
          ['delete', 'delete from mine', '42501'],
          ['truncate', 'truncate mine', 'done'],
        ]) {
          await session.query(`drop trigger if exists pg_rag_1_update on mine; ${attach(event)}`);
          expect(await outcome(session.query(write)), event).toBe(wanted);
          expect(await stored(), event).toEqual(['1', '2']);
        }
        expect(await docs.catchUp()).toMatchObject({ deleted: 0, unchanged: 0, remaining: 0 });
      } finally {
        session.release();
      }
    },
  );
});

describe.skipIf(noServer)('each role is refused what the docs do not allow it', () => {
  // A call of every function that is not a trigger's, and the least role that may make it.
  const calls: Record<string, [string, 'stranger' | 'reader' | 'owner']> = {
    adopt_functions: ['', 'owner'],
    adopt_table: ["'rag.leases'", 'owner'],
    chunk_count: ['1', 'reader'],
    create_triggers: ["9, 'notes', '{id}', 'true', '{id}', '{id}'", 'owner'],
    displaced_name: ['1', 'reader'],
    drop_triggers: ['1', 'owner'],
    fallback_sql: ["1, 'notes', 0, '{id}', '{1}', 'x', true", 'owner'],
    find_table: ["'notes'", 'stranger'],
    follow: ["'notes', '{}', true", 'owner'],
    followed_table: ['1', 'stranger'],
    follower_triggers: ["1, 'notes'", 'stranger'],
    has_columns: ["'notes', '{id}'", 'stranger'],
    install_follower: ["'notes', '{}', true", 'owner'],
    is_following: ["1, '{}'", 'reader'],
    keyword_matches: ["1, 'secret'", 'reader'],
    matching_chunks: ["1, 'secret'", 'reader'],
    predicate_of: ["'notes_pkey'", 'owner'],
    queueing_sql: ["1, 'id', null, 'x', true", 'owner'],
    require_reader: ["'notes'", 'owner'],
    storage_type: ['25', 'owner'],
  };
  const ranks = ['stranger', 'reader', 'writer', 'owner'];

  test('in SQL, on every function and table', async () => {
    const { role, query, stored } = await followed();
    const names = async (text: string) => (await query(text)).map(({ name }) => name);
    const functions = "select proname as name from pg_proc where pronamespace = 'rag'::regnamespace";
    expect(await names(`${functions} and prorettype <> 'trigger'::regtype order by proname::text collate "C"`)).toEqual(
      Object.keys(calls),
    );
    expect(await names(`${functions} and prosecdef order by 1`)).toEqual([
      'chunk_count',
      'follower_1',
      'matching_chunks',
    ]);
    const tables = await query(`
      select relname as name, (select attname from pg_attribute where attrelid = pg_class.oid and attnum = 2 or attrelid = pg_class.oid and relnatts = 1 and attnum = 1) as column,
        exists (select from pg_attribute where attrelid = pg_class.oid and attname = 'namespace') as "hasTenants"
      from pg_class where relnamespace = 'rag'::regnamespace and relkind = 'r'`);

    for (const [kind, text] of Object.entries(grants)) {
      const own = await role(text);
      const expectAs = async (least: string, statement: string) =>
        expect(await outcome(own.query(statement)), `${kind}: ${statement}`).toBe(
          ranks.indexOf(kind) >= ranks.indexOf(least) ? 'done' : '42501',
        );
      for (const [name, [values, least]] of Object.entries(calls))
        await expectAs(least, `select rag.${name}(${values})`);
      for (const { name, column, hasTenants } of tables) {
        await expectAs('reader', `select * from rag.${name}`);
        await expectAs(
          'writer',
          `insert into rag.${name} overriding system value select * from rag.${name} where false`,
        );
        await expectAs('writer', `update rag.${name} set "${column}" = "${column}" where false`);
        await expectAs('writer', `delete from rag.${name} where false`);
        await expectAs('owner', `truncate rag.${name} cascade`);
        await expectAs('owner', `alter table rag.${name} disable row level security`);
        await expectAs(
          'owner',
          `create trigger own before update on rag.${name} for each row execute function suppress_redundant_updates_trigger()`,
        );
        if (hasTenants && kind !== 'stranger') expect(await own.query(`select from rag.${name}`), name).toEqual([]);
      }
    }
    expect(await stored()).toEqual(['1', '2']);
  });

  test('through the library', async () => {
    const { role, owner } = await followed();
    await owner.rag.collection('free', { embedder }).namespace('acme').upsert({ id: 'a', text: 'anvils' });
    for (const [kind, text] of Object.entries(grants)) {
      const { rag } = await role(text);
      const [free, notes] = ['free', 'notes'].map((name) => rag.collection(name, { embedder }));
      const attempts = {
        reader: [
          () => free.namespace('acme').search('anvils'),
          () => notes.namespace('acme').list(),
          () => rag.collections(),
        ],
        writer: [
          () => free.namespace('acme').upsert({ id: 'b', text: kind }),
          () => free.namespace('acme').delete({ ids: ['b'] }),
        ],
        owner: [
          () => notes.follow({ ...definition, title: 'org' }),
          () => notes.unfollow(),
          () => notes.catchUp(),
          () => free.index.ensure({ type: 'hnsw' }),
          () => rag.setRowSecurity(false),
          () => rag.dropCollection('free'),
          () => rag.swapCollections('free', 'notes'),
        ],
      };
      for (const [least, all] of Object.entries(attempts)) {
        for (const attempt of all)
          expect(await outcome(attempt()), `${kind}: ${attempt}`).toBe(
            ranks.indexOf(kind) >= ranks.indexOf(least) ? 'done' : 'PERMISSION_DENIED',
          );
      }
    }
  });
});

describe.skipIf(noServer).each(['', 'partition by range (id)'])("the app's own writes (%s)", (tail) => {
  const writes = `insert into notes values (3, 'acme', 'new'); update notes set views = 1;
    update notes set body = 'edited' where id = 2; delete from notes where id = 1`;

  test('work, and are followed, when PUBLIC may execute nothing', async () => {
    const { app, query, docs, stored } = await followed(tail);
    await query('revoke execute on all functions in schema rag from public');
    if (tail) await app.query('create table notes_high partition of notes default');
    await app.query(writes);
    expect(await stored()).toEqual(['2']);
    expect(await docs.catchUp()).toMatchObject({ added: 1, updated: 1, deleted: 1 });
  });

  test("work when pg-rag's tables get a new owner, and the next pass finds them", async () => {
    const { app, role, query, rag } = await followed(tail);
    const heir = await role('alter schema rag owner to $r; grant select on all tables in schema public to $r');
    for (const { tablename } of await query("select tablename from pg_tables where schemaname = 'rag'"))
      await query(`alter table rag.${tablename} owner to ${heir.name}`);
    await app.query(writes);
    const docs = heir.rag.collection('notes', { embedder });
    await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /new owner.*rag.adopt_functions/);
    expect((await rag.doctor()).findings).toContainEqual(expect.objectContaining({ code: 'OWNER_CHANGED' }));
    // A worker that may hand the functions over does so itself.
    expect(await rag.collection('notes', { embedder }).catchUp()).toMatchObject({ added: 1, updated: 1, deleted: 1 });
    await app.query('delete from notes where id = 2');
    expect(await docs.namespace('acme').count()).toBe(1);
    expect(await docs.catchUp()).toMatchObject({ deleted: 1 });
  });

  test('work in a transaction whose snapshot is older than the triggers', async () => {
    const { app, docs, stored } = await followed(tail);
    await docs.unfollow();
    const session = await app.pool.connect();
    await session.query('begin isolation level repeatable read; select');
    await docs.follow(definition);
    await session.query(`${writes}; commit`).finally(() => session.release());
    await docs.catchUp();
    expect(await stored()).toEqual(['2', '3']);
  });
});

test.skipIf(noServer)('a detached partition can be truncated, and hides nothing', async () => {
  const { app, pool, docs, stored } = await followed('partition by range (id)');
  await app.query(`alter table notes detach partition notes_low; create table notes_rest partition of notes default;
    insert into notes select * from notes_low`);
  await createRag({ db: pool }).collection('notes', { embedder }).catchUp();
  await app.query('truncate notes_low');
  expect([await stored(), (await docs.catchUp()).deleted]).toEqual([['1', '2'], 0]);
});

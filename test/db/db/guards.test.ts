// What must keep working beside the guards of migration 0007, on databases from before it and after.
import { describe, expect, test } from 'vitest';
import { createRag, migrationSql } from '../../../src/index.js';
import { outcome, ownedDatabase } from '../../support/ownership.js';
import { failure, noServer } from '../../support/rag.js';

const definition = { table: 'notes', id: 'id', text: 'body' };
const notes = `create table notes (id int primary key, body text, by text, views int, due date);
  insert into notes values (1, 'anvils')`;
const reader = 'grant usage on schema rag to $r; grant select on all tables in schema rag to $r';

describe.skipIf(noServer)('on the schema of 0.2.0', () => {
  async function before() {
    const database = await ownedDatabase();
    const { owner, query } = database;
    const blocks = migrationSql().split('\n\nDO $migration$');
    await query(`drop schema rag cascade; create schema rag authorization ${owner.name};
      create schema other authorization ${owner.name}; grant create on schema public to ${owner.name}`);
    await owner.query(`${blocks.slice(0, 8).join('\n\nDO $migration$')}\nCOMMIT;`);
    const follow = async (name: string, table: string, path = 'public') =>
      owner.query(
        `set local search_path = ${path}; ${await owner.rag.collection(name).followSql({ ...definition, table })}`,
      );
    return { ...database, follow };
  }

  test('the migration keeps grants, and tables that it finds under another path or not at all', async () => {
    const { owner, role, query, follow } = await before();
    await owner.query(`${notes}; create table other.notes (like notes); create table gone (like notes)`);
    await follow('elsewhere', 'notes', 'other');
    await follow('gone', 'gone');
    await owner.query('drop table gone');
    // As setRowSecurity() of that version leaves it, when a superuser calls it.
    await query(
      "create function rag.keyword_matches(int, tsquery) returns setof tid language sql as 'select null::tid'",
    );
    const backup = await role(reader);
    await owner.rag.migrate();

    for (const { tablename } of await query("select tablename from pg_tables where schemaname = 'rag'"))
      expect(await outcome(backup.query(`select from rag.${tablename}`)), tablename).toBe('done');
    await owner.query("insert into other.notes values (2, 'rockets'); create table gone (like notes)");
    expect(await owner.rag.collection('elsewhere').catchUp()).toMatchObject({ added: 1 });
    expect(await owner.rag.collection('gone').follow({ ...definition, table: 'gone' })).toMatchObject({ remaining: 0 });
    expect(await backup.rag.stats('elsewhere')).toMatchObject({ documents: 1 });
  });

  test('the migration disarms the function of a follower that is gone, and the doctor drops its triggers', async () => {
    const { owner, role, query, follow } = await before();
    await owner.query(notes);
    await follow('notes', 'notes');
    await owner.query('delete from rag.collections; update notes set id = 2');
    await owner.rag.migrate();
    const stranger = await role('grant usage on schema rag to $r');
    await stranger.query(`create temporary table mine (id int);
      create trigger own after truncate on mine execute function rag.follower_1(); truncate mine; drop table mine`);
    expect(await query('select from rag.truncations')).toEqual([]);
    const { findings } = await owner.rag.doctor({ repair: true });
    expect(findings).toContainEqual(expect.objectContaining({ code: 'FOLLOWER_ORPHANED' }));
    expect(await query('select from rag.changes')).toEqual([]);
  });

  test('the migration names the right that it lacks on a followed table', async () => {
    const { owner, query, follow } = await before();
    await query(`create table notes (id int not null, body text) partition by range (id);
      grant select, trigger on notes to ${owner.name}`);
    await follow('notes', 'notes');
    await query('create table later partition of notes default');
    await failure(owner.rag.migrate(), 'PERMISSION_DENIED', /triggers on later.*needs TRIGGER/);
    await query(`grant trigger on later to ${owner.name}; alter table notes enable always trigger pg_rag_1_update`);
    await failure(owner.rag.migrate(), 'PERMISSION_DENIED', /ENABLE ALWAYS/);
  });
});

describe.skipIf(noServer)('on the present schema', () => {
  test('a view may take the name of a followed table, and follow() accepts a table that has moved', async () => {
    const { rag, query, pool } = await ownedDatabase();
    const docs = rag.collection('notes');
    await query(`${notes}; create schema other`);
    await docs.follow(definition);
    await query(
      "alter table notes set schema other; create view notes as table other.notes; insert into notes values (2, 'x')",
    );
    expect(await docs.catchUp()).toMatchObject({ added: 1 });

    await query('drop view notes; create table notes (like other.notes)');
    await failure(docs.catchUp(), 'FOLLOWER_BROKEN', /taken the name/);
    const session = await pool.connect();
    await session.query('set search_path = other, public');
    const following = createRag({ db: session }).collection('notes').follow(definition);
    expect(await following.finally(() => session.release(true))).toMatchObject({ deleted: 0, remaining: 0 });
  });

  test('a column may be named as a keyword of PL/pgSQL, and an escaped quote hides no time', async () => {
    const { rag, query } = await ownedDatabase();
    const docs = rag.collection('notes');
    await query(notes);
    await docs.follow({ ...definition, metadata: ['by'] });
    await query('update notes set views = 1');
    expect(await query('select from rag.changes')).toEqual([]);
    const where = String.raw`body <> E'it\'s' and due <= 'today'`;
    await failure(docs.follow({ ...definition, where }), 'INVALID_ARGUMENT', /depend on the time/);
  });

  test('row security works after 0.2.0 has turned it off', async () => {
    const { owner, role } = await ownedDatabase();
    await owner.rag.collection('docs').upsert({ id: 'a', text: 'anvils' });
    await owner.query('drop function rag.keyword_matches');
    await owner.rag.setRowSecurity(true);
    expect(await (await role(reader)).rag.collection('docs').search('anvils')).toHaveLength(1);
  });

  test("many deletes in the app's transaction wait for its commit only once", async () => {
    const { rag, pool, query } = await ownedDatabase();
    const docs = rag.collection('docs');
    const all = Array.from({ length: 30 }, (_, at) => ({ id: `${at}`, text: `word${at}` }));
    await docs.upsert(all);
    const session = await pool.connect();
    let borrowed = 0;
    pool.on('acquire', () => borrowed++);
    await session.query('begin');
    for (const { id } of all) await docs.withTransaction(session).delete({ ids: [id] });
    await session.query('commit').finally(() => session.release());
    expect(borrowed).toBeLessThan(12);
    await expect.poll(() => query('select from rag.terms'), { timeout: 10_000 }).toEqual([]);
  });
});

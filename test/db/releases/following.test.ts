// The second release's followers go on working, and so does the SQL that it printed for them.
import { randomBytes } from 'node:crypto';
import type { PGlite } from '@electric-sql/pglite';
import { describe, expect, test } from 'vitest';
import { emptyDatabase, ids, noServer, type TestDatabase } from '../../support/rag.js';
import { embedder, expectHealthy, open, secondRelease, useUpgradedDatabase } from '../../support/release.js';

const { followers } = secondRelease.recorded;
const [articles, tickets] = followers;

// What each follower should hold. The fixture's failed rows have titles of 5,000 bytes.
const rowsOf = {
  articles: `select coalesce(org_id, '(default)') as namespace, id::text, title, concat_ws(E'\\n\\n', summary, body) as text,
      jsonb_build_object('team', team, 'updated_at', '2026-01-02T03:04:05.000Z') as metadata
    from articles where published and team <> 'legal' and length(title) < 5000`,
  tickets: `select '(default)' as namespace, id::text, subject as title, body as text, jsonb_build_object('year', year) as metadata
    from tickets where length(subject) < 5000`,
};

async function expectInStep({ query }: TestDatabase, collection: string) {
  const sorted = (select: string) => query(`select * from (${select}) listed order by id collate "C"`);
  const documents = `select namespace, id, title, text, metadata from rag.documents
    where collection_id = (select id from rag.collections where name = '${collection}')`;
  expect(await sorted(documents)).toEqual(await sorted(rowsOf[collection]));
}

async function expectHidden({ rag }: TestDatabase, follower, rows) {
  for (const { namespace, id, text } of rows) {
    const docs = open(rag, { ...follower, namespace });
    expect(await docs.get(id), text).toBeUndefined();
    for (const mode of ['keyword', 'vector'] as const)
      expect(ids(await docs.search(text, { mode })), text).not.toContain(id);
  }
}

const runScript = ({ db, pool }: TestDatabase, script: string) =>
  noServer ? (db as PGlite).exec(script) : pool.query(script);

const worker = ({ rag }: TestDatabase, follower) => open(rag, { ...follower, namespace: null });

/** Writes to both tables as a role that has no right on the schema `rag`, and expects each write to be followed. */
async function expectWritesFollowed(database: TestDatabase) {
  const role = `writer_${randomBytes(4).toString('hex')}`;
  // A script is one transaction, so the role never outlasts it.
  await runScript(
    database,
    `create role ${role}; grant all on all tables in schema public to ${role}; set local role ${role};
    insert into articles (id, org_id, title, body, team) values (20, 'acme', 'Glue', 'Glue sets in an hour.', 'lab');
    update articles set body = 'Offices close at midwinter.' where id = 10;
    update articles set team = 'legal' where id = 9;
    delete from articles where id = 8;
    insert into tickets_2024 values (20, 2024, 'Pager', 'The pager is silent.');
    update tickets set body = 'The projector is mended.' where id = 6;
    delete from tickets_2026 where id = 7;
    reset role; drop owned by ${role}; drop role ${role}`,
  );
  await expectHidden(database, articles, [
    { namespace: 'globex', id: '8', text: 'Hammocks are sold downtown.' },
    { namespace: 'globex', id: '9', text: 'Reactors are inspected weekly.' },
  ]);
  await expectHidden(database, tickets, [{ namespace: null, id: '7', text: 'The window rattles in storms.' }]);

  // With nothing unchanged, the changes came from the triggers and not from a comparison of every row.
  const applied = { added: 1, updated: 1, unchanged: 0, embedded: 2, failed: [], remaining: 0 };
  expect(await worker(database, articles).catchUp()).toMatchObject({ ...applied, deleted: 2 });
  expect(await worker(database, tickets).catchUp()).toMatchObject({ ...applied, deleted: 1 });
  for (const { collection } of followers) await expectInStep(database, collection);
}

// Each of these tests goes on from where the one before left the database.
describe('after migrate() alone', () => {
  const database = useUpgradedDatabase(secondRelease);

  test.each(followers)('the rows removed from $collection stay hidden', (follower) =>
    expectHidden(database, follower, follower.hidden),
  );

  test.each(['as migrated', 'with the grant to PUBLIC back'])(
    "a stranger's table cannot use the trigger function, %s",
    async (state) => {
      const [{ id }] = await database.query("select id from rag.collections where name = 'articles'");
      const role = `stranger_${randomBytes(4).toString('hex')}`;
      // A script that fails is rolled back whole, and its role with it.
      const attempt = runScript(
        database,
        `create role ${role}; grant usage on schema rag to ${role};
        ${state === 'as migrated' ? '' : 'grant execute on all functions in schema rag to public;'}
        create temporary table mine (like articles); insert into mine select * from articles;
        alter table mine owner to ${role}; set local role ${role};
        create trigger mine after delete on mine referencing old table as changed_rows
          for each statement execute function rag.follower_${id}();
        delete from mine; do $$ begin raise 'The documents were hidden.'; end $$`,
      );
      await expect(attempt).rejects.toMatchObject({ code: '42501' });
    },
  );

  test('the tables can be published, which the tests below then run under', async () => {
    await database.query('create publication everything for all tables');
    const tables = await database.query("select tablename from pg_publication_tables where schemaname = 'rag'");
    expect(tables).toContainEqual({ tablename: 'changes' });
    for (const { tablename } of tables) await database.query(`delete from rag.${tablename} where false`);
  });

  test.each(followers)('the queued changes of $collection apply, and only new text is embedded', async (follower) => {
    const { collection, dimensions } = follower;
    const texts: string[] = [];
    const inner = embedder(dimensions);
    const embed: typeof inner.embed = (batch, context) => {
      texts.push(...batch);
      return inner.embed(batch, context);
    };
    expect(await database.rag.collection(collection, { embedder: { ...inner, embed } }).catchUp()).toMatchObject(
      follower.caughtUp,
    );
    expect(texts.sort()).toEqual(follower.embeddedTexts);
    await expectInStep(database, collection);
    expect((await database.rag.stats(collection)).following).toMatchObject({
      queued: 0,
      failed: 1,
      isBackfilling: false,
    });
  });

  test('that pass has removed the words that the release left of a deleted tenant', async () => {
    expect(secondRelease.text('database.sql.br')).toContain("'initech'");
    expect(await database.query("select term from rag.terms where namespace = 'initech'")).toEqual([]);
  });

  test('new writes to the tables are followed', () => expectWritesFollowed(database));

  test('a failed row is stored once it is corrected', async () => {
    await runScript(
      database,
      `update articles set title = 'Short' where id = 11; update tickets set subject = 'Short' where id = 8`,
    );
    for (const follower of followers) {
      expect(await worker(database, follower).catchUp()).toMatchObject({ added: 1, failed: [] });
      expect((await database.rag.stats(follower.collection)).following).toMatchObject({ failed: 0 });
    }
  });

  test('a collection that had stopped following does not start again', async () => {
    await database.query('delete from notes');
    expect(await database.rag.collection('notes').count()).toBe(2);
    expect(await database.query('select from rag.changes')).toEqual([]);
  });

  test('follow() with the same options, as at the start of an app, changes no document', async () => {
    for (const follower of followers)
      expect(await worker(database, follower).follow(follower.options)).toMatchObject({
        added: 0,
        updated: 0,
        deleted: 0,
        embedded: 0,
      });
    const findings = await expectHealthy(database);
    expect(findings.filter(({ collection }) => Object.hasOwn(rowsOf, collection!))).toMatchObject([
      { code: 'ANALYSIS_OUTDATED' },
      { code: 'ANALYSIS_OUTDATED' },
    ]);
  });

  test('moving them to postings embeds nothing, and they go on following', async () => {
    for (const follower of followers) {
      expect(await worker(database, follower).reconfigure({})).toMatchObject({ embedded: 0 });
      await expectInStep(database, follower.collection);
    }
    await database.query(`update tickets set body = 'The lift is stuck.' where id = 6`);
    await worker(database, tickets).catchUp();
    expect(ids(await worker(database, tickets).search('lifts', { mode: 'keyword' }))).toEqual(['6']);
    const findings = await expectHealthy(database);
    expect(findings.filter(({ collection }) => Object.hasOwn(rowsOf, collection!))).toEqual([]);
  });
});

test('what followSql() printed installs working followers on a new database, and can be run again', async () => {
  const database = await emptyDatabase();
  await database.rag.migrate();
  await runScript(database, secondRelease.text('tables.sql'));
  await runScript(database, secondRelease.text('follow.sql'));

  expect(await worker(database, articles).catchUp()).toMatchObject({ added: 9, embedded: 9, failed: [] });
  expect(await worker(database, tickets).catchUp()).toMatchObject({ added: 7, embedded: 7, failed: [] });
  const notes = database.rag.collection('notes');
  expect(await notes.catchUp()).toMatchObject({ added: 2, embedded: 0, failed: [] });
  expect(ids(await notes.search('fern'))).toEqual(['1']);

  await runScript(database, secondRelease.text('follow.sql'));
  await expectWritesFollowed(database);
  await expectHealthy(database);
});

import { and, eq, sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { bigint, boolean, jsonb, numeric, pgSchema, text, timestamp, uuid } from 'drizzle-orm/pg-core';
import { afterEach, describe, expect, test } from 'vitest';
import { createRag, hashEmbedder } from '../../../../src/index.js';
import { articles, gatedEmbedder, visibleIds } from '../../../support/follow.js';
import {
  driftedTerms,
  dropCollections,
  failure,
  ids,
  noServer,
  recordingEmbedder,
  useDatabase,
} from '../../../support/rag.js';

const context = useDatabase();
// The doctor examines every collection that is left.
afterEach(() => dropCollections(context));

describe('changes', () => {
  test('follow loads the table, and a second call does nothing', async () => {
    const { docs, definition, add, embedder, run, expectInStep } = await articles(context);
    await add(1, 300);
    await run('update $t set published = false where id > 290');
    expect(await docs.follow(definition)).toMatchObject({ added: 290, embedded: 290, failed: [], remaining: 0 });
    const triggers = () => run("select oid from pg_trigger where tgrelid = '$t'::regclass order by 1");
    const before = await triggers();
    expect(await docs.follow(definition)).toMatchObject({ added: 0, unchanged: 0, embedded: 0 });
    expect([await triggers(), embedder.texts.length]).toEqual([before, 290]);
    await expectInStep();
  });

  test('only what is followed is queued, only new text is embedded, and many edits count once', async () => {
    const { docs, definition, add, run, following, expectInStep } = await articles(context);
    await add(1, 5);
    await docs.follow(definition);
    await run('update $t set views = views + 1, body = body');
    expect(await following()).toMatchObject({ queued: 0, lagMs: 0, isBackfilling: false });
    await run("update $t set team = 'red' where id = 1");
    expect((await following()).lagMs).toBeGreaterThan(0);
    expect(await docs.catchUp()).toMatchObject({ updated: 1, embedded: 0 });
    for (let edit = 0; edit < 20; edit++) await run(`update $t set body = 'edit ${edit}' where id = 2`);
    expect(await docs.catchUp()).toMatchObject({ updated: 1, unchanged: 0, embedded: 1 });
    expect(await docs.follow({ ...definition, metadata: ['team', 'views'] })).toMatchObject({
      updated: 5,
      embedded: 0,
    });
    await expectInStep();
  });

  test("a column that the app's own trigger changes is followed", async () => {
    const { docs, definition, add, run, expectInStep } = await articles(context);
    await add(1, 2);
    await docs.follow(definition);
    await run(
      "create function $t_count() returns trigger language plpgsql as 'begin new.team = new.views; return new; end'",
    );
    await run('create trigger count before update on $t for each row execute function $t_count()');
    await run('update $t set views = 7');
    await expectInStep();
  });

  describe.each([
    ['a table', ''],
    ['a partitioned table', 'partition by range (id)'],
  ])('on %s', (_, tail) => {
    async function followed() {
      const made = await articles(context, { tail });
      if (tail) await made.run('create table $t_low partition of $t for values from (0) to (100)');
      await made.add(1, 4);
      await made.docs.follow(made.definition);
      if (tail) await made.run('create table $t_high partition of $t default');
      await made.docs.catchUp();
      return made;
    }

    test.each([
      ['delete from $t where id = 2', [1, 3, 4]],
      ['update $t set published = false where id = 2', [1, 3, 4]],
      ['update $t set published = null where id = 2', [1, 3, 4]],
      ["update $t set org = 'b' where id = 2", [1, 3, 4]],
      ['update $t set org = null where id = 2', [1, 3, 4]],
      ['update $t set id = 200 where id = 2', [1, 3, 4]],
      [
        "insert into $t (id, body) values (2, 'common'), (9, 'common') on conflict (id) do update set org = 'b'",
        [1, 3, 4],
      ],
      ['truncate $t', []],
    ])('after "%s", no read returns the old document, with no worker', async (statement, left) => {
      const { docs, run, expectInStep } = await followed();
      const tenant = docs.namespace('a');
      await run(statement);
      expect(await visibleIds(tenant)).toEqual(left);
      expect(await tenant.get('2')).toBeUndefined();
      await failure(tenant.similar('2'), 'NOT_FOUND');
      expect((await tenant.duplicates({ minSimilarity: -1 })).flatMap((pair) => pair.documentIds)).not.toContain('2');
      expect(ids(await context.rag.search([tenant, docs.namespace('b')], 'word2'))).not.toContain('2');
      let exported = '';
      for await (const line of context.rag.exportCollection(docs.name)) exported += line;
      expect(exported).not.toContain('word2');
      await expectInStep();
    });

    test('cascades, a row that comes back, and a rollback', async () => {
      const { docs, run, table, add, following, expectInStep } = await followed();
      await run("create table $t_orgs as select 'a' as name");
      await run('alter table $t_orgs add primary key (name)');
      await run('alter table $t add foreign key (org) references $t_orgs on delete cascade on update cascade');
      await expect(
        context.transaction(async (tx) => {
          await tx.query(`delete from ${table}`);
          throw new Error('undo');
        }),
      ).rejects.toThrow('undo');
      expect((await following()).queued).toBe(0);
      await run("update $t_orgs set name = 'b'");
      expect(await visibleIds(docs.namespace('a'))).toEqual([]);
      await expectInStep();
      await run('delete from $t_orgs');
      expect(await visibleIds(docs.namespace('b'))).toEqual([]);
      await run("insert into $t_orgs values ('a')");
      await add(1, 2);
      await expectInStep();
      await run('truncate $t_orgs cascade');
      await run("insert into $t_orgs values ('a')");
      await add(2, 3);
      expect(await docs.catchUp()).toMatchObject({ added: 1, unchanged: 1, deleted: 1, embedded: 1 });
      expect(await visibleIds(docs.namespace('a'))).toEqual([2, 3]);
    });

    test.skipIf(noServer)('COPY, and a transaction that commits after a later one was applied', async () => {
      const { docs, run, table, add, expectInStep } = await followed();
      await context.transaction(async (tx) => {
        await tx.query(`copy ${table} (id, body) from program 'printf "50\\\\tcommon\\\\n150\\\\tcommon\\\\n"'`);
        await add(5, 5);
        expect(await docs.catchUp()).toMatchObject({ added: 1 });
      });
      expect(await run('select from $t')).toHaveLength(7);
      await expectInStep();
    });
  });

  test('writes straight to a partition, and truncating, attaching and detaching one', async () => {
    const { docs, definition, run, add, findings, expectInStep } = await articles(context, {
      tail: 'partition by range (id)',
    });
    await run('create table $t_low partition of $t for values from (0) to (10)');
    await add(1, 2);
    await docs.follow(definition);
    await run(
      'create table $t_high (views int, published boolean, team text, body text, title text, org text, id int not null)',
    );
    await run("insert into $t_high (id, org, body, published) values (11, 'a', 'common', true)");
    await run('alter table $t attach partition $t_high for values from (10) to (20)');
    await expectInStep();
    expect(await findings()).toMatchObject([{ code: 'FOLLOWER_DISABLED', severity: 'warning' }]);
    await run("insert into $t_high (id, org, body, published) values (12, 'a', 'common', true)");
    await run("update $t_high set team = 'red'");
    await expectInStep();
    await run('truncate $t_low');
    expect(await visibleIds(docs.namespace('a'))).toEqual([11, 12]);
    await run('alter table $t detach partition $t_high');
    await expectInStep();
  });

  test('a process that searched before follow() began, with a result cache, returns no deleted row', async () => {
    const { docs, definition, add, run } = await articles(context);
    await add(1, 2);
    await docs.namespace('a').upsert({ id: '1', text: 'common' });
    const other = createRag({ db: context.db, resultCache: { ttlMs: 60_000 } })
      .collection(docs.name)
      .namespace('a');
    await other.get('1');
    await docs.follow(definition);
    await run('delete from $t where id = 1');
    expect(ids(await other.search('common'))).toEqual(['2']);
    await run('delete from $t');
    await docs.catchUp();
    expect(await other.search('common')).toEqual([]);
  });
});

describe('workers', () => {
  test.each(['delete from $t', 'truncate $t', "update $t set org = 'b'", "update $t set body = 'common again'"])(
    '"%s" while a worker embeds the row',
    async (statement) => {
      const { embedder, open, reached } = gatedEmbedder();
      const { docs, definition, run, expectInStep } = await articles(context, { embedder });
      await docs.follow(definition);
      await run("insert into $t (id, body) values (1, 'common slow')");
      const first = docs.catchUp();
      await reached;
      await run(statement);
      const second = context.rag.collection(docs.name, { embedder: recordingEmbedder() });
      expect((await second.catchUp()).remaining).toBe(1);
      open();
      await first;
      if (!statement.includes('again')) expect(await visibleIds(docs.namespace('a'))).toEqual([]);
      await expectInStep();
    },
  );

  test('a worker that has lost its lease writes nothing', async () => {
    const { embedder, open, reached } = gatedEmbedder();
    const { docs, definition, run, expectInStep } = await articles(context, { embedder });
    await docs.follow(definition);
    await run("insert into $t (id, body) values (1, 'common slow')");
    const first = docs.catchUp();
    await reached;
    await run('delete from $t');
    await run("update rag.queue set until = now() - interval '1 second'");
    expect((await docs.catchUp()).remaining).toBe(0);
    open();
    expect(await first).toMatchObject({ added: 0 });
    await expectInStep();
  });

  test('three workers share a backfill that a signal cut short, and pay for each text once', async () => {
    const { docs, definition, add, embedder, expectInStep } = await articles(context);
    await add(1, 1500);
    const stop = new AbortController();
    const cut = await docs.follow({ ...definition, signal: stop.signal, onProgress: () => stop.abort() });
    expect([cut.added > 0, cut.remaining > 0]).toEqual([true, true]);
    const stored = await docs.namespace('a').count();
    embedder.texts.length = 0;
    await Promise.all([1, 2, 3].map(() => docs.catchUp()));
    expect(embedder.texts).toHaveLength(1500 - stored);
    await expectInStep();
    expect(await driftedTerms(context)).toEqual([]);
  });

  test('rows that cannot be stored or embedded are reported, and block no other', async () => {
    const inner = recordingEmbedder();
    const embed: typeof inner.embed = (texts, call) =>
      texts.some((one) => one.includes('poison')) ? Promise.reject(new Error('refused')) : inner.embed(texts, call);
    const { docs, definition, add, run, following, findings } = await articles(context, {
      embedder: { ...inner, embed },
    });
    await add(1, 8);
    await docs.follow({ ...definition, where: '1 / (1 - views) = 1' });
    await run("update $t set title = repeat('x', 5000) where id = 1");
    await run("update $t set body = 'common poison' where id = 2");
    await run("update $t set org = (select string_agg(md5(n::text), '') from generate_series(1, 200) n) where id = 3");
    await run("update $t set org = '(default)' where id = 4");
    await run('update $t set views = 1 where id = 5');
    await run("update $t set body = 'common changed' where id = 6");
    const { failed, remaining } = await docs.catchUp();
    expect([failed.map((row) => row.documentId).sort(), remaining]).toEqual([['1', '2', '3', '4', '5'], 0]);
    expect(ids(await docs.namespace('a').search('common', { mode: 'keyword' })).sort()).toEqual(['2', '6', '7', '8']);
    expect(ids(await docs.namespace('a').search('changed', { mode: 'vector' }))[0]).toBe('6');
    expect([await following(), await findings()]).toMatchObject([{ queued: 0, failed: 4 }, [{ code: 'ROWS_FAILED' }]]);
    await run("update $t set title = null, body = 'common', org = 'a', views = 0");
    expect(await docs.catchUp()).toMatchObject({ failed: [] });
    expect([await visibleIds(docs.namespace('a')), await findings()]).toEqual([[1, 2, 3, 4, 5, 6, 7, 8], []]);
  });

  test('watch applies changes through an outage of the embedder, and ends at its signal', async () => {
    const inner = recordingEmbedder();
    let isDown = true;
    const embed: typeof inner.embed = (texts, call) =>
      isDown ? Promise.reject(new Error('down')) : inner.embed(texts, call);
    const { docs, definition, add } = await articles(context, { embedder: { ...inner, embed } });
    await docs.follow(definition);
    const stop = new AbortController();
    const watching = docs.watch({ signal: stop.signal, intervalMs: 5 });
    await add(1, 3);
    await expect.poll(() => context.events).toContainEqual(expect.objectContaining({ code: 'WATCH_FAILED' }));
    expect(await docs.namespace('a').count()).toBe(3);
    isDown = false;
    await expect.poll(async () => (await context.rag.stats(docs.name)).vectors, { timeout: 10_000 }).toBe(3);
    stop.abort();
    await watching;
    await failure(context.collection().watch(), 'NOT_FOUND', /follows no table/);
  });

  test('a change of model', async () => {
    const { docs, definition, add } = await articles(context);
    await add(1, 2);
    await docs.follow(definition);
    const to = { ...hashEmbedder({ dimensions: 32 }), id: 'next' };
    await docs.reembed({ to });
    await add(3, 3);
    await docs.catchUp();
    const next = context.rag.collection(docs.name, { embedder: to });
    await next.dropEmbeddings(docs.embedder!.id);
    await add(4, 4);
    await failure(docs.catchUp(), 'EMBEDDER_MISMATCH');
    await failure(context.rag.collection(docs.name).catchUp(), 'EMBEDDER_REQUIRED');
    await next.catchUp();
    expect(await visibleIds(next.namespace('a'))).toEqual([1, 2, 3, 4]);
  });
});

describe('definitions', () => {
  test.skipIf(noServer)(
    'a Drizzle table in another schema, with casing, odd names and each kind of column',
    async () => {
      const posts = pgSchema('My App').table('po sts', {
        postId: uuid().primaryKey(),
        lead: text('le%ad'),
        old: text(),
        isLive: boolean(),
        editedAt: timestamp(),
        big: bigint({ mode: 'bigint' }),
        price: numeric(),
        tags: text().array(),
        extra: jsonb(),
      });
      await context.query(`create schema "My App"; create table "My App"."po sts" (post_id uuid primary key default gen_random_uuid(),
      "le%ad" text, old text, is_live boolean, edited_at timestamp, big bigint, price numeric, tags text[], extra jsonb)`);
      const db = drizzle(context.pool, { casing: 'snake_case' });
      const docs = createRag({ db }).collection('posts');
      const where = and(eq(posts.isLive, true), sql`${posts.lead} <> ${"it's $follow$ 100% \\"}`);
      const metadata = ['editedAt', 'big', 'price', 'tags', 'extra'] as const;
      const definition = {
        table: posts,
        id: 'postId',
        text: ['lead', 'old'],
        metadata,
        where,
        format: 'html',
      } as const;
      await context.query(await docs.followSql(definition));
      const editedAt = new Date('2026-03-01T10:20:30.120Z');
      const row = {
        lead: '<h1>Hello</h1>',
        old: '<p>World</p>',
        editedAt,
        big: 2n ** 60n,
        price: '19.90',
        tags: ['x'],
        extra: { a: 1 },
      };
      const [{ postId }] = await db
        .insert(posts)
        .values([true, false].map((isLive) => ({ ...row, postId: crypto.randomUUID(), isLive })))
        .returning();
      expect(await docs.follow(definition)).toMatchObject({ added: 1 });
      expect(await docs.get(postId)).toMatchObject({
        text: expect.stringMatching(/^# Hello\s+World/),
        metadata: {
          editedAt: editedAt.toISOString(),
          big: '1152921504606846976',
          price: 19.9,
          tags: ['x'],
          extra: { a: 1 },
        },
      });
      await db.update(posts).set({ old: 'Edited' });
      expect([await docs.count(), (await docs.catchUp()).updated]).toEqual([1, 1]);
      await db.update(posts).set({ lead: "it's $follow$ 100% \\" });
      expect(await docs.count()).toBe(0);
      // @ts-expect-error
      await failure(docs.follow({ table: posts, id: 'post_id', text: 'old' }), 'INVALID_ARGUMENT', /It has: postId/);
    },
  );

  test('an id need only be unique in its namespace', async () => {
    const { docs, definition, run } = await articles(context);
    await run('alter table $t drop constraint $t_pkey');
    await run(
      "insert into $t (id, org, body) values (1, 'a', 'common'), (1, 'b', 'common'), (2, 'a', 'one'), (2, 'a', 'two')",
    );
    expect(await docs.follow(definition)).toMatchObject({
      added: 2,
      failed: [{ documentId: '2', message: /Several rows/ }],
    });
    await run("delete from $t where org = 'a'");
    expect([await visibleIds(docs.namespace('a')), await visibleIds(docs.namespace('b'))]).toEqual([[], [1]]);
  });

  test.each([
    [{ table: 'no such "table' }, /no such table/],
    [{ table: 'pg_tables' }, /For a view/],
    [{ text: 'bdy' }, /no column bdy/],
    [{ id: 'views' }, /may be null/],
    [{ namespace: 'published' }, /type boolean/],
    [{ where: 'id in (select 1)' }, /row alone/],
    [{ where: "now() > '2020-01-01'" }, /row alone/],
    [{ where: 'publishd' }, /publishd/],
    [{ text: [] }, /not empty/],
  ])('%j is refused, and leaves nothing', async (wrong, message) => {
    const { docs, definition } = await articles(context);
    await failure(docs.follow({ ...definition, ...wrong }), 'INVALID_ARGUMENT', message);
    await failure(context.rag.stats(docs.name), 'NOT_FOUND');
  });

  test('documents that are no rows are deleted only on request, and direct writes are refused', async () => {
    const { docs, definition, add, run, expectInStep } = await articles(context);
    await add(1, 2);
    const file = { id: 'notes.md', text: 'the only copy' };
    await docs.upsert(file);
    await failure(docs.follow(definition), 'INVALID_ARGUMENT', /"notes.md".*replace: true/);
    expect(await docs.follow({ ...definition, replace: true })).toMatchObject({ added: 2, deleted: 1, failed: [] });
    const writes = [
      () => docs.upsert(file),
      () => docs.sync([]),
      () => docs.delete({ ids: ['1'] }),
      () => docs.clear(),
    ];
    for (const write of writes) await failure(write, 'INVALID_ARGUMENT', /follows the table/);

    await run('delete from $t where id = 1');
    expect([await docs.unfollow(), await docs.unfollow()]).toEqual([true, false]);
    expect(await visibleIds(docs.namespace('a'))).toEqual([2]);
    expect(await run("select from pg_trigger where tgrelid = '$t'::regclass")).toEqual([]);
    await run('update $t set id = 3');
    await docs.follow(definition);
    await expectInStep();
  });

  test('a follower goes with its rows in a swap', async () => {
    const { docs, definition, add } = await articles(context);
    await docs.follow(definition);
    const other = context.collection({ embedder: docs.embedder });
    await other.upsert({ id: 'x', text: 'x' });
    await context.rag.swapCollections(docs.name, other.name);
    await add(1, 1);
    await failure(docs.catchUp(), 'NOT_FOUND');
    expect(await other.catchUp()).toMatchObject({ added: 1 });
  });
});

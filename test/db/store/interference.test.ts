// Work on a whole collection, met by other work.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { failure, noServer, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const next = { ...hashEmbedder({ dimensions: 8 }), id: 'next' };
const picky = {
  ...next,
  embed: (texts, call) =>
    texts.some((text) => text.includes('bad')) ? Promise.reject(new Error()) : next.embed(texts, call),
};

async function filled(text = 'word') {
  const docs = context.collection({ embedder: hashEmbedder({ dimensions: 8 }) });
  for (const tenant of ['a', 'b']) await docs.namespace(tenant).upsert({ id: 'x', text });
  return docs;
}

test('an export that spans a swap fails, and does not mix two collections', async () => {
  const [live, staged] = [await filled('old'), await filled('new')];
  const lines = context.rag.exportCollection(live.name)[Symbol.asyncIterator]();
  for (const _ of ['header', 'document']) await lines.next();
  await context.rag.swapCollections(live.name, staged.name);
  await failure(lines.next(), 'SETTINGS_MISMATCH', /swapped or replaced/);
});

test('a sync that spans a swap deletes nothing from the staged collection', async () => {
  const [live, staged] = [await filled('old'), await filled('new')];
  async function* source() {
    yield { id: 'y', text: 'word' };
    await context.rag.swapCollections(live.name, staged.name);
  }
  await failure(live.namespace('a').sync(source()), 'SETTINGS_MISMATCH', /swapped or replaced/);
  expect(await live.namespace('a').get('x')).toMatchObject({ text: 'new' });
});

test('a worker that meets a swap leaves no claim behind', async () => {
  const [live, staged] = [await filled(), await filled()];
  await live.upsert({ id: 'late', text: 'pending' }, { embed: 'later' });
  const inner = hashEmbedder({ dimensions: 8 });
  const embed = (texts, call) =>
    context.rag.swapCollections(live.name, staged.name).then(() => inner.embed(texts, call));
  await context.rag.collection(live.name, { embedder: { ...inner, embed } }).embedPending();
  expect(await context.query('select from rag.claims where not failed')).toEqual([]);
});

describe('no space that serves is left without vectors', () => {
  test('by new chunking', async () => {
    const docs = await filled();
    await docs.reembed({ to: next });
    await failure(docs.reconfigure({ chunking: { maxTokens: 100 } }), 'INVALID_ARGUMENT', /dropEmbeddings/);
    expect(await docs.reconfigure({ language: 'german' })).toMatchObject({ documents: 2, embedded: 0 });
  });

  test('by dropping the only embedder that takes a text', async () => {
    const docs = await filled();
    await docs.upsert({ id: 'odd', text: 'bad' });
    await docs.reembed({ to: picky });
    const drop = () => context.rag.collection(docs.name, { embedder: picky }).dropEmbeddings('hash:v1');
    await failure(drop, 'EMBEDDER_NOT_READY', /"odd".*next refuses/);
    await docs.delete({ ids: ['odd'] });
    expect(await drop()).toBe(true);
  });

  test('by an import that brings another embedder', async () => {
    const [source, target] = [await filled(), await filled()];
    await source.reembed({ to: next });
    await failure(
      context.rag.importCollection(context.rag.exportCollection(source.name), { name: target.name }),
      'EMBEDDER_MISMATCH',
      /from next/,
    );
  });
});

test("one tenant's many refused texts do not keep another's from being embedded", async () => {
  const docs = context.collection({ embedder: picky });
  await docs
    .namespace('a')
    .upsert(
      { id: 'junk', chunks: Array.from({ length: 110 }, (_, at) => ({ text: `bad ${at}` })) },
      { embed: 'later' },
    );
  await docs.namespace('b').upsert({ id: 'x', text: 'word' }, { embed: 'later' });
  await failure(docs.embedPending(), 'PROVIDER_FAILED', /"junk" of namespace "a"/);
  expect(await docs.namespace('b').search('word', { mode: 'vector' })).toHaveLength(1);
});

describe.skipIf(noServer)("beside the app's open transaction", () => {
  test.each([
    ['swapped', (name, other) => context.rag.swapCollections(name, other)],
    ['dropped', (name) => context.rag.dropCollection(name)],
    [
      'given another language',
      (name) =>
        context.rag.collection(name, { embedder: hashEmbedder({ dimensions: 8 }) }).reconfigure({ language: 'german' }),
    ],
  ])('a write from a snapshot older than the collection being %s is a serialization failure', async (_name, change) => {
    const [docs, other] = [await filled(), await filled()];
    await context.transaction(async (tx) => {
      await tx.query('set transaction isolation level repeatable read; select 1');
      await change(docs.name, other.name);
      await failure(docs.withTransaction(tx).upsert({ id: 'late', text: 'word' }), 'DATABASE_ERROR', /40001/);
    });
  });

  test('reembed can be aborted while it waits, and has then changed nothing', async () => {
    const docs = await filled();
    await context.transaction(async (tx) => {
      await docs.withTransaction(tx).upsert({ id: 'open', text: 'word' });
      await failure(docs.reembed({ to: next, signal: AbortSignal.timeout(300) }), 'TIMEOUT');
    });
    expect((await context.rag.collections()).find(({ name }) => name === docs.name)!.embedders).toHaveLength(1);
  });

  test('dropping another collection ends, and reports the index that it had to leave', async () => {
    const [docs, doomed] = [await filled(), await filled()];
    await doomed.index.ensure({ type: 'hnsw' });
    await context.transaction(async (tx) => {
      await docs.withTransaction(tx).upsert({ id: 'open', text: 'word' });
      expect(await context.rag.dropCollection(doomed.name)).toBe(true);
    });
    expect(context.events.at(-1)).toMatchObject({ code: 'INDEX_LEFT_BEHIND' });
  });
});

test.skipIf(noServer)('new metadata is not lost to a delete that matched the old', async () => {
  const docs = context.collection({});
  await docs.upsert({ id: 'a', text: 'word', metadata: { group: 1 } });
  let relabelling: Promise<unknown>;
  await context.transaction(async (tx) => {
    await docs.withTransaction(tx).delete({ filter: { group: 1 } });
    relabelling = docs.upsert({ id: 'a', text: 'word', metadata: { group: 2 } });
    const waiting = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
    await vi.waitUntil(async () => (await context.query(waiting)).length, { timeout: 30_000, interval: 5 });
  });
  expect(await relabelling!).toMatchObject({ added: 1, updated: 0 });
  expect(await docs.get('a')).toMatchObject({ metadata: { group: 2 } });
});

describe.skipIf(noServer)('serializable transactions', () => {
  const begin = async () => {
    const client = await context.pool.connect();
    await client.query('begin isolation level serializable');
    return client;
  };

  test('leave few rows of statistics, however many edits they make', async () => {
    const docs = context.collection({});
    const words = (edit: number) => Array.from({ length: 250 }, (_, at) => `w${edit}n${at}`).join(' ');
    for (let edit = 0; edit < 12; edit++) {
      const client = await begin();
      await docs.withTransaction(client).upsert({ id: 'a', chunks: [{ text: words(edit) }] });
      await client.query('commit').finally(() => client.release());
    }
    const rows = `select count(*)::int as stored from rag.terms
      where collection_id = (select id from rag.collections where name = $1)`;
    await vi.waitFor(async () => expect((await context.query(rows, [docs.name]))[0].stored).toBeLessThan(2500), 10_000);
  });

  test('do not read the statistics when they write, which would make any two conflict', async () => {
    const docs = context.collection({});
    await docs.upsert({ id: 'first', text: 'word' });
    const client = await begin();
    for (let at = 0; at < 20; at++) await docs.withTransaction(client).upsert({ id: `d${at}`, text: `word w${at}` });
    const { rows } = await client.query(`select distinct relation::regclass::text as name from pg_locks
      where pid = pg_backend_pid() and mode = 'SIReadLock' order by 1`);
    await client.query('commit').finally(() => client.release());
    expect(rows.length).toBeGreaterThan(0);
    expect(rows.filter(({ name }) => name.startsWith('rag.terms'))).toEqual([]);
  });
});

test.skipIf(noServer)(
  'a write of several documents gets past transactions that keep locking each of them',
  async () => {
    const docs = context.collection({});
    const all = ['a', 'b', 'c'].map((id) => ({ id, text: 'first' }));
    await docs.upsert(all);
    let isDone = false;
    const lockers = all.map(async ({ id }, at) => {
      await sleep(at * 150);
      for (let edit = 0; !isDone; edit++)
        await context.transaction((tx) =>
          docs
            .withTransaction(tx)
            .upsert({ id, text: `edit ${edit}` })
            .then(() => sleep(450)),
        );
    });
    await sleep(400);
    const written = await docs.upsert(all.map(({ id }) => ({ id, text: 'last' }))).finally(() => {
      isDone = true;
    });
    await Promise.all(lockers);
    expect(written.updated).toBe(3);
  },
);

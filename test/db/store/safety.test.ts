// Calls that overlap, or are cut short, and must neither lose nor leak anything.
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'drizzle-orm';
import { expect, onTestFinished, test } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { documents } from '../../../src/store/schema.js';
import {
  emptyDatabase,
  failure,
  migratedDatabase,
  noServer,
  quietPool,
  recordingEmbedder,
  useDatabase,
} from '../../support/rag.js';
import { appRole } from '../../support/roles.js';

const context = useDatabase();
const hash = hashEmbedder({ dimensions: 32 });
const note = (id: string) => ({ id, text: `A note on ${id}.` });
const notes = (count: number) => Array.from({ length: count }, (_, at) => note(`n${at}`));
const stored = async (docs) => (await docs.list()).documents.map(({ id }) => id);
const prose = Array.from({ length: 40 }, (_, at) => `Sentence ${at} is about topic ${at * 7}.`).join(' ');

/** The hash embedder, which first awaits `before` once, if that is set. */
function interruptible() {
  const embedder = {
    ...hash,
    before: undefined,
    async embed(texts, options) {
      const { before } = embedder;
      embedder.before = undefined;
      await before?.();
      return hash.embed(texts, options);
    },
  };
  return embedder;
}

test('two syncs of one namespace take turns, across instances', async () => {
  const other = createRag({ db: context.db });
  for (let round = 0; round < 20; round++) {
    const docs = context.collection({});
    if (round % 4 > 0) await docs.upsert(note('old'));
    await Promise.all([docs.sync([note('a')]), other.collection(docs.name).sync([note('b')])]);
    expect([['a'], ['b']]).toContainEqual(await stored(docs));
  }
});

test.skipIf(noServer)('a sync in a transaction that commits leaves no lease, even if its release failed', async () => {
  const docs = context.collection({});
  const client = await context.db.connect();
  onTestFinished(() => client.release(true));
  // Under SERIALIZABLE any statement can fail like this, and the transaction may still commit.
  await client.query(`begin;
    create function fail() returns trigger language plpgsql as 'begin raise serialization_failure; end';
    create trigger fail before delete on rag.leases execute function fail()`);
  await docs.withTransaction(client).sync([note('a')]);
  await client.query('drop function fail cascade; commit');
  expect(await stored(docs)).toEqual(['a']);
  expect(await context.query(`select name from rag.leases where until > now()`)).toEqual([]);
});

test('the first sync of a name stops at a swap', async () => {
  const [fresh, live] = [context.collection({}), context.collection({})];
  await live.upsert(note('precious'));
  async function* source() {
    // A repeated id ends a batch, whose write creates the collection.
    yield* [note('a'), note('a')];
    while ((await fresh.count()) === 0) await sleep(5);
    await context.rag.swapCollections(fresh.name, live.name);
  }
  await failure(fresh.sync(source()), 'SETTINGS_MISMATCH');
  expect(await stored(fresh)).toEqual(['precious']);
});

test('after two overlapping reconfigure calls, the chunks fit the recorded settings', async () => {
  const embedder = interruptible();
  const docs = context.collection({ embedder });
  await docs.upsert({ id: 'a', text: prose });
  let second: Promise<unknown>;
  embedder.before = () => {
    second = createRag({ db: context.db })
      .collection(docs.name, { embedder: hash })
      .reconfigure({ chunking: { maxTokens: 100, overlapTokens: 0 } });
    // The second may finish first, or wait for its turn.
    return Promise.race([second, sleep(500)]);
  };
  await docs.reconfigure({ chunking: { maxTokens: 20, overlapTokens: 0 } });
  await second;

  const { chunking } = (await context.rag.collections()).find(({ name }) => name === docs.name);
  const fresh = context.collection({ embedder: hash, chunking });
  await fresh.upsert({ id: 'a', text: prose });
  expect((await docs.get('a')).chunks).toEqual((await fresh.get('a')).chunks);
  expect((await context.rag.doctor()).findings.filter(({ collection }) => collection === docs.name)).toEqual([]);
});

test.skipIf(noServer)('a keyword search of several rounds sees one version of a document', async () => {
  const docs = context.collection({});
  const version = (at: number) => ({ id: 'edited', text: `apple pear version${at}` });
  await docs.upsert([
    version(0),
    ...['apple', 'pear'].map((text) => ({
      id: text,
      chunks: Array.from({ length: 700 }, (_, at) => ({ text: `${text} n${at}` })),
    })),
  ]);
  expect((await docs.explain('apple pear', { limit: 20 })).keyword.rounds).toBeGreaterThan(1);
  let searching = true;
  const writing = (async () => {
    for (let at = 1; searching; at++) await docs.upsert(version(at));
  })();
  try {
    for (let round = 0; round < 80; round++) {
      const hits = await docs.search('apple pear', { limit: 20 });
      expect(hits.filter(({ documentId }) => documentId === 'edited').map(({ text }) => text)).toHaveLength(1);
    }
  } finally {
    searching = false;
    await writing;
  }
});

test.skipIf(noServer)('a role named rag is warned, and pgvector stays out of the schema', async () => {
  // This runs after the database, and so all that the role owns, is gone.
  onTestFinished(() => context.query('drop role if exists rag').then(() => {}));
  const database = await emptyDatabase();
  await database.query(`create role rag superuser login password 'x'`);
  const pool = quietPool(Object.assign(new URL(database.url), { username: 'rag', password: 'x' }).href);
  onTestFinished(() => pool.end());
  const events = [];
  const rag = createRag({ db: pool, onEvent: (event) => events.push(event) });
  await rag.migrate();

  expect
    .soft(
      await database.query(
        `select extnamespace::regnamespace::text as schema from pg_extension where extname = 'vector'`,
      ),
    )
    .toEqual([{ schema: 'public' }]);
  const advice = expect.stringContaining('search_path');
  expect
    .soft(events)
    .toContainEqual(expect.objectContaining({ type: 'warning', code: 'SCHEMA_ON_PATH', message: advice }));
  expect((await rag.doctor()).findings).toContainEqual(
    expect.objectContaining({ code: 'SCHEMA_ON_PATH', fix: advice }),
  );
});

test('an answer in flight during dropCollection leaves no row', async () => {
  const docs = context.collection({ queryLog: true });
  await docs.upsert(note('refunds'));
  const model = {
    async *stream() {
      await createRag({ db: context.db }).dropCollection(docs.name);
      yield { text: 'See the note [1].' };
    },
  };
  expect((await docs.answer('refunds', { model })).grounded).toBe(true);
  expect(await context.query('select question from rag.query_log')).toEqual([]);
});

test.each([
  ['clear()', (docs) => docs.clear()],
  ['a delete', (docs) => docs.delete({ ids: ['bad'] })],
])('%s leaves no failed claim', async (_, remove) => {
  const embed = async (texts, options) =>
    (await hash.embed(texts, options)).map((vector, at) => (texts[at].includes('bad') ? vector.map(() => 0) : vector));
  const docs = context.collection({ embedder: { ...hash, embed } });
  const claims = () =>
    context.query('select failed from rag.claims join rag.collections on id = collection_id where name = $1', [
      docs.name,
    ]);
  await docs.upsert([note('good'), note('bad')], { embed: 'later' });
  await docs.embedPending();
  expect(await claims()).toEqual([{ failed: true }]);
  await remove(docs);
  expect(await claims()).toEqual([]);
});

test('get, list and count take where', async () => {
  const docs = context.collection({});
  await docs.upsert(['a', 'b', 'c'].map((id) => ({ ...note(id), metadata: { open: id !== 'c' } })));
  await context.query(`create table readers as select 'kim' as name, unnest(array['a', 'c']) as document_id`);
  const where = sql`exists (select from readers where name = ${'kim'} and document_id = ${documents.id})`;
  expect.soft(await docs.get('b', { where })).toBeUndefined();
  expect(await docs.get('a', { where })).toMatchObject({ id: 'a' });
  expect((await docs.list({ where })).documents.map(({ id }) => id)).toEqual(['a', 'c']);
  expect([await docs.count({ where }), await docs.count({ where, filter: { open: true } })]).toEqual([2, 1]);
});

test('an export is refused until a reconfigure is finished', async () => {
  const embedder = interruptible();
  const docs = context.collection({ embedder });
  await docs.upsert({ id: 'a', text: prose });
  const exported = async () => {
    const lines = [];
    for await (const line of context.rag.exportCollection(docs.name)) lines.push(JSON.parse(line));
    return lines;
  };
  embedder.before = () => Promise.reject(new Error('The model is down.'));
  await failure(docs.reconfigure({ chunking: { maxTokens: 20 } }), 'PROVIDER_FAILED');
  await failure(exported(), 'SETTINGS_MISMATCH');
  await docs.reconfigure({});
  expect((await exported())[0].chunking.maxTokens).toBe(20);
});

test('an export stops at a reconfigure that begins under it', async () => {
  const docs = context.collection({});
  await docs.upsert({ id: 'a', text: prose });
  const lines = context.rag.exportCollection(docs.name)[Symbol.asyncIterator]();
  await lines.next();
  await docs.reconfigure({ chunking: { maxTokens: 20 } });
  await failure(lines.next(), 'SETTINGS_MISMATCH');
});

test('index.ensure() stops at a swap, and leaves no index', async () => {
  const embedder = interruptible();
  const [first, second] = [context.collection({ embedder }), context.collection({ embedder })];
  for (const docs of [first, second]) await docs.upsert(notes(30));
  const indexes = () => context.query(`select indexname from pg_indexes where schemaname = 'rag' order by 1`);
  const before = await indexes();
  embedder.before = () => context.rag.swapCollections(first.name, second.name);
  await failure(first.index.ensure({ type: 'hnsw', queries: ['a note'] }), 'SETTINGS_MISMATCH');
  expect(await indexes()).toEqual(before);
});

test.skipIf(noServer)('an idle index.ensure() works for a role under row security', async () => {
  const database = await migratedDatabase();
  const docs = database.rag.collection('docs', { embedder: hash });
  await docs.namespace('acme').upsert(notes(30));
  await docs.index.ensure({ type: 'hnsw' });
  await database.rag.setRowSecurity(true);
  const { index } = createRag({ db: await appRole(database.url) }).collection('docs', { embedder: hash });
  expect(await index.ensure({ type: 'hnsw' })).toMatchObject({ action: 'unchanged', type: 'hnsw' });
});

test('an upsert does not act on what it remembers of a collection that another process has replaced', async () => {
  const embedder = recordingEmbedder({ embed: async (texts) => texts.map(() => [3, 4]), dimensions: 2 });
  const name = context.collection().name;
  const [docs, other] = [context.rag.collection(name, { embedder }), createRag({ db: context.db })];
  await docs.upsert({ id: 'a', text: 'word' });
  await other.dropCollection(name);
  await other.collection(name, { embedder, metric: 'dot' }).upsert({ id: 'b', text: 'other' });
  await docs.upsert({ id: 'a', text: 'word' });
  // Under the remembered metric, cosine, the vector would have been normalised.
  expect((await docs.search({ vector: [3, 4] })).map(({ similarity }) => similarity)).toEqual([25, 25]);
});

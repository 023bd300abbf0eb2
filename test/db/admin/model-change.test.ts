import { describe, expect, test } from 'vitest';
import { createRag, hashEmbedder } from '../../../src/index.js';
import { driftedTerms, failure, givenVectors, ids, recordingEmbedder, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const many = (count: number) =>
  Array.from({ length: count }, (_, at) => ({ id: `d${at}`, text: `document number${at}` }));
const byVector = async (docs, text: string) => ids(await docs.search(text, { mode: 'vector', limit: 1 }))[0];

/** Records only the texts that it embeds, and fails for a batch that `refuses` picks. */
function refusing(refuses: (texts: string[]) => boolean, overrides = {}) {
  const inner = recordingEmbedder({ maxBatchSize: 100, maxConcurrency: 1, ...overrides });
  return {
    ...inner,
    embed: (texts, call) => (refuses(texts) ? Promise.reject(new Error('refused')) : inner.embed(texts, call)),
  };
}

describe("embed: 'later'", () => {
  test("a document written in the app's transaction is found by keyword at once, and by vector after embedPending", async () => {
    const embedder = recordingEmbedder();
    const docs = context.collection({ embedder });
    await context.transaction((tx) =>
      docs
        .namespace('acme')
        .withTransaction(tx)
        .upsert({ id: 'a', title: 'T', text: '# H\n\nrefunds' }, { embed: 'later' }),
    );
    expect(embedder.texts).toEqual([]);
    expect(await docs.namespace('acme').search({ text: 'refunds', vector: Array(64).fill(1) })).toMatchObject([
      { documentId: 'a', similarity: null },
    ]);
    expect(await docs.embedPending()).toMatchObject({ chunks: 1, embedded: 1, failed: [] });
    expect([embedder.texts[0], await byVector(docs.namespace('acme'), 'refunds')]).toEqual([
      'T > H\n\n# H\n\nrefunds',
      'a',
    ]);
    expect(await docs.embedPending()).toMatchObject({ chunks: 0 });
  });

  test('an ordinary upsert of the same document also embeds it', async () => {
    const docs = context.collection();
    await docs.upsert(many(1), { embed: 'later' });
    expect(await docs.upsert(many(1))).toMatchObject({ unchanged: 1, embedded: 1 });
  });

  test('workers share the work, and none pays for what another did', async () => {
    const embedder = recordingEmbedder();
    const docs = context.collection({ embedder });
    await docs.upsert(many(1500), { embed: 'later' });
    const results = await Promise.all(
      [1, 2, 3].map(() =>
        createRag({ db: context.db })
          .collection(docs.name, { embedder: { ...embedder } })
          .embedPending(),
      ),
    );
    expect([embedder.texts.length, results.reduce((sum, { chunks }) => sum + chunks, 0)]).toEqual([1500, 1500]);
    expect(await context.query('select 1 from rag.claims')).toEqual([]);
  });

  test('a text that always fails is reported and blocks nothing; an outage is an error', async () => {
    let isDown = true;
    const docs = context.collection({ embedder: refusing((texts) => isDown || texts.includes('document number7')) });
    await docs.namespace('acme').upsert(many(250), { embed: 'later' });
    await failure(docs.embedPending(), 'PROVIDER_FAILED');
    isDown = false;
    const failed = [{ namespace: 'acme', documentId: 'd7', chunkIndex: 0, message: expect.stringContaining('failed') }];
    expect(await docs.embedPending()).toMatchObject({ chunks: 249, embedded: 249, failed });
    expect([await docs.embedPending({ retryFailed: false }), await docs.embedPending()]).toMatchObject([
      { failed: [], claimed: 0 },
      { failed },
    ]);
  });
});

describe('reembed', () => {
  test('resumes without paying again, catches up, and serves both versions until the old is dropped', async () => {
    const old = context.collection({ embedder: hashEmbedder({ dimensions: 96 }) });
    await old.upsert(many(1200));
    await old.namespace('acme').upsert({ id: 'tenant', text: 'private words' });
    await old.index.ensure({ m: 8 });
    let limit = 700;
    const to = refusing(() => to.texts.length >= limit, { id: 'next' });
    const fresh = context.rag.collection(old.name, { embedder: to });

    await failure(old.reembed({ to }), 'PROVIDER_FAILED');
    await failure(fresh.search('a'), 'EMBEDDER_NOT_READY');
    expect(await byVector(old, 'document number5')).toBe('d5');
    limit = Number.POSITIVE_INFINITY;
    let late: Promise<unknown> | undefined;
    const writeOnce = () => {
      late ??= old.upsert({ id: 'a-late', text: 'written meanwhile' });
    };
    await old.reembed({
      to,
      index: { m: 8, onProgress: writeOnce },
    });
    await late;
    await old.reembed({ to });
    // Tuning also embeds 150 pieces of text as questions, and three chunks to check the embedder.
    expect([to.texts.length, new Set(to.texts).size]).toEqual([1202 + 153, 1202]);
    expect(await fresh.index.status()).toMatchObject({ type: 'hnsw', m: 8, valid: true });
    expect([await byVector(fresh, 'written meanwhile'), await byVector(fresh.namespace('acme'), 'private')]).toEqual([
      'a-late',
      'tenant',
    ]);

    await old.upsert({ id: 'by-old', text: 'giraffe' });
    await fresh.upsert({ id: 'by-new', text: 'elephant' });
    expect(ids(await old.search('elephant', { alpha: 0.2 }))[0]).toBe('by-new');
    const { name } = await old.index.status();
    await failure(
      old.dropEmbeddings('hash:v1'),
      'EMBEDDER_REQUIRED',
      /only vector is from hash:v1: 1, .*"by-old".*handle with next/,
    );
    expect([await fresh.dropEmbeddings('hash:v1'), await fresh.dropEmbeddings('hash:v1')]).toEqual([true, false]);
    expect(await byVector(fresh, 'giraffe')).toBe('by-old');
    await failure(old.search('a'), 'EMBEDDER_MISMATCH');
    expect(
      await context.query(
        'select 1 from pg_class where relname = $1 union all select 1 from rag.embeddings where space_id not in (select id from rag.spaces)',
        [name],
      ),
    ).toEqual([]);
    await failure(fresh.dropEmbeddings('next'), 'INVALID_ARGUMENT', /only ready embedder/);
  });

  test('gives a keyword-only collection its first embedder, and tells one model at two sizes apart', async () => {
    const docs = context.collection({});
    await docs.upsert(many(3));
    for (const dimensions of [32, 64]) await docs.reembed({ to: hashEmbedder({ dimensions }) });
    await failure(docs.dropEmbeddings('hash:v1'), 'INVALID_ARGUMENT', /32 and 64/);
    await context.rag.collection(docs.name, { embedder: hashEmbedder({ dimensions: 64 }) }).dropEmbeddings('hash:v1');
    expect((await context.rag.collections()).find(({ name }) => name === docs.name)!.embedders).toEqual([
      { id: 'hash:v1', dimensions: 64, state: 'ready' },
    ]);
  });
});

describe('reconfigure', () => {
  test('new chunking is made from the stored text, and chunks that stay keep their vectors', async () => {
    const docs = context.collection({ embedder: recordingEmbedder() });
    const long = { id: 'long', text: 'One sentence stands here. '.repeat(30), metadata: { a: 1 } };
    await docs
      .namespace('acme')
      .upsert([long, { id: 'short', text: 'Short.' }, { id: 'own', chunks: [{ text: long.text }] }]);
    const { embedded } = await docs.reconfigure({ chunking: { maxTokens: 40, overlapTokens: 0 } });
    const { documents } = await docs.namespace('acme').list();
    expect(documents).toMatchObject([
      { id: 'long', chunkCount: 4, metadata: { a: 1 } },
      { chunkCount: 1 },
      { chunkCount: 1 },
    ]);
    expect([embedded, (await docs.namespace('acme').upsert(long)).unchanged, await driftedTerms(context)]).toEqual([
      2,
      1,
      [],
    ]);
  });

  test('a new language finds every document all through the change, which resumes', async () => {
    const docs = context.collection({ embedder: givenVectors(2) });
    for (const tenant of ['a', 'b'])
      await docs.namespace(tenant).upsert({ id: 'x', chunks: [{ text: 'Die Häuser', embedding: [1, 0] }] });
    const counts = (word: string) =>
      Promise.all(
        ['a', 'b'].map(async (tenant) => (await docs.namespace(tenant).search(word, { mode: 'keyword' })).length),
      );
    const controller = new AbortController();
    await failure(
      docs.reconfigure({ language: 'german', signal: controller.signal, onProgress: () => controller.abort() }),
      'ABORTED',
    );
    expect([await counts('Häuser'), await counts('Haus')]).toEqual([
      [1, 1],
      [1, 0],
    ]);
    expect((await context.rag.doctor()).findings).toContainEqual(
      expect.objectContaining({ code: 'REBUILD_UNFINISHED', collection: docs.name }),
    );
    await docs.reconfigure({});
    expect([await counts('Haus'), await driftedTerms(context)]).toEqual([[1, 1], []]);
  });
});

test('after swapCollections, a running process reads and writes the staged one', async () => {
  const [live, staged] = [context.collection(), context.collection()];
  await live.upsert({ id: 'old', text: 'word' });
  await staged.upsert({ id: 'new', text: 'word' });
  await live.search('word');
  await createRag({ db: context.db }).swapCollections(live.name, staged.name);
  expect(ids(await live.search('word'))).toEqual(['new']);
  await live.upsert({ id: 'more', text: 'word' });
  expect([await live.count(), ids(await staged.search('word'))]).toEqual([2, ['old']]);
  await failure(context.rag.swapCollections(live.name, 'missing'), 'NOT_FOUND', /"missing"/);
});

test('an interrupted change of language can be undone, and an overlap that is left out stays', async () => {
  const { name } = context.collection();
  await context.rag.collection(name, { chunking: { overlapTokens: 0 } }).upsert({ id: 'a', text: 'Our policies' });
  const docs = context.rag.collection(name);
  const onProgress = () => expect.fail('cut short');
  await failure(docs.reconfigure({ language: 'simple', onProgress }), 'CALLBACK_FAILED');
  await docs.reconfigure({ language: 'english', chunking: { maxTokens: 400 } });
  expect(ids(await docs.search('policy'))).toEqual(['a']);
  expect((await context.rag.collections()).find((one) => one.name === name)!.chunking).toEqual({
    maxTokens: 400,
    overlapTokens: 0,
  });
});

test('texts that are refused stop neither a resumed reembed nor a polling worker', async () => {
  const docs = context.collection({});
  await docs.upsert([...many(2), { id: 'z', text: 'good' }]);
  const to = refusing((texts) => texts.some((text) => text.startsWith('document')));
  await failure(docs.reembed({ to, onProgress: () => expect.fail('cut short') }), 'CALLBACK_FAILED');
  expect((await docs.reembed({ to })).failed).toHaveLength(2);

  const worker = context.rag.collection(docs.name, { embedder: to });
  await worker.upsert([...many(110), { id: 'zz', text: 'giraffe' }], { embed: 'later' });
  await failure(worker.embedPending({ retryFailed: false }), 'PROVIDER_FAILED');
  expect(await worker.embedPending({ retryFailed: false })).toMatchObject({ chunks: 1 });
});

import { describe, expect, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { driftedTerms, failure, givenVectors, ids, recordingEmbedder, useDatabase } from '../../support/rag.js';

const context = useDatabase();

const sections = (...names: string[]) => names.map((name) => `# ${name}\n\nAll about ${name}.`).join('\n\n');
const rowVersions = async (table: string) =>
  (await context.query(`select xmin::text || ctid::text as version from rag.${table} order by 1`)).map(
    (row) => row.version,
  );
const allVersions = () => Promise.all(['documents', 'chunks', 'embeddings', 'terms'].map(rowVersions));
const many = (count: number) =>
  Array.from({ length: count }, (_, at) => ({ id: `d${at}`, text: `document number ${at}` }));

describe('what a write costs', () => {
  test('an unchanged document costs no write and no embedding', async () => {
    const docs = context.collection({ embedder: recordingEmbedder() });
    const first = await docs.upsert({ id: 'a', text: sections('one', 'two'), metadata: { x: 1, y: 2 } });
    expect(first).toEqual({ added: 1, updated: 0, unchanged: 0, chunks: 2, embedded: 2, tokens: 18 });
    const before = await allVersions();
    const second = await docs.upsert({ id: 'a', text: sections('one', 'two'), metadata: { y: 2, x: 1 } });
    expect(second).toEqual({ added: 0, updated: 0, unchanged: 1, chunks: 0, embedded: 0, tokens: 0 });
    expect(await allVersions()).toEqual(before);
  });

  test('an edit embeds only new text, and moves the rest without rewriting its vectors', async () => {
    const embedder = recordingEmbedder();
    const docs = context.collection({ embedder });
    await docs.upsert({ id: 'a', title: 'Guide', text: sections('one', 'two') });
    const vectors = await rowVersions('embeddings');
    embedder.texts.length = 0;
    expect(await docs.upsert({ id: 'a', title: 'Guide', text: sections('zero', 'one', 'two') })).toMatchObject({
      updated: 1,
      embedded: 1,
    });
    expect(embedder.texts).toEqual(['Guide > zero\n\n# zero\n\nAll about zero.']);
    expect(await rowVersions('embeddings')).toEqual(expect.arrayContaining(vectors));
    expect((await docs.get('a'))!.chunks.map((chunk) => chunk.text)).toEqual(
      ['zero', 'one', 'two'].map((name) => sections(name)),
    );
    await docs.upsert({ id: 'a', title: 'Guide', text: sections('two') });
    expect(await docs.search('zero one', { mode: 'keyword' })).toEqual([]);
    expect(await driftedTerms(context)).toEqual([]);
  });

  test('a metadata change touches no chunk and no vector', async () => {
    const docs = context.collection();
    await docs.upsert({ id: 'a', text: 'same', metadata: { state: 'draft' } });
    const before = (await allVersions()).slice(1);
    expect(await docs.upsert({ id: 'a', text: 'same', metadata: { state: 'live' } })).toMatchObject({
      updated: 1,
      embedded: 0,
    });
    expect((await allVersions()).slice(1)).toEqual(before);
    expect(ids(await docs.search('same', { filter: { state: 'live' } }))).toEqual(['a']);
  });

  test('text is embedded once in a namespace, across documents, batches and calls, and never shared between tenants', async () => {
    const docs = context.collection({ embedder: recordingEmbedder() });
    const copies = many(4500).map(({ id }) => ({ id, text: sections('same', 'same') }));
    expect(await docs.upsert(copies)).toMatchObject({ chunks: 9000, embedded: 1 });
    expect(await docs.upsert({ id: 'later', text: sections('same') })).toMatchObject({ embedded: 0 });
    expect(await docs.namespace('other').upsert(copies[0])).toMatchObject({ embedded: 1 });
  });
});

describe('sources', () => {
  test('an async source is streamed, with progress', async () => {
    const docs = context.collection({});
    let read = 0;
    const seen: [number, number][] = [];
    async function* source() {
      for (const document of many(9000)) {
        read++;
        yield document;
      }
    }
    await docs.upsert(source(), { onProgress: ({ added }) => seen.push([added, read]) });
    expect(seen[0][1]).toBeLessThan(9000);
    expect(seen.at(-1)).toEqual([9000, 9000]);
  });

  test('of a repeated id, the last stays', async () => {
    const docs = context.collection();
    await docs.upsert(['first', 'second', 'third'].map((text) => ({ id: 'a', text })));
    expect(await docs.get('a')).toMatchObject({ text: 'third', chunkCount: 1 });
  });

  test("a caller's chunks and vectors are kept, and a new vector replaces the old", async () => {
    const docs = context.collection({ embedder: givenVectors(2) });
    const chunks = (first: number[]) => [
      { text: 'one', embedding: first, page: 3, headings: ['H'] },
      { text: 'two', embedding: Float32Array.of(1, 1) },
    ];
    await docs.upsert({ id: 'a', chunks: chunks([0, 1]) });
    expect(await docs.search({ vector: [1, 0] })).toMatchObject([
      { text: 'two', start: 5, end: 8 },
      { text: 'one', page: 3, headings: ['H'] },
    ]);
    await docs.upsert({ id: 'a', chunks: chunks([1, 0]) });
    expect(await docs.search({ vector: [1, 0] })).toMatchObject([{ text: 'one' }, { text: 'two' }]);
    expect((await docs.get('a'))!.text).toBe('one\n\ntwo');
  });

  test('NUL and broken surrogates are cleaned wherever they stand', async () => {
    const docs = context.collection();
    const [dirty, clean] = ['a\0b\ud800c', 'a\ufffdb\ufffdc'];
    const document = {
      id: dirty,
      title: dirty,
      text: `# ${dirty}\n\n${dirty}`,
      metadata: { [dirty]: [{ deep: dirty }], flat: dirty },
    };
    await docs.upsert([document, { id: 'chunks', chunks: [{ text: dirty, headings: [dirty] }] }]);
    expect(await docs.get(dirty)).toMatchObject({
      id: clean,
      title: clean,
      metadata: { [clean]: [{ deep: clean }] },
      chunks: [{ headings: [clean] }],
    });
    expect(ids(await docs.search(dirty, { filter: { flat: dirty } }))).toEqual([clean]);
    expect(await docs.upsert(document)).toMatchObject({ unchanged: 1 });
    expect(await docs.delete({ ids: [dirty] })).toBe(1);
  });

  test('text that looks like SQL or an array literal is stored as it is', async () => {
    const docs = context.collection();
    const awkward = ['NULL', '{a,"b"}', "\\' ; --", '$1', ' padded '];
    await docs.upsert(
      awkward.map((text) => ({ id: text, title: text, text, metadata: { text, ['__proto__']: text } })),
    );
    for (const text of awkward) {
      const stored = (await docs.get(text))!;
      expect([stored.title, stored.text, JSON.stringify(stored.metadata)]).toEqual([
        text,
        text,
        JSON.stringify({ text, ['__proto__']: text }),
      ]);
    }
  });
});

describe('failures', () => {
  test('a failed call says what was stored, leaves the rest as it was, and can be run again', async () => {
    const working = recordingEmbedder({ maxBatchSize: 50 });
    const embed = (texts, call) =>
      texts.some((text) => text.includes('4400')) ? Promise.reject(new Error('boom')) : working.embed(texts, call);
    const docs = context.collection({ embedder: working });
    await docs.upsert({ id: 'd4400', text: 'the old version' });
    const error = await failure(
      context.rag.collection(docs.name, { embedder: { ...working, embed } }).upsert(many(4500)),
      'PROVIDER_FAILED',
      /before that: \d+/,
    );
    expect(error.cause).toMatchObject({ message: 'boom' });
    const { length } = error.stored!;
    expect([length > 4300, await docs.count(), (await docs.get('d4400'))!.text]).toEqual([
      true,
      length + 1,
      'the old version',
    ]);
    expect(await docs.upsert(many(4500))).toMatchObject({ added: 4499 - length, updated: 1, unchanged: length });
    // Each text was paid for once, the old version's too.
    expect(working.texts).toHaveLength(4501);
  });

  test('an embedder that never gave a vector is not recorded', async () => {
    const docs = context.collection({ embedder: recordingEmbedder({ dimensions: 3 }) });
    await failure(docs.upsert([{ id: 'empty', text: '' }, ...many(1)]), 'INVALID_VECTOR', /No document was stored/);
    expect(await context.rag.collection(docs.name, { embedder: recordingEmbedder() }).upsert(many(1))).toMatchObject({
      added: 1,
    });
  });

  test('a failure does not wait for a source that has stalled', async () => {
    async function* stalling() {
      yield* many(2001);
      await new Promise(() => {});
    }
    const embedder = recordingEmbedder({ embed: () => Promise.reject(new Error('boom')) });
    await failure(context.collection({ embedder }).upsert(stalling()), 'PROVIDER_FAILED');
  });

  test('sync refuses an empty filter, which would let it delete everything', async () => {
    const docs = context.collection();
    await docs.upsert(many(1));
    await failure(docs.sync([], { filter: {} }), 'INVALID_FILTER', /leave the filter out/);
    expect(await docs.count()).toBe(1);
  });

  test('a write that fails halfway leaves the document whole', async () => {
    const docs = context.collection();
    await docs.upsert({ id: 'whole', text: sections('old') });
    await context.query("alter table rag.embeddings add constraint refuse check (document_id <> 'whole') not valid");
    await failure(docs.upsert({ id: 'whole', text: sections('new') }), 'DATABASE_ERROR', /No document was stored/);
    await context.query('alter table rag.embeddings drop constraint refuse');
    expect(await docs.search('old')).toMatchObject([{ text: sections('old'), keywordScore: expect.any(Number) }]);
  });

  test('abort stops an embedder that ignores it', async () => {
    const controller = new AbortController();
    const embed = () => new Promise<never>(() => controller.abort());
    await failure(
      context.collection({ embedder: recordingEmbedder({ embed }) }).upsert(many(1), { signal: controller.signal }),
      'ABORTED',
    );
  });

  test.each([
    [{ id: '', text: 'a' }, 'INVALID_ARGUMENT', /id must be a string that is not empty/],
    [{ id: 7, text: 'a' }, 'INVALID_ARGUMENT', /id.*got 7/],
    [{ id: 'a' }, 'INVALID_ARGUMENT', /either text or chunks/],
    [{ id: 'a', text: 'a', metdata: {} }, 'INVALID_ARGUMENT', /unknown key "metdata"/],
    [{ id: 'a', text: 'a', metadata: { n: [Number.NaN] } }, 'INVALID_ARGUMENT', /metadata\.n\[0\] is not JSON/],
    [{ id: 'a', chunks: [{ text: ' ' }] }, 'INVALID_ARGUMENT', /chunk 0.*not blank/],
    [{ id: 'a', chunks: [{ text: 'a', embedding: [1] }] }, 'INVALID_VECTOR', /1 dimensions/],
    [{ id: 'é'.repeat(513), text: 'a' }, 'LIMIT_EXCEEDED', /1,024 bytes/],
    [{ id: 'a', text: 'a', metadata: { big: 'x'.repeat(300_000) } }, 'LIMIT_EXCEEDED', /metadata/],
    [{ id: 'a', text: 'x'.repeat(101 * 2 ** 20) }, 'LIMIT_EXCEEDED', /the text/],
  ])('bad document %# is refused', async (document: never, code: never, message) => {
    await failure(context.collection().upsert([document]), code, message);
  });

  test('the longest id and names fit the indexes', async () => {
    const noise = (length: number) =>
      Array.from({ length }, (_, at) => String.fromCharCode(33 + ((at ** 3 % 1009) % 90))).join('');
    const docs = context.rag.collection(noise(256), { embedder: hashEmbedder() }).namespace(noise(256));
    expect(await docs.upsert({ id: noise(1024), text: 'a' })).toMatchObject({ added: 1 });
  });

  test('a handle that disagrees with the recorded settings is refused', async () => {
    const { name } = context.collection();
    const open = (options) => context.rag.collection(name, options);
    const embedder = hashEmbedder();
    await open({ embedder, language: 'german', chunking: { maxTokens: 100 } }).upsert({ id: 'a', text: 'Häuser' });
    const other = recordingEmbedder({ id: 'other', dimensions: embedder.dimensions });
    await failure(open({ embedder: other }).upsert({ id: 'b', text: 'b' }), 'EMBEDDER_MISMATCH', /hash:v1.*other/);
    await failure(open({ embedder: other }).search('a'), 'EMBEDDER_MISMATCH');
    expect(other.texts).toEqual([]);
    await failure(open({ embedder, language: 'english' }).search('a'), 'SETTINGS_MISMATCH', /language german/);
    await failure(open({ embedder, metric: 'l2' }).count(), 'SETTINGS_MISMATCH', /metric cosine/);
    await failure(open({}).upsert({ id: 'b', text: 'b' }), 'EMBEDDER_REQUIRED');
    expect(ids(await open({}).search('Haus'))).toEqual(['a']);
  });
});

describe('sync, list and delete', () => {
  test('sync deletes what the source lacks, within its filter', async () => {
    const docs = context.collection();
    const from = (source: string, id: string) => ({ id, text: id, metadata: { source } });
    await docs.upsert([from('wiki', 'a'), from('wiki', 'b'), from('mail', 'c')]);
    expect(await docs.sync([from('wiki', 'a')], { filter: { source: 'wiki' } })).toMatchObject({
      unchanged: 1,
      deleted: 1,
    });
    expect((await docs.list()).documents.map(({ id }) => id)).toEqual(['a', 'c']);
  });

  test('sync deletes nothing when its source breaks', async () => {
    const docs = context.collection();
    await docs.upsert(many(3));
    function* broken() {
      yield many(1)[0];
      throw new Error('disk');
    }
    await failure(docs.sync(broken()), 'SOURCE_FAILED');
    expect(await docs.count()).toBe(3);
  });

  test('list pages through everything once', async () => {
    const docs = context.collection({});
    await docs.upsert(many(25));
    const seen: string[] = [];
    let cursor: string | null = null;
    do {
      const page = await docs.list({ limit: 10, cursor });
      seen.push(...page.documents.map(({ id }) => id));
      cursor = page.cursor;
    } while (cursor);
    expect(seen.sort()).toEqual(
      many(25)
        .map(({ id }) => id)
        .sort(),
    );
    await failure(docs.list({ cursor: 'made up' }), 'INVALID_ARGUMENT', /cursor/);
  });

  test('only clear removes everything, and leaves no row behind', async () => {
    const docs = context.collection().namespace('leaving');
    await docs.upsert(many(5));
    for (const which of [{}, { filter: {} }, { filter: undefined }, { ids: undefined }])
      await failure(docs.delete(which as never), 'INVALID_FILTER', /clear\(\)/);
    expect([
      await docs.delete({ ids: [] }),
      await docs.delete({ ids: ['d1', 'd1', 'none'] }),
      await docs.clear(),
    ]).toEqual([0, 1, 4]);
    for (const table of ['documents', 'chunks', 'embeddings', 'terms']) {
      expect(await context.query(`select 1 from rag.${table} where namespace = 'leaving'`)).toEqual([]);
    }
  });
});

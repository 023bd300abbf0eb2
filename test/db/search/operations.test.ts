import { context as otelContext, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { sql } from 'drizzle-orm';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createRag, type RagEvent } from '../../../src/index.js';
import { failure, ids, noServer, recordingEmbedder, useDatabase } from '../../support/rag.js';

const context = useDatabase();

async function setUp(options = {}) {
  const embedder = recordingEmbedder();
  const events: RagEvent[] = [];
  const rag = createRag({ db: context.db, onEvent: (event) => events.push(event), ...options });
  const docs = rag.collection(context.collection().name, { embedder });
  await docs.upsert(['apple', 'orange'].map((id) => ({ id, text: `${id} fruit`, metadata: { id } })));
  embedder.texts.length = 0;
  return {
    rag,
    docs,
    embedder,
    events,
    warnings: () => events.flatMap((event) => (event.type === 'warning' ? event.code : [])),
  };
}

test('events have timings and token counts, and no text; a listener that throws breaks nothing', async () => {
  const { docs, events } = await setUp();
  await docs.namespace('acme').search('apple');
  const durationMs = expect.any(Number);
  expect(events).toMatchObject([
    { type: 'embed', purpose: 'document', texts: 2, tokens: 4, durationMs },
    { type: 'upsert', namespace: null, added: 2, tokens: 4, durationMs },
    { type: 'embed', purpose: 'query', tokens: 1 },
    { type: 'search', namespace: 'acme', mode: 'hybrid', hits: 0, durationMs },
  ]);
  expect(JSON.stringify(events)).not.toContain('apple');
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  expect(
    await createRag({ db: context.db, onEvent: () => Promise.reject(new Error('mine')) })
      .collection(docs.name)
      .search('apple'),
  ).toHaveLength(1);
  expect(warn).toHaveBeenCalled();
  warn.mockRestore();
});

test("spans nest in the app's own", async () => {
  const { docs } = await setUp();
  const exporter = new InMemorySpanExporter();
  otelContext.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
  onTestFinished(() => trace.disable());
  await trace.getTracer('app').startActiveSpan('request', (span) => docs.search('apple').finally(() => span.end()));
  await failure(docs.search({ vector: [1] }), 'INVALID_VECTOR');
  const [embed, search, request, failed] = exporter.getFinishedSpans();
  expect([embed.name, search.name, search.attributes['pg_rag.hits'], failed.status]).toEqual([
    'pg-rag.embed',
    'pg-rag.search',
    2,
    { code: 2, message: 'INVALID_VECTOR' },
  ]);
  expect([embed, search].map((span) => span.parentSpanContext!.spanId)).toEqual(
    [search, request].map((span) => span.spanContext().spanId),
  );
});

describe('the cache of query embeddings', () => {
  test('is bounded, and not shared between tenants', async () => {
    const { docs, embedder } = await setUp({ embeddingCache: { maxEntries: 2 } });
    for (const query of ['a', 'b', 'a', 'c', 'a', 'b']) await docs.search(query);
    await docs.namespace('other').search('b');
    expect(embedder.texts).toEqual(['a', 'b', 'c', 'b', 'b']);
  });

  test("uses the app's store, and goes on with a warning when that is broken", async () => {
    const store = new Map();
    const { docs, embedder, warnings } = await setUp({ embeddingCache: { maxEntries: 0, store } });
    const first = await docs.search('apple');
    expect([await docs.search('apple'), embedder.texts.length]).toEqual([first, 1]);
    for (const key of store.keys()) store.set(key, 'AAAAAA==');
    expect([await docs.search('apple'), warnings()]).toEqual([first, ['CACHE_FAILED']]);
  });

  test('a store that hangs is not taken for an outage of the embedder', async () => {
    const { docs, warnings } = await setUp({
      embeddingCache: { store: { get: () => new Promise(() => {}), set() {} } },
    });
    const [hit] = await docs.search('apple', { timeoutMs: 2900, fallback: true });
    expect([hit.similarity, warnings()]).toEqual([expect.any(Number), ['CACHE_FAILED']]);
  });
});

test('the result cache is keyed by namespace and every option, expires, and follows own writes', async () => {
  const { docs, events } = await setUp({ resultCache: { ttlMs: 60_000 } });
  const isCached = async (options = {}, handle = docs) => {
    const hits = await handle.search('fruit', options);
    for (const hit of hits) expect(hit.text).toContain('fruit');
    // A caller may change what it gets.
    for (const hit of hits) hit.text = '';
    return events.findLast((event) => event.type === 'search')!.cached;
  };
  const reranker = () => ({ id: 'same', rerank: async (_query, texts) => texts.map(() => 1) });
  const variants = [
    {},
    { limit: 1 },
    { alpha: 0.1 },
    { filter: { id: 'apple' } },
    { filter: { id: 'orange' } },
    { where: sql`${1} = 1` },
    { where: sql`${2} = 1` },
    { rerank: reranker() },
    { rerank: reranker() },
  ];
  for (const expected of [false, true]) for (const options of variants) expect(await isCached(options)).toBe(expected);
  expect([
    await isCached({}, docs.namespace('other')),
    await context.transaction((tx) => isCached({}, docs.withTransaction(tx))),
  ]).toEqual([false, false]);
  await docs.delete({ ids: ['apple'] });
  expect([await isCached(), await isCached()]).toEqual([false, true]);
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 61_000);
  expect(await isCached().finally(() => clock.mockRestore())).toBe(false);
});

describe('fallback', () => {
  test.each([
    ['fails', () => Promise.reject(new Error('down')), 'PROVIDER_FAILED'],
    ['hangs', () => new Promise(() => {}), 'TIMEOUT'],
  ])('when a model %s, it is opt-in, announced and not cached', async (_name, broken, code: never) => {
    const { rag, docs, embedder, warnings } = await setUp({ resultCache: { ttlMs: 60_000 } });
    const down = rag.collection(docs.name, { embedder: { ...embedder, embed: broken } });
    await failure(down.search('apple', { timeoutMs: 200 }), code);
    const options = { fallback: true, timeoutMs: 1500 };
    expect(await down.search('apple', options)).toMatchObject([{ documentId: 'apple', similarity: null }]);
    expect(ids(await docs.search('apple', { ...options, rerank: { id: 'down', rerank: broken } }))).toEqual([
      'apple',
      'orange',
    ]);
    expect([warnings(), (await docs.search('apple', options)).length]).toEqual([['FALLBACK', 'FALLBACK'], 2]);
  });
});

describe.skipIf(noServer)('stopping a statement', () => {
  const where = sql`pg_sleep(20) is not null`;
  const sleepers = async () =>
    (
      await context.query(
        "select 1 from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'",
      )
    ).length;

  test('a timeout stops it on the server', async () => {
    const { docs } = await setUp();
    await failure(docs.search('apple', { where, timeoutMs: 300 }), 'TIMEOUT', /300 ms/);
    expect([await sleepers(), context.pool.idleCount]).toEqual([0, context.pool.totalCount]);
  });

  test("abort stops it, and leaves the app's transaction usable", async () => {
    const { docs } = await setUp();
    await context.transaction(async (tx) => {
      const controller = new AbortController();
      const searching = failure(
        docs.withTransaction(tx).search('apple', { where, signal: controller.signal }),
        'ABORTED',
      );
      await vi.waitUntil(sleepers, 10_000);
      controller.abort();
      await searching;
      expect([await sleepers(), (await tx.query('select pg_sleep(0.3)')).rowCount]).toEqual([0, 1]);
    });
  });

  test('abort stops a write that waits for a lock', async () => {
    const { docs } = await setUp();
    await context.transaction(async (tx) => {
      await docs.withTransaction(tx).delete({ ids: ['apple'] });
      await failure(docs.upsert({ id: 'apple', text: 'new' }, { signal: AbortSignal.timeout(300) }), 'TIMEOUT');
    });
    expect(await docs.get('apple')).toBeUndefined();
  });
});

test.skipIf(noServer)("the result cache does not outlive a delete in the app's transaction", async () => {
  const { docs } = await setUp({ resultCache: { ttlMs: 60_000 } });
  await context.transaction(async (tx) => {
    await docs.withTransaction(tx).clear();
    expect(await docs.search('fruit')).toHaveLength(2);
  });
  expect(await docs.search('fruit')).toEqual([]);
});

import { beforeAll, describe, expect, test } from 'vitest';
import { createRag } from '../../src/index.js';
import { corpus } from '../support/corpus.js';
import { givenVectors, noServer, useDatabase } from '../support/rag.js';

const context = useDatabase();

const small = corpus(64);

async function loaded(rows: number, data = small) {
  const docs = context.collection({ embedder: givenVectors(data.vector(0).length) });
  await docs.upsert(data.documents(0, rows));
  return docs;
}

const warnings = ({ name }) => context.events.filter((event) => event.type === 'warning' && event.collection === name);

describe.skipIf(noServer)('tuning', () => {
  const data = corpus(256);
  let docs: Awaited<ReturnType<typeof loaded>>;
  let unseenRecall: () => Promise<number>;
  beforeAll(async () => {
    docs = await loaded(8000, data);
    // Builds are random. With fewer queries, chance alone would use up the 0.02 that tuning may be off by.
    unseenRecall = await data.recallMeter(docs, {}, 400);
  });

  test.each([
    [{ type: 'hnsw', m: 6 }, 'efSearch'],
    [{ type: 'ivfflat', lists: 100 }, 'probes'],
    [{ type: 'hnsw', quantization: 'binary' }, 'rescore'],
    [{ type: 'ivfflat', quantization: 'binary', lists: 100 }, 'probes'],
  ])('%j meets its target on unseen queries, at less effort for a lower one', async (shape: object, knob) => {
    const high = await docs.index.ensure({ ...shape, targetRecall: 0.97 });
    expect(await unseenRecall()).toBeGreaterThan(0.95);
    expect(await docs.index.recall()).toBeGreaterThan(0.95);
    const low = await docs.index.ensure({ ...shape, targetRecall: 0.85, queries: data.queries(200, 2_000_000) });
    expect([low.action, low.name, low[knob] < high[knob]]).toEqual(['tuned', high.name, true]);
    expect(await unseenRecall()).toSatisfy((recall) => recall > 0.82 && recall < 0.9);
  });

  test('a target out of reach is reported, with the best recall', async () => {
    const docs = context.collection({ embedder: givenVectors(64) });
    // With no negative element, every vector has the same bits.
    await docs.upsert(
      small
        .documents(0, 4000)
        .map((one) => ({ ...one, chunks: [{ text: 'a', embedding: one.chunks[0].embedding.map((x) => x + 1) }] })),
    );
    const result = await docs.index.ensure({ type: 'ivfflat', quantization: 'binary', queries: small.queries(20) });
    expect(result).toMatchObject({
      meetsTarget: false,
      recall: expect.toSatisfy((recall) => recall > 0.2 && recall < 0.9),
    });
    expect(warnings(docs)).toMatchObject([
      { code: 'RECALL_BELOW_TARGET', message: expect.stringContaining(result.recall!.toFixed(3)) },
    ]);
  });
});

describe.skipIf(noServer)('beside other work', () => {
  test('of two processes that ask at once, one builds, with progress', async () => {
    const { name } = await loaded(6000);
    const seen = [];
    const ensure = () =>
      createRag({ db: context.pool })
        .collection(name, { embedder: givenVectors(64) })
        .index.ensure({ efConstruction: 200, onProgress: (progress) => seen.push(progress) });
    expect((await Promise.all([ensure(), ensure()])).map(({ action }) => action).sort()).toEqual([
      'built',
      'unchanged',
    ]);
    expect(new Set(seen.map(({ phase }) => phase))).toEqual(new Set(['waiting', 'building', 'tuning']));
    expect(seen.some(({ fraction }) => fraction > 0 && fraction < 1)).toBe(true);
  });
});

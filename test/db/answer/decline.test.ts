import { beforeAll, expect, test, vi } from 'vitest';
import { type Collection, createRag } from '../../../src/index.js';
import { failure, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();
// A question about money lies on the first axis, and any other on the last.
const embedder = {
  id: 'axes',
  dimensions: 3,
  embed: async (texts: string[]) => texts.map((text) => (text.includes('money') ? [1, 0, 0] : [0, 0, 1])),
};
const declineBelow = 0.5;
let docs: Collection;
const found = async (question: string, options = {}, from = docs) =>
  ids((await from.context(question, { declineBelow, ...options })).passages);

beforeAll(async () => {
  docs = context.collection({ embedder });
  await docs.upsert([
    { id: 'refunds', metadata: { team: 'a' }, chunks: [{ text: 'Refunds take five days.', embedding: [1, 0.2, 0] }] },
    { id: 'errors', metadata: { team: 'b' }, chunks: [{ text: 'ERR-4021 is a full disk.', embedding: [0, 1, 0] }] },
  ]);
});

test.each(['hybrid', 'vector', 'keyword'])('in %s mode, all hits stay or none does', async (mode) => {
  for (const question of ['money for a disk', 'What is ERR-4021?']) {
    const all = ids(await docs.search(question, { mode } as never));
    expect([all.length > 0, await found(question, { mode })]).toEqual([true, all]);
  }
  for (const question of ['a disk of the zebra', 'ERR-4022', 'what is it?'])
    expect(await found(question, { mode })).toEqual([]);
});

test('the limit and the reranker do not change the verdict, but a filter does', async () => {
  const rerank = { id: 'r', rerank: vi.fn(async (_, texts) => texts.map((text) => Number(text.includes('disk')))) };
  expect(await found('zebra disk', { rerank })).toEqual([]);
  expect(rerank.rerank).not.toHaveBeenCalled();
  expect(await found('money disk', { limit: 1, rerank })).toEqual(['errors']);
  expect(await found('money disk', { limit: 1, alpha: 0 })).toEqual(['errors']);
  expect(await found('money disk', { filter: { team: 'b' } })).toEqual([]);
  expect(await found('ERR-4021', { filter: { team: 'a' } })).toEqual([]);
});

test('a search that falls back to keywords is not declined, and one with no embedder is refused', async () => {
  const down = context.rag.collection(docs.name, {
    embedder: { ...embedder, embed: () => Promise.reject(new Error('Down.')) },
  });
  expect(await found('a disk of a giraffe', { fallback: true }, down)).toEqual(['errors']);
  await failure(found('disk', {}, context.rag.collection(docs.name)), 'EMBEDDER_REQUIRED', /declineBelow/);
});

test('a cached result serves only its own threshold', async () => {
  const cached = createRag({ db: context.db, resultCache: { ttlMs: 60_000 } }).collection(docs.name, { embedder });
  expect(await found('money', {}, cached)).toHaveLength(2);
  expect(await found('money', { declineBelow: 0.99 }, cached)).toEqual([]);
});

test('a declined question gets noAnswer without the model, and is a miss in an evaluation', async () => {
  const model = { stream: vi.fn() };
  const options = { model, declineBelow, noAnswer: 'Ask us.' };
  expect(await docs.answer('zebra', options)).toMatchObject({ text: 'Ask us.', grounded: false, passages: [] });
  const events = [];
  for await (const event of docs.streamAnswer('zebra', options)) events.push(event);
  expect(events).toMatchObject([{ passages: [] }, { type: 'text', text: 'Ask us.' }, { type: 'done' }]);
  expect(model.stream).not.toHaveBeenCalled();
  const cases = ['zebra', 'money'].map((query) => ({ query, relevant: ['refunds'] }));
  expect((await docs.evaluate(cases, { declineBelow })).hitRate).toBe(0.5);
});

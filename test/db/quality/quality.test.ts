import { describe, expect, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { failure, givenVectors, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const saying = (write: (messages) => string) => ({
  async *stream(messages) {
    yield { text: write(messages) };
  },
});
const policies = [
  { id: 'refunds', text: 'Refunds take five days.' },
  { id: 'shipping', text: 'Parcels take a week.' },
];

describe('evaluate', () => {
  test('the metrics equal values worked out by hand', async () => {
    const docs = context.collection({ embedder: givenVectors(2) });
    // Ranked a, b, c, d. The two chunks of a count as one document.
    await docs.upsert(
      [...'abcd'].map((id, at) => ({
        id,
        chunks: (at ? [at] : [0, 0.1]).map((y) => ({ text: id, embedding: [1, y] })),
      })),
    );
    const query = { vector: [1, 0] };
    const result = await docs.evaluate(
      [
        { query, relevant: ['b', 'd'] },
        { query, relevant: { a: 1, b: 0, c: 3 } },
        { query, relevant: ['d'] },
      ],
      { k: 3 },
    );
    const near = (value: number) => expect.closeTo(value, 4);
    expect(result.cases).toMatchObject([
      // (1 / log2 3) / (1 + 1 / log2 3) = 0.63093 / 1.63093
      { retrieved: ['a', 'b', 'c'], ndcg: near(0.38685), recall: 0.5, mrr: 0.5, hitRate: 1 },
      // (1 + 3 / 2) / (3 + 1 / log2 3) = 2.5 / 3.63093
      { ndcg: near(0.68853), recall: 1, mrr: 1, hitRate: 1 },
      { ndcg: 0, recall: 0, mrr: 0, hitRate: 0 },
    ]);
    expect(result).toMatchObject({ k: 3, ndcg: near(0.35846), recall: 0.5, mrr: 0.5, hitRate: near(2 / 3) });
    await failure(
      docs.evaluate([
        { query, relevant: ['a'] },
        { query, relevant: [] },
      ]),
      'INVALID_ARGUMENT',
      /Case 2 has no relevant/,
    );
  });

  test('it names the relevant documents that the namespace lacks', async () => {
    const docs = context.collection();
    await docs.upsert({ id: 'here', text: 'word' });
    await docs.namespace('other').upsert({ id: 'there', text: 'word' });
    expect((await docs.evaluate([{ query: 'word', relevant: ['here', 'there'] }])).missing).toEqual(['there']);
  });

  test('with a model, it checks the answers and has them judged', async () => {
    const docs = context.collection({});
    await docs.upsert(policies);
    const model = saying(([, { content }]) => (content.endsWith('refunds') ? 'FIVE  days [1].' : 'A year [1].'));
    const judge = saying(([, { content }]) => (content.includes('A year') ? '**Unsupported**' : 'SUPPORTED'));
    const cases = [
      { query: 'refunds', relevant: ['refunds'], answerContains: 'five days' },
      { query: 'parcels', relevant: ['shipping'], answerContains: ['week'] },
      { query: 'zebra', relevant: ['shipping'] },
    ];
    const result = await docs.evaluate(cases, { model, judge });
    expect(result.cases.map(({ answer }) => [answer!.containsExpected, answer!.modelJudgedFaithful])).toEqual([
      [true, true],
      [false, false],
      [null, null],
    ]);
    expect(result.answers).toEqual({ containsExpected: 0.5, modelJudgedFaithful: 0.5 });
  });
});

describe('the query log', () => {
  async function logging() {
    const docs = context.collection({ embedder: hashEmbedder(), queryLog: true });
    await docs.upsert(policies);
    return docs;
  }

  test('is off by default', async () => {
    const docs = context.collection();
    await docs.upsert(policies);
    await docs.search('refunds');
    expect(await docs.queryLog.list()).toEqual([]);
  });

  test('keeps questions, hits and the passages of answers, for each namespace', async () => {
    const docs = await logging();
    const [hit] = await docs.search('refunds');
    await docs.answer('parcels', { model: saying(() => 'A week [1].') });
    await docs.evaluate([{ query: 'not logged', relevant: ['refunds'] }]);
    await docs.namespace('other').search('private');
    expect(await docs.queryLog.list()).toMatchObject([
      { question: 'parcels', passages: [{ documentId: 'shipping', cited: true }, { cited: false }] },
      {
        question: 'refunds',
        at: expect.any(Date),
        passages: null,
        hits: [{ documentId: 'refunds', score: hit.score }, {}],
        durationMs: expect.any(Number),
      },
    ]);
    expect([
      await docs.queryLog.prune({ before: new Date(0) }),
      await docs.queryLog.prune({ before: new Date(Date.now() + 60_000) }),
    ]).toEqual([0, 2]);
    expect(await docs.namespace('other').queryLog.list()).toMatchObject([{ question: 'private' }]);
  });

  test('lists the questions that found nothing or little', async () => {
    const docs = await logging();
    for (const question of ['refunds', 'zebra', 'zebra']) await docs.search(question);
    await docs.search('quagga', { mode: 'keyword' });
    await docs.answer('parcels', { model: saying(() => 'The sources do not say.') });
    expect((await docs.queryLog.gaps()).map(({ question, times }) => `${times} ${question}`)).toEqual([
      '2 zebra',
      '1 parcels',
      '1 quagga',
    ]);
  });

  test("a failure to log fails neither the search nor the app's transaction", async () => {
    const docs = await logging();
    await context.transaction(async (tx) => {
      await tx.query("alter table rag.query_log add check (question <> 'refused')");
      expect(await docs.withTransaction(tx).search('refused')).toHaveLength(2);
      expect((await tx.query('select 1')).rows).toHaveLength(1);
    });
    expect(context.events.at(-1)).toMatchObject({ code: 'LOG_FAILED' });
  });
});

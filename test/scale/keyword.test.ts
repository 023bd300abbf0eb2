import { expect, test } from 'vitest';
import { useDatabase } from '../support/rag.js';
import { zipfTexts } from '../support/synthetic.js';

const context = useDatabase();

test('pruning keeps the exact top ten while scoring far fewer chunks', async () => {
  const { text, question } = zipfTexts({ words: 60 });
  const docs = context.collection({});
  await docs.upsert(Array.from({ length: 5000 }, (_, at) => ({ id: `d${at}`, chunks: [{ text: text(at) }] })));
  const totals = { kept: 0, wanted: 0, scored: 0, scoredExactly: 0 };
  for (let at = 0; at < 40; at++) {
    const [pruned, exact] = [await docs.explain(question(at)), await docs.explain(question(at), { exact: true })];
    totals.kept += pruned.hits.filter((hit) => hit.score >= exact.hits.at(-1)!.score - 1e-9).length;
    totals.wanted += exact.hits.length;
    totals.scored += pruned.keyword!.scored;
    totals.scoredExactly += exact.keyword!.scored;
  }
  expect(totals.kept / totals.wanted).toBeGreaterThan(0.98);
  expect(totals.scored).toBeLessThan(totals.scoredExactly / 2);
});

test('a rare term is found behind thousands of chunks that share the common ones', async () => {
  const docs = context.collection({});
  const chunks = (count: number, text: string) =>
    Array.from({ length: count }, (_, at) => ({ text: `${text} n${at % 7}` }));
  await docs.upsert([
    { id: 'manuals', chunks: chunks(5100, 'acme router service manual') },
    { id: 'others', chunks: chunks(14_000, 'other') },
  ]);
  await docs.upsert({ id: 'rare', text: 'acme router service manual okapi' });
  const { hits, keyword } = await docs.explain('acme router service manual okapi');
  expect([hits[0].documentId, keyword!.capped]).toEqual(['rare', true]);
});

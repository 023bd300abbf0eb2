import { expect, test } from 'vitest';
import { useDatabase } from '../support/rag.js';
import { zipfTexts } from '../support/synthetic.js';

const context = useDatabase();

test('the top ten are those of an exact search', async () => {
  const { text, question } = zipfTexts({ words: 60 });
  const docs = context.collection({});
  await docs.upsert(Array.from({ length: 5000 }, (_, at) => ({ id: `d${at}`, chunks: [{ text: text(at) }] })));
  for (let at = 0; at < 40; at++) {
    const [{ hits, keyword }, exact] = [
      await docs.explain(question(at)),
      await docs.search(question(at), { exact: true }),
    ];
    expect([hits, keyword!.capped]).toEqual([exact, false]);
  }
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
  expect([hits[0].documentId, keyword!.capped]).toEqual(['rare', false]);
});

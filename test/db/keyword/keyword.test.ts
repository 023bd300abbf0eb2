import fc from 'fast-check';
import { expect, test } from 'vitest';
import { driftedTerms, failure, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();

function referenceScores(corpus: Map<string, string[]>, query: string[]) {
  const all = [...corpus.values()];
  const average = all.flat().length / all.length;
  const score = (words: string[], term: string) => {
    const frequency = words.filter((word) => word === term).length;
    const holders = all.filter((other) => other.includes(term)).length;
    const idf = Math.log(1 + (all.length - holders + 0.5) / (holders + 0.5));
    return (idf * frequency * 2.2) / (frequency + 1.2 * (0.25 + (0.75 * words.length) / average));
  };
  const scores = [...corpus].map(
    ([id, words]) => [id, [...new Set(query)].reduce((sum, term) => sum + score(words, term), 0)] as const,
  );
  return new Map(scores.filter(([, total]) => total > 0));
}

test('BM25 equals a plain reference after random upserts and deletes', async () => {
  const words = fc.array(fc.constantFrom(...'ant bee cat dog eel fox gnu hen'.split(' ')), {
    minLength: 1,
    maxLength: 12,
  });
  const step = fc.record({
    tenant: fc.constantFrom('a', 'b'),
    id: fc.constantFrom(...'123456'),
    words: fc.option(words, { freq: 4 }),
  });
  const property = fc.asyncProperty(fc.array(step, { minLength: 5, maxLength: 20 }), words, async (steps, query) => {
    const docs = context.collection({ language: 'simple' });
    const corpus = new Map<string, string[]>();
    for (const { tenant, id, words } of steps) {
      if (words) await docs.namespace(tenant).upsert({ id, text: words.join(' ') });
      else await docs.namespace(tenant).delete({ ids: [id] });
      if (tenant === 'a') words ? corpus.set(id, words) : corpus.delete(id);
    }
    const expected = referenceScores(corpus, query);
    const hits = await docs.namespace('a').search(query.join(' '));
    expect(ids(hits).sort()).toEqual([...expected.keys()].sort());
    for (const hit of hits) expect(hit.keywordScore).toBeCloseTo(expected.get(hit.documentId)!, 9);
  });
  await fc.assert(property, { seed: 1, numRuns: 25 });
  expect(await driftedTerms(context)).toEqual([]);
});

test('a question needs only some of its words, and no text is syntax', async () => {
  const docs = context.collection({});
  await docs.upsert({ id: 'refunds', text: 'Refunds take five days' });
  expect(ids(await docs.search('how long do refunds usually take'))).toEqual(['refunds']);
  for (const query of [
    'https://example.com/a?b=c&d',
    'the of and',
    'a & !(b',
    "'; drop table x; --",
    '\\',
    '\0',
    '  ',
    'x'.repeat(30_000),
  ]) {
    expect(await docs.search(query)).toEqual([]);
  }
});

test('titles and headings are searched', async () => {
  const docs = context.collection({ chunking: { maxTokens: 8 } });
  await docs.upsert([
    { id: 'a', title: 'Zebra', text: '# Okapi\n\nOne short line is here.\n\nThen another short line follows.' },
    { id: 'b', title: 'Quagga', text: '' },
  ]);
  const { chunkCount } = (await docs.get('a'))!;
  expect(chunkCount).toBeGreaterThan(1);
  for (const word of ['zebra', 'okapi']) expect(await docs.search(word)).toHaveLength(chunkCount);
  expect(ids(await docs.search('quagga'))).toEqual(['b']);
});

test('an unknown language is refused before anything is stored', async () => {
  const docs = context.collection({ language: 'klingon' });
  await failure(docs.upsert({ id: 'a', text: 'b' }), 'INVALID_ARGUMENT', /"klingon".*german/);
  expect((await context.rag.collections()).map(({ name }) => name)).not.toContain(docs.name);
});

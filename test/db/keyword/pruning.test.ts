import { beforeAll, describe, expect, test } from 'vitest';
import type { Collection } from '../../../src/index.js';
import { useDatabase } from '../../support/rag.js';

const context = useDatabase();

describe('keyword pruning', () => {
  let docs: Collection;
  beforeAll(async () => {
    docs = context.collection({});
    const text = (n: number) =>
      `common everywhere ${n % 5 === 0 ? 'alpha' : ''} ${n % 25 === 0 ? 'beta' : ''} ${n === 6999 ? 'needle' : ''}`;
    await docs.upsert(
      Array.from({ length: 7000 }, (_, n) => ({
        id: `d${n}`,
        metadata: { hasBeta: n % 25 === 0 },
        chunks: [{ text: text(n) }],
      })),
    );
  });

  test('loosens when a filter removes the most promising chunks', async () => {
    const { keyword, hits } = await docs.explain('alpha beta', { filter: { hasBeta: false } });
    expect([keyword!.rounds > 1, hits.length]).toEqual([true, 10]);
  });

  test('does bounded work when every term is common, and says so', async () => {
    expect(await docs.explain('common everywhere')).toMatchObject({
      keyword: { scored: 5000, capped: true },
      hits: { length: 10 },
    });
    expect((await docs.explain('common', { exact: true })).keyword).toMatchObject({ scored: 7000, capped: false });
  });

  test('keeps a rare match when a common term must fill the list', async () => {
    expect(await docs.search('common needle')).toMatchObject({ 0: { documentId: 'd6999' }, length: 10 });
  });
});

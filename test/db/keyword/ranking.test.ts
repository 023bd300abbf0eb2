import { beforeAll, describe, expect, test } from 'vitest';
import type { Collection, SearchOptions } from '../../../src/index.js';
import { ids, migratedDatabase, useDatabase } from '../../support/rag.js';
import { zipfTexts } from '../../support/synthetic.js';
import { setThresholds } from '../../support/thresholds.js';

const context = useDatabase();
const ranked = (hits: { documentId: string; score: number }[]) =>
  hits.map(({ documentId, score }) => [documentId, score.toFixed(9)]);

describe('on words with the frequencies of real text', () => {
  const { text, question } = zipfTexts({ words: 30 });
  let docs: Collection;
  let commonest: string[];
  beforeAll(async () => {
    docs = context.collection({});
    const texts = Array.from({ length: 1500 }, (_, at) => text(at));
    await docs.upsert(texts.map((one, at) => ({ id: `d${at}`, metadata: { part: at % 20 }, chunks: [{ text: one }] })));
    // Postings that cancel each other, and rows that have not been merged.
    await docs.delete({ ids: texts.slice(0, 100).map((_, at) => `d${at * 7}`) });
    for (let at = 0; at < 10; at++) await docs.upsert({ id: `d${at * 11}`, text: text(9000 + at) });
    const counts = new Map<string, number>();
    for (const word of texts.join(' ').split(/\W+/)) counts.set(word, (counts.get(word) ?? 0) + 1);
    // Only the made-up words, since the others are stop words.
    commonest = [...counts.keys()]
      .filter((word) => /^([bdfgklmnprtvz][aiou]){2,}$/.test(word))
      .sort((a, b) => counts.get(b)! - counts.get(a)!)
      .slice(0, 12);
  });

  test.each<[string, SearchOptions]>([
    ['no filter', {}],
    ['a broad filter', { filter: { part: { $gte: 5 } } }],
    ['a narrow filter', { filter: { part: 7 } }],
    ['all words', { match: 'all' }],
    ['a boost', { boost: [{ filter: { part: 3 }, weight: 0.5 }] }],
  ])('the top ten are those of an exact search, with %s', async (_, options) => {
    const pairs = commonest.slice(1, 7).map((word, at) => `${commonest[at]} ${word}`);
    for (const query of [...commonest, ...pairs, ...Array.from({ length: 12 }, (_, at) => question(at))]) {
      const [plain, exact] = [await docs.search(query, options), await docs.search(query, { ...options, exact: true })];
      expect(ranked(plain), query).toEqual(ranked(exact));
    }
    expect(await docs.search(commonest[0], options)).toHaveLength(10);
  });

  test('leaving the longest lists unread keeps 99% of the top ten, and explain says so', async () => {
    setThresholds({ longestList: 150 });
    const totals = { kept: 0, wanted: 0, pruned: 0 };
    for (let at = 0; at < 30; at++) {
      const query = `${text(5000 + at)} ${commonest[at % 3]}`;
      const [{ hits, keyword }, exact] = [await docs.explain(query), await docs.search(query, { exact: true })];
      totals.kept += exact.filter((hit) => ids(hits).includes(hit.documentId)).length;
      totals.wanted += exact.length;
      totals.pruned += Number(keyword!.plan === 'pruned');
    }
    expect(totals.pruned).toBeGreaterThan(10);
    expect(totals.kept / totals.wanted).toBeGreaterThanOrEqual(0.99);
    for (const word of commonest)
      expect(ranked(await docs.search(word))).toEqual(ranked(await docs.search(word, { exact: true })));
  });
});

describe('among thousands of chunks that share their words', () => {
  let docs: Collection;
  beforeAll(async () => {
    docs = context.collection({});
    const text = (n: number) =>
      `refund everywhere ${n % 5 === 0 ? 'alpha' : ''} ${n % 25 === 0 ? 'beta' : ''} ${n === 5999 ? 'needle' : ''}`;
    await docs.upsert(
      Array.from({ length: 6000 }, (_, n) => ({
        id: `d${n}`,
        metadata: { hasBeta: n % 25 === 0 },
        chunks: [{ text: text(n) }],
      })),
    );
    await docs.upsert({ id: 'policy', title: 'Refund policy', text: 'Ask for a refund. A refund takes a week.' });
  });

  test('the best chunk is first, though it was added last', async () => {
    expect(await docs.explain('refund')).toMatchObject({
      hits: { 0: { documentId: 'policy' } },
      keyword: { plan: 'all', scored: 6001, capped: false },
    });
  });

  test('reads on when a filter removes the best chunks', async () => {
    const { keyword, hits } = await docs.explain('alpha beta', { filter: { hasBeta: false } });
    expect([keyword!.rounds > 1, hits.length]).toEqual([true, 10]);
  });

  test.each([40_000, 100])(
    'a rare match leads, and a common term fills the list (longest list: %i)',
    async (longestList) => {
      setThresholds({ longestList });
      expect(await docs.search('everywhere needle')).toMatchObject({ 0: { documentId: 'd5999' }, length: 10 });
    },
  );
});

describe('the order of matches', () => {
  const search = async (query: string, documents: Record<string, string>, options: SearchOptions = {}) => {
    const docs = context.collection({});
    await docs.upsert(Object.entries(documents).map(([id, text]) => ({ id, text })));
    return ids(await docs.search(query, options));
  };

  test('the word as typed comes before other words of its stem', async () => {
    const documents = { a: 'An animal runs.', b: 'An animation runs.', c: 'The animals run.' };
    expect((await search('animation', documents))[0]).toBe('b');
    expect((await search('animal', documents))[0]).toBe('a');
    expect(await search('animals', documents)).toEqual(['c', 'a', 'b']);
  });

  test('the page whose title is the query comes first', async () => {
    const docs = context.collection({});
    await docs.upsert([
      {
        id: 'appeals',
        title: 'Appeals about refused trade parking permits',
        text: 'Parking permits may be refused. Appeals on parking permits go to the parking permits office.',
      },
      { id: 'permits', title: 'Parking permits', text: 'Residents can apply online, with proof of their address.' },
      { id: 'bins', title: 'Bins', text: 'They are emptied on Mondays.' },
    ]);
    for (const query of ['Parking permits', 'parking PERMITS?'])
      expect(ids(await docs.search(query))).toEqual(['permits', 'appeals']);
  });

  test('so does one whose title is an identifier', async () => {
    const docs = context.collection({});
    await docs.upsert([
      { id: 'page', title: 'user_id', text: 'The column that names the owner of a row.' },
      { id: 'other', title: 'user_id user_id appeals', text: 'user_id '.repeat(5) },
      ...Array.from({ length: 20 }, (_, at) => ({ id: `d${at}`, text: 'Bins are emptied on Mondays.' })),
    ]);
    expect(ids(await docs.search('user_id'))).toEqual(['page', 'other']);
  });

  test('a typo that one document shares still finds the word that was meant', async () => {
    const documents = { article: 'Reset your password. A password has ten letters.', ticket: 'I forgot my pasword.' };
    expect((await search('pasword', documents, { typos: true })).toSorted()).toEqual(['article', 'ticket']);
    expect(await search('password', documents, { typos: true })).toEqual(['article']);
  });
});

describe('while a person types', () => {
  let docs: Collection;
  beforeAll(async () => {
    docs = context.collection({});
    await docs.upsert([
      { id: 'pool', text: 'The connection is returned to the pool.' },
      { id: 'undo', text: 'You can roll back a transaction.' },
      { id: 'walk', text: 'She walks to the stations.' },
      { id: 'other', text: 'Contracts, rolls and walls.' },
    ]);
  });

  test.each([
    ['conection', 'pool'],
    ['rollback', 'undo'],
    ['walking between stations', 'walk'],
    ['the pool', 'pool'],
  ])('no keystroke of "%s" empties the results', async (query, meant) => {
    for (const match of ['any', 'all'] as const) {
      for (let length = 1; length <= query.length; length++) {
        const typed = query.slice(0, length);
        expect(await docs.search(typed, { prefix: true, typos: true, match }), `${typed}|${match}`).not.toEqual([]);
      }
      expect(ids(await docs.search(query, { prefix: true, typos: true, match }))[0]).toBe(meant);
    }
  });
});

test('words are found after an upgrade of Postgres has changed their stems, and the doctor mends them', async () => {
  const context = await migratedDatabase();
  const docs = context.rag.collection('docs');
  await docs.upsert([
    { id: 'a', text: 'She added a row to the organization.' },
    { id: 'b', text: 'We are adding columns.' },
  ]);
  // What another version's stemmer would have stored.
  await context.query(`
    update rag.terms set stem = 'old-' || stem
    where term in ('added', 'adding', 'organization') and collection_id = (select id from rag.collections where name = '${docs.name}')`);
  expect(ids(await docs.search('organization'))).toEqual(['a']);
  expect(ids(await docs.search('added'))).toContain('a');

  const problems = async (repair = false) =>
    (await context.rag.doctor({ repair })).findings.filter(({ collection }) => collection === docs.name);
  expect(await problems()).toMatchObject([{ code: 'ANALYSIS_OUTDATED' }]);
  await problems(true);
  expect(await problems()).toEqual([]);
  expect(ids(await docs.search('organizations'))).toEqual(['a']);
});

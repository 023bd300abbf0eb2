// How much the keyword side of a hybrid search counts.
import { beforeAll, expect, test } from 'vitest';
import type { Collection } from '../../../src/index.js';
import { givenVectors, ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();
let docs: Collection;
const at = (angle: number) => [Math.cos(angle), Math.sin(angle)];
const best = async (text: string, options = {}) => ids(await docs.search({ text, vector: at(0) }, options))[0];

beforeAll(async () => {
  docs = context.collection({ embedder: givenVectors(2) });
  const texts = {
    meant: 'Erstattungen dauern fünf Werktage.',
    chance: 'Das Hotel steht am See, seit dem 20th Jubiläum.',
    codes: 'Fehler ERR-4021, E77X, max_retries, getUser und 482113.',
    ...Object.fromEntries(Array.from({ length: 20 }, (_, n) => [`other${n}`, 'Pakete kommen binnen einer Woche.'])),
  };
  await docs.upsert(
    Object.entries(texts).map(([id, text], n) => ({ id, chunks: [{ text, embedding: at(n && 0.5 + n / 50) }] })),
  );
});

test.each(['hotel', '20th'])('one chance word of a long question does not outrank its meaning: %s', async (word) => {
  const question = `how long until the ${word} returns my money after cancelling a booking?`;
  expect([await best(question), await best(question, { alpha: 0 })]).toEqual(['meant', 'chance']);
});

test('a match of most of the words counts in full', async () => {
  expect(await best('Hotel See Parkplatz')).toBe('chance');
});

test.each(['ERR-4021', 'E77X', 'max_retries', 'getUser', '482113'])(
  'a code counts in full among unknown words: %s',
  async (code) => {
    expect(await best(`why does my printer keep showing ${code} whenever somebody restarts the office router?`)).toBe(
      'codes',
    );
  },
);

import { expect, test } from 'vitest';
import { ChunkLists } from '../../../src/keyword/lists.js';
import { encodePostings, netPostings } from '../../../src/keyword/postings.js';
import { seededRandom } from '../../support/synthetic.js';

const inFours = (items: number[]) =>
  Array.from({ length: items.length / 4 }, (_, at) => items.slice(4 * at, 4 * at + 4));
const sorted = (postings: number[][]) => postings.map(String).sort();

test('the greatest numbers survive', () => {
  const postings = [2 ** 43 - 1, 2 ** 20 - 1, 765, 2 ** 20, 0, 0, 1, 0];
  expect(netPostings(encodePostings(postings))).toEqual(postings);
});

test('rows that are joined in any order give the postings that are left', () => {
  const random = seededRandom(3);
  const below = (count: number) => Math.floor(random() * count);
  for (let round = 0; round < 200; round++) {
    const live = new Map<string, number[]>();
    const rows = Array.from({ length: 1 + below(6) }, () => {
      const row: number[] = [];
      for (let change = below(30); change > 0; change--) {
        const [document, slot] = [below(8) * 2 ** (below(3) * 19), below(3) * 70];
        const old = live.get(`${document} ${slot}`);
        const posting = old ? [document, slot, -old[2], old[3]] : [document, slot, 1 + below(2) * 99, below(3) * 200];
        if (!live.delete(`${document} ${slot}`)) live.set(`${document} ${slot}`, posting);
        row.push(...posting);
      }
      return encodePostings(row);
    }).sort(() => random() - 0.5);
    const wanted = sorted([...live.values()]);

    // A merge may see only some of the rows.
    const merged = [encodePostings(netPostings(Buffer.concat(rows.slice(1)))), rows[0]];
    expect(sorted(inFours(netPostings(Buffer.concat(merged))))).toEqual(wanted);

    const lists = new ChunkLists();
    lists.add([['word', Buffer.concat(rows)]]);
    const { chunks, frequencies } = lists.anyOf(['word']);
    const { documents, slots } = lists.chunks;
    const read = Array.from(chunks, (at, place) => [documents[at], slots[at], frequencies[place], lists.lengths[at]]);
    expect(sorted(read)).toEqual(wanted);
  }
});

// A small seeded corpus with many ties, whose right results can be worked out without the library.
import { seededRandom } from './synthetic.js';

/** No word is a stop word, or shares its stem with another. The first are the most common. */
export const words = 'otter walrus heron badger falcon lizard salmon beetle turtle rabbit spider donkey'.split(' ');

export function library(count: number, seed = 1) {
  const random = seededRandom(seed);
  const some = <Item>(least: number, most: number, make: () => Item) =>
    Array.from({ length: least + Math.floor(random() * (most - least + 1)) }, make);
  const pick = <Item>(items: Item[]) => items[Math.floor(random() ** 2 * items.length)];
  const text = (least: number, most: number) => some(least, most, () => pick(words)).join(' ');
  return Array.from({ length: count }, (_, n) => ({
    id: `d${n}`,
    title: random() < 0.5 ? text(1, 2) : null,
    metadata: {
      n,
      team: pick(['red', 'green', 'blue']),
      tags: some(0, 3, () => pick(['a', 'b', 'c', "d'", '1'])),
      ...(random() < 0.8 && { mixed: pick([1, '1', true, 'true', 2.5, false, null, [1, 'x', null], { a: 1 }]) }),
    },
    chunks: some(1, 4, () => ({ text: text(1, 6), headings: random() < 0.3 ? [text(1, 2)] : [] })),
  }));
}

export type Book = ReturnType<typeof library>[number];

export const key = ({ documentId, chunkIndex }) => `${documentId}#${chunkIndex}`;

/** Every chunk, and whether its title, a heading or its text has a word or a phrase. */
export const chunksOf = (books: Book[]) =>
  books.flatMap((book) =>
    book.chunks.map(({ text, headings }, chunkIndex) => ({
      book,
      key: key({ documentId: book.id, chunkIndex }),
      has: (phrase: string) => [book.title, ...headings, text].some((field) => ` ${field} `.includes(` ${phrase} `)),
    })),
  );

/** What the ranges cut out of a text. */
export const marked = (text: string, ranges: { start: number; end: number }[]) =>
  ranges.map(({ start, end }) => text.slice(start, end));

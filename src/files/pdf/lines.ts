// Gathers pieces into lines, and the pieces of a line into spans that wide gaps set apart.
import type { Font, Piece } from './pieces.js';

export interface Span {
  text: string;
  left: number;
  right: number;
  pieces: Piece[];
}

export interface Line extends Span {
  y: number;
  /** The size and font of most of its text. A table or a form's value has the size 0. */
  size: number;
  font: Font;
  bold: boolean;
  spans: Span[];
  table?: string[][] | undefined;
}

export const rightToLeft = /[\p{sc=Arabic}\p{sc=Hebrew}\p{sc=Syriac}\p{sc=Thaana}]/gu;

export const count = (text: string, pattern: RegExp): number => text.match(pattern)?.length ?? 0;

export const isRightToLeft = (text: string): boolean =>
  text.search(rightToLeft) !== -1 && count(text, rightToLeft) > count(text, /\p{L}/gu) / 2;

export const isBulleted = (text: string): boolean => /^[•◦▪●■]/.test(text);

export const share = <Item>(items: Item[], test: (item: Item, at: number) => unknown): number =>
  items.filter(test).length / (items.length || 1);

export const leftOf = (items: { left: number }[]): number => items.reduce((x, { left }) => Math.min(x, left), Infinity);

export const rightOf = (items: { right: number }[]): number =>
  items.reduce((x, { right }) => Math.max(x, right), -Infinity);

/** The value that the most characters have. */
export function commonest<Item extends { text: string }, Value>(
  items: Item[],
  read: (item: Item) => Value,
): Value | undefined {
  const characters = new Map<Value, number>();
  for (const item of items) characters.set(read(item), (characters.get(read(item)) ?? 0) + item.text.length);
  return [...characters].sort((a, b) => b[1] - a[1])[0]?.[0];
}

export const tidy = (text: string): string =>
  text
    .replace(/[\uFB00-\uFDFF\uFE70-\uFEFC]/g, (ligature) => ligature.normalize('NFKC'))
    .replace(/[\s\p{Cc}]+/gu, ' ')
    .trim()
    .normalize('NFC');

/** From the top down. */
export function toLines(pieces: Piece[]): Line[] {
  const groups: Piece[][] = [];
  let first: Piece | undefined;
  for (const piece of pieces.toSorted((a, b) => a.y - b.y)) {
    if (first && !first.table && !piece.table && piece.y - first.y < 0.45 * Math.min(piece.size, first.size))
      groups.at(-1)!.push(piece);
    else {
      groups.push([piece]);
      first = piece;
    }
  }
  return groups.map(toLine);
}

function toLine(pieces: Piece[]): Line {
  pieces.sort((a, b) => a.left - b.left || a.order - b.order);
  const groups: Piece[][] = [];
  let edge = -Infinity;
  for (const [at, piece] of pieces.entries()) {
    const last = pieces[at - 1];
    // Accounts set the currency sign far to the left of its amount.
    const isAmount = last && /^\p{Sc}$/u.test(last.text) && /^[\d(—–-]/.test(piece.text);
    const isItem =
      last?.text.length === 1 &&
      isBulleted(last.text) &&
      piece.left - edge < 3 * piece.size &&
      /^\p{L}/u.test(piece.text);
    if (last && !last.leads && (isAmount || isItem || piece.left - edge < 0.7 * Math.max(piece.size, last.size)))
      groups.at(-1)!.push(piece);
    else groups.push([piece]);
    edge = Math.max(edge, piece.right);
  }
  const spans = groups.map(toSpan);
  const worded = pieces.filter(({ text }) => /\p{L}/u.test(text));
  return {
    ...(spans.length === 1 ? spans[0]! : toSpan(pieces)),
    y: commonest(pieces, ({ y }) => y)!,
    size: pieces[0]!.table ? 0 : commonest(pieces, ({ size }) => Math.round(size * 10) / 10)!,
    font: commonest(pieces, ({ font }) => font)!,
    bold:
      worded.length > 0 &&
      worded.every(({ font, text }) => font.bold || text.length === 1) &&
      worded.some(({ font }) => font.bold),
    spans,
    table: pieces[0]!.table,
  };
}

export function toSpan(pieces: Piece[]): Span {
  const words = [''];
  let edge = pieces[0]!.left;
  const backwards = isRightToLeft(pieces.map(({ text }) => text).join(''));
  for (const { text, left, right, size, leads } of pieces) {
    const isNumberBesideNumber = edge - left > 0.5 * size && /^\d/.test(text) && /\d$/.test(words.at(-1)!);
    // No accent or index reaches so far back, so this is other text in the same place.
    const isOverlaid = edge - left > 3 * size && /^[\p{L}\d]{2}/u.test(text);
    if (left - edge > 0.12 * size || isNumberBesideNumber || isOverlaid) words.push(' ');
    words.push(leads && pieces.at(-1)!.left > left ? `${text} … ` : text);
    edge = Math.max(edge, right);
  }
  return { text: tidy((backwards ? reverse(words) : words).join('')), left: pieces[0]!.left, right: edge, pieces };
}

/** Within text that runs from right to left, numbers and Latin words still run from left to right. */
function reverse(words: string[]): string[] {
  const runs: string[] = [];
  let isOpen = false;
  for (const word of words) {
    const isForward: boolean = word.search(rightToLeft) === -1 && (/[\p{L}\d]/u.test(word) || (isOpen && word !== ' '));
    runs.push(isForward && isOpen ? runs.pop() + word : word);
    isOpen = isForward;
  }
  return runs.reverse();
}

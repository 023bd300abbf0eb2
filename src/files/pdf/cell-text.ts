// What the text of a line or a cell says about its part in a table.
import { share } from './lines.js';

export const isNumeric = (text: string): boolean => /^[^\p{L}\d]*\d[^\p{L}]*(?:\p{L}{1,2}\W*)?$/u.test(text);

/** A header may have numbers too, but those are mostly years. */
export const isAmount = (text: string): boolean =>
  isNumeric(text) && !/^(?:19|20)\d\d(?:[-–/](?:\d\d){0,2})?$/.test(text);

export const isCaption = (text: string): boolean =>
  /^(?:fig(?:ure|ura)?|tab(?:le|la|elle|leau)?|abb(?:ildung)?|listing|example|algorithm|exhibit|chart)[.:]? ?(?:[A-Z]?[.-]?\d|[IVX]+\b)/i.test(
    text,
  );

export const isMarker = (text: string): boolean =>
  /^(?:[^\p{L}\d]{1,2}|o|\d+:|[([]?(?:[\d.]{1,8}|\p{L}|[ivx]{1,4})[.)\]]|\[.{1,12}\])$/u.test(text);

/** A word that was broken at the end of a line keeps its line break, to be joined as in a paragraph. */
export const cellText = (lines: { text: string }[]): string =>
  lines
    .map(({ text }) => text)
    .join('\n')
    .replace(/(?<!\p{L}[-\u00ad\u2010])\n|\n(?!\p{L})/gu, ' ');

/** The grid of a chart has few of its squares filled, and those with numbers. */
export function isTable(rows: string[][]): boolean {
  const full = rows.filter((row) => row.filter(Boolean).length > 1);
  return (
    rows.length > 1 &&
    (full.length > 1 || rows[0]!.every(Boolean)) &&
    rows[0]!.length > 1 &&
    share(rows.flat(), Boolean) > (/\p{L}/u.test(rows.join()) ? 0.25 : 0.5)
  );
}

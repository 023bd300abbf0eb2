// Finds the headers, footers and page numbers that repeat from page to page.
import { commonest, type Line, toLines } from './lines.js';
import type { Piece } from './pieces.js';

export interface Sheet {
  pieces: Piece[];
  angle: number;
  top: number;
  bottom: number;
}

const mostLines = 4;

/**
 * A line in the margin is a running one if other pages have the same words there or a page number. A line with a page
 * number must also stand, but for its numbers, on another page, as a chapter's name does and a numbered question does
 * not, unless it is in small type.
 */
export function runningPieces(margins: Line[][], bodySize: number): Set<Piece> {
  const marksOf = ({ text, y }: Line, page: number): string[] => {
    // An invoice's number may count with the page too, but far from it.
    const offsets = (text.match(/\d+/g) ?? [])
      .map((number) => Number(number) - page)
      .filter((offset) => Math.abs(offset) <= 100 || /^\d+$/.test(text));
    return [text, ...offsets.map((offset) => `#${offset}`)].map((mark) => `${Math.round(y / 3)} ${mark}`);
  };
  const wordsOf = ({ text }: Line): string => `words ${text.replace(/\d+/g, '').trim()}`;
  const counts = new Map<string, number>();
  for (const [page, lines] of margins.entries())
    for (const mark of new Set(lines.flatMap((line) => [wordsOf(line), ...marksOf(line, page)])))
      counts.set(mark, (counts.get(mark) ?? 0) + 1);
  const isRunning = (line: Line, page: number): boolean => {
    const repeats = Math.max(...marksOf(line, page).map((mark) => counts.get(mark)!));
    const isSmall = line.size < 0.95 * bodySize;
    if (counts.get(wordsOf(line))! < 2 && !(isSmall && line.spans.length > 1)) return false;
    if (/^\W*(?:page )?\d+(?: ?(?:of|\/) ?\d+)?\W*$/i.test(line.text)) return repeats >= 2;
    // "Invoice 2" and "Week 2" may count with the pages, but they say what their page is about.
    const isLabel = !isSmall && line.spans.length === 1 && /^\p{L}+ (?:no\.? ?|#)?\d+$/iu.test(line.text);
    if (isLabel && counts.get(marksOf(line, page)[0]!) === 1) return false;
    // Slides repeat their titles, and a long table its header.
    if (line.size > 1.1 * bodySize || line.spans.length > 3)
      return line.spans.length <= 3 && repeats >= Math.max(4, margins.length * 0.7);
    return repeats >= (isSmall ? 3 : Math.max(3, Math.min(6, margins.length / 3)));
  };
  return new Set(
    margins.flatMap((lines, page) => lines.filter((line) => isRunning(line, page)).flatMap(({ pieces }) => pieces)),
  );
}

/** A table's header is repeated on each page too, but its cells stand over those of the next row. */
const isRowAbove = ({ spans, y, size }: Line, next: Line): boolean =>
  spans.length > 1 &&
  spans.length === next.spans.length &&
  Math.abs(y - next.y) < 3.2 * size &&
  spans.every(({ left, right }, at) => left < next.spans[at]!.right && next.spans[at]!.left < right);

/** The few lines at the top and the foot of a page that stand apart from its body. */
export function marginLines({ pieces, angle, top, bottom }: Sheet): Line[] {
  const lines = toLines(pieces.filter((piece) => piece.angle === angle));
  const size = commonest(lines, (line) => line.size) ?? 0;
  const margin = (inwards: Line[], edge: number): Line[] => {
    // A running header may have two lines with a left and a right part, but three such lines are a table.
    if (inwards.length > 2 && [0, 1].every((at) => isRowAbove(inwards[at]!, inwards[at + 1]!))) return [];
    const last = inwards.slice(0, mostLines).findLastIndex(({ y }, at) => {
      const next = inwards[at + 1];
      return (
        next &&
        !isRowAbove(inwards[at]!, next) &&
        Math.abs(y - edge) < (at === 0 ? 0.2 : 0.14) * (bottom - top) &&
        Math.abs(y - next.y) > 1.8 * size
      );
    });
    return inwards.slice(0, last + 1).filter(({ text, table }) => !table && text.length < 200);
  };
  return [...margin(lines, top), ...margin(lines.toReversed(), bottom)];
}

// Cuts a page into its columns, in reading order.
import { isNumeric } from './cell-text.js';
import { commonest, count, isBulleted, isRightToLeft, type Line, leftOf, rightOf, share, toLines } from './lines.js';
import type { Piece } from './pieces.js';

interface Cut {
  x: number;
  start: number;
  end: number;
}

const deepest = 12;
const mostGutters = 12;

/** Each part is a stretch of lines that is read from the top down. */
export function toColumns(pieces: Piece[], depth = 0): Line[][] {
  const lines = toLines(pieces);
  const cut = depth < deepest ? bestCut(lines) : undefined;
  if (!cut) return lines.length > 0 ? [lines] : [];
  const piecesOf = (start: number, end?: number): Piece[] => lines.slice(start, end).flatMap((line) => line.pieces);
  const middle = piecesOf(cut.start, cut.end);
  const sides = [middle.filter(({ left }) => left < cut.x), middle.filter(({ left }) => left >= cut.x)];
  if (isRightToLeft(middle.map(({ text }) => text).join(''))) sides.reverse();
  return [piecesOf(0, cut.start), ...sides, piecesOf(cut.end)].flatMap((part) => toColumns(part, depth + 1));
}

/** The tallest empty strip that has a column on each side. */
function bestCut(lines: Line[]): Cut | undefined {
  const size = commonest(lines, (line) => line.size) || 10;
  let best: Cut | undefined;
  for (const x of gutters(lines, size)) {
    const isOpen = ({ spans }: Line): boolean =>
      spans.every(({ left, right }) => right < x - size / 4 || left > x + size / 4);
    for (const [from, to] of stretches(lines, 0, lines.length, isOpen)) {
      const isDrawnAcross = share(lines.slice(from, to), (line) => isJoined(line, x)) > 0.6;
      // A line that is drawn straight across the strip belongs to a table or a heading above the columns.
      const parts = stretches(lines, from, to, (line) => !isJoined(line, x)).flatMap((part) => bands(lines, ...part));
      for (const [start, end] of isDrawnAcross ? [[from, to] as const, ...parts] : parts) {
        if (
          end - start > (best ? best.end - best.start : 1) &&
          (end - start === to - from || !isRow(lines, { x, start, end })) &&
          hasColumns(lines.slice(start, end), x)
        )
          best = { x, start, end };
      }
    }
  }
  return best;
}

/** Places just beside an edge that several lines share, with text beyond them. */
function gutters(lines: Line[], size: number): number[] {
  const [first, last] = [leftOf(lines), rightOf(lines)];
  const votes = new Map<number, number>();
  for (const { left, right, pieces } of lines.flatMap(({ spans }) => spans))
    for (const x of [Math.round(left - 0.4 * size), Math.round(right + 0.4 * size)])
      if (x > first + 3 * size && x < last - 3 * size)
        votes.set(x, (votes.get(x) ?? 0) + (pieces[0]!.table ? 5 : 1 + (right - left) / (10 * size)));
  return [...votes]
    .filter(([, vote]) => vote > 2.5)
    .sort((a, b) => b[1] - a[1])
    .slice(0, mostGutters)
    .map(([x]) => x);
}

function stretches(lines: Line[], start: number, end: number, test: (line: Line) => boolean): [number, number][] {
  const found: [number, number][] = [];
  for (let at = start; at < end; at++) {
    if (!test(lines[at]!)) continue;
    if (found.at(-1)?.[1] === at) found.at(-1)![1]++;
    else found.push([at, at + 1]);
  }
  return found;
}

function isJoined({ pieces }: Line, x: number): boolean {
  const at = pieces.findIndex(({ left }) => left >= x);
  return at > 0 && Math.abs(pieces[at]!.order - pieces[at - 1]!.order) === 1;
}

/** Cuts a stretch at each gap where all that is above was drawn first, as the authors of a paper are before its text. */
function bands(lines: Line[], start: number, end: number): [number, number][] {
  const firstBelow: number[] = [];
  for (let at = end - 1, first = Infinity; at >= start; at--) {
    for (const { order } of lines[at]!.pieces) first = Math.min(first, order);
    firstBelow.push(first);
  }
  const found: [number, number][] = [];
  for (let at = start, last = -1; at < end; at++) {
    const line = lines[at]!;
    const isDrawnLater = firstBelow.pop()! > last;
    if (at === start || (isDrawnLater && line.y - lines[at - 1]!.y > 1.6 * line.size)) found.push([at, at]);
    found.at(-1)![1]++;
    for (const { order } of line.pieces) last = Math.max(last, order);
  }
  return found;
}

/** A few lines whose two sides go on in the lines next to them are a tall row of a table, or its header. */
function isRow(lines: Line[], { x, start, end }: Cut): boolean {
  if (end - start > 12) return false;
  const own = lines.slice(start, end).flatMap(({ spans }) => spans);
  const isAmounts = ({ spans }: Line): boolean =>
    spans.length > 2 &&
    spans[0]!.right < x &&
    spans.at(-1)!.left > x &&
    share(spans, ({ text }) => isNumeric(text)) > 0.6;
  if (own.every(({ text }) => text.length < 40) && lines.slice(end, end + 2).some(isAmounts)) return true;
  const edge = leftOf(own.filter(({ left }) => left >= x));
  return [...lines.slice(Math.max(0, start - 2), start), ...lines.slice(end, end + 2)].some(
    ({ spans }) => spans[0]!.right < x && spans.some(({ left }) => Math.abs(left - edge) < 1),
  );
}

/** Columns of prose and the columns of a table both have a strip between them. */
function hasColumns(lines: Line[], x: number): boolean {
  const pieces = lines.flatMap((line) => line.pieces).sort((a, b) => a.order - b.order);
  const left = toLines(pieces.filter((piece) => piece.left < x));
  const right = toLines(pieces.filter((piece) => piece.left >= x));
  const [fewer, more] = left.length < right.length ? [left, right] : [right, left];
  if (fewer.length === 0) return false;
  const crossings = pieces.filter((piece, at) => at > 0 && piece.left < x !== pieces[at - 1]!.left < x).length;
  const prose = Math.min(proseShare(left), proseShare(right));
  if (crossings > 2 + fewer.length / 6) return fewer.length >= 4 && prose >= 0.7 && [left, right].every(runsOn);
  if ([left, right].some((side) => side.some(({ table }) => table))) return true;
  if (fewer.length < 2) return false;
  // Lists stand side by side on slides, and authors with their addresses on papers.
  const isPanel = (side: Line[]): boolean =>
    share(side, ({ text }) => isBulleted(text)) > 0.4 || side.filter(({ text }) => text.includes('@')).length === 1;
  if ([left, right].every(isPanel)) return true;
  const baselines = new Set(more.flatMap(({ y }) => [-1, 0, 1].map((near) => Math.round(y) + near)));
  const level = share(fewer, ({ y }) => baselines.has(Math.round(y)));
  if (prose >= 0.4 && (fewer.length > 2 || more.length > 4 || [left, right].every(runsOn))) return true;
  return fewer.length > 2 && (level < 0.7 || (level < 0.95 && fewer.length > 10));
}

/** The share of lines that have several words and fill their column. */
function proseShare(lines: Line[]): number {
  const widths = lines.map(({ spans }) => spans[0]!.right - spans[0]!.left).sort((a, b) => a - b);
  const width = widths[Math.floor(widths.length * 0.7)]!;
  return share(lines, ({ spans, size }) =>
    spans.some(
      ({ text, left, right }) =>
        right - left > Math.max(0.7 * width, 9 * size) && count(text, /\p{L}/gu) > text.length / 2,
    ),
  );
}

/** Whether sentences go on from line to line, as those in the cells of a table do not. */
const runsOn = (lines: Line[]): boolean => share(lines.slice(1), ({ text }) => /^[\p{Ll}\p{Lo}]/u.test(text)) >= 0.6;

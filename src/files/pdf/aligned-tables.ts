// Finds the tables that show only in how their text lines up.
import { isAmount, isCaption, isMarker, isNumeric } from './cell-text.js';
import { count, type Line, share, toSpan } from './lines.js';
import type { Piece } from './pieces.js';
import type { Rule } from './rules.js';
import { firstDrawn, lastDrawn, mostColumns, overlaps, rulesBetween } from './table-columns.js';
import { canBeHeader, mostHeaderLines } from './table-header.js';
import { toRows } from './table-rows.js';

/**
 * The lines of one column of a page, with one that stands for each table in place of its own.
 * `header` is that of a table on the page before, which may go on here.
 */
export function withAlignedTables(all: Line[], drawn: Rule[], header?: Line): Line[] {
  const isTyped = ({ text }: Line): boolean => /^[-=─ ]{12,}$/.test(text);
  const lines = all
    .filter((line) => !isTyped(line))
    .map((line) => (header && line.spans.length > 1 && partedLike(line, header)) || line);
  const rules = [
    ...drawn,
    ...all.filter(isTyped).map(({ y, size, left, right }) => ({ at: y - size / 3, from: left, to: right })),
  ];
  const result: Line[] = [];
  for (let start = 0; start < lines.length; ) {
    const framed = framedTable(lines, start, rules);
    if (framed) {
      result.push({ ...lines[start]!, size: 0, table: framed.table });
      start = framed.end;
      continue;
    }
    const end = hasCells(lines[start]!) ? tableEnd(lines, start, rules) : start + 1;
    // The first lines of a wrapped header stand above its other cells, and are drawn after the first of those.
    let top = start;
    const isHeader = (line: Line): boolean =>
      result[result.length - 1 - start + top] === line &&
      firstDrawn(line) > firstDrawn(lines[start]!) &&
      lines[top]!.y - line.y < 1.6 * line.size;
    while (end - start > 1 && top > Math.max(0, start - 4) && isHeader(lines[top - 1]!)) top--;
    // The first line may be one of prose that happens to have a wide gap.
    const found = [...new Set([top, start, start + 1])]
      .filter((from) => end - from > 1 && (from === top || hasCells(lines[from]!)))
      .map((from) => ({ from, table: toRows(lines.slice(from, end), rules) }))
      .find(({ table }) => table);
    if (found && found.from < start) result.length -= start - found.from;
    for (const line of lines.slice(start, found?.from ?? end)) result.push(line);
    if (found) result.push({ ...lines[found.from]!, size: 0, table: found.table });
    start = end;
  }
  return result;
}

/** A table whose header lies between two rules of the same length, however its lines look. */
function framedTable(lines: Line[], start: number, rules: Rule[]): { table: string[][]; end: number } | undefined {
  const first = lines[start]!;
  const top = rulesBetween(rules, lines[start - 1] ?? { ...first, y: first.y - 3 * first.size }, first).at(-1);
  if (!top || first.y - top.at > 3 * first.size) return undefined;
  const isLikeTop = ({ from, to }: Rule): boolean => Math.abs(from - top.from) + Math.abs(to - top.to) < first.size;
  const header = lines.slice(start, start + mostHeaderLines + 1);
  const length = header.findIndex((line, at) => at > 0 && rulesBetween(rules, header[at - 1]!, line).some(isLikeTop));
  if (length < 2) return undefined;
  // The first row may be a label with no values.
  const row = [start + length, start + length + 1].find((at) => lines[at] && hasCells(lines[at]));
  if (row === undefined || !canBeHeader(header.slice(0, length), lines[row]!.spans)) return undefined;
  const end = tableEnd(lines, row, rules);
  const hasNumbers = lines.slice(row, end).filter(({ spans }) => spans.some(({ text }) => isNumeric(text))).length > 1;
  const own = lines.slice(start, end);
  const table = hasNumbers && !own.some(({ table }) => table) ? toRows(own, rules) : undefined;
  return table && { table, end };
}

function hasCells({ spans, size, text }: Line): boolean {
  if (
    spans.length < 2 ||
    isCaption(text) ||
    (spans.length === 2 && isMarker(spans[0]!.text) && !isNumeric(spans[1]!.text))
  )
    return false;
  const gaps = spans.slice(1).map((span, at) => span.left - spans[at]!.right);
  // Justified prose has wide gaps too, but they are all the same.
  const isJustified =
    gaps.length > 2 && Math.max(...gaps) < 2 * size && share(gaps, (gap) => Math.abs(gap - gaps[1]!) < 0.1) > 0.6;
  if (isJustified && share(spans, (span) => /^\p{Ll}|[,.]$/u.test(span.text)) > 0.4) return false;
  return spans.length > 2 || gaps[0]! > 1.2 * size || isNumeric(spans[1]!.text) || !!spans[0]!.pieces.at(-1)!.leads;
}

/** A spreadsheet sets numbers to the right and text to the left, so close together that pdf.js joins them. */
function splitAfterNumber(piece: Piece, row: Line): Piece[] {
  const { text, left, right, size } = piece;
  const number = /^[^\p{L}\d ]?\d[^\p{L} ]*(?= \p{L})/u.exec(text)?.[0];
  if (!number) return [piece];
  // Digits have about the same width in all fonts.
  const width = size * (0.33 * number.length + 0.25 * count(number, /[\d%\p{Sc}]/gu));
  const next = row.spans.find(
    (span) => span.left < right && Math.abs(span.left - left - width - 0.2 * size) < 0.15 * (width + size),
  );
  if (!next) return [piece];
  return [
    { ...piece, text: number, right: next.left - 0.35 * size },
    { ...piece, text: text.slice(number.length + 1), left: next.left },
  ];
}

/** A full cell leaves only a narrow gap, but the next one still starts where it does in another row. */
function partedLike(line: Line, row: Line): Line | undefined {
  if (row.spans.length > mostColumns) return undefined;
  const starts = ({ left }: Piece): boolean => row.spans.slice(1).some((span) => Math.abs(span.left - left) < 0.3);
  const spans = line.spans.flatMap((span) => {
    const pieces = span.pieces.flatMap((piece) => (line.spans.length > 1 ? splitAfterNumber(piece, row) : piece));
    const cuts = pieces.flatMap((piece, at) =>
      at === 0 || (starts(piece) && piece.left - pieces[at - 1]!.right > 0.3 * line.size) ? at : [],
    );
    return cuts.map((cut, at) => toSpan(pieces.slice(cut, cuts[at + 1])));
  });
  return spans.slice(1).some(({ pieces }) => starts(pieces[0]!)) ? { ...line, spans } : undefined;
}

/** Whether a line is one more row of amounts in the same columns, and so not the header of another table. */
const goesOn = (line: Line | undefined, { spans }: Line): boolean =>
  spans.length > 2 &&
  line?.spans.length === spans.length &&
  line.spans.every((span, at) => overlaps(span, spans[at]!) && (at === 0 || isAmount(span.text)));

/** Where the table that has a row at `start` ends. Its lines are replaced by ones that are parted into cells. */
function tableEnd(lines: Line[], start: number, rules: Rule[]): number {
  let end = start + 1;
  let widest = lines[start]!;
  let rowStart = start;
  for (let at = end; at < lines.length && at - end < 6; at++) {
    const [above, line] = [lines[at - 1]!, lines[at]!];
    const gap = (line.y - above.y) / Math.min(line.size, Math.max(above.size, widest.size));
    const isRuled = rulesBetween(rules, above, line).length > 0;
    if (line.table || gap > (isRuled ? 4 : 3.2) || isCaption(line.text)) break;
    // An invoice has its addresses side by side above the header of its items.
    const isNewHeader = line.bold && line.spans.length > widest.spans.length && gap > 2.2;
    if (isNewHeader && widest.spans.length === 2 && at - start > 1 && !above.bold) break;
    // The rest of a wrapped cell is drawn before the next cell of its row.
    const isWithinRow =
      at === end &&
      gap < 1.6 &&
      firstDrawn(line) < lastDrawn(lines[rowStart]!) &&
      firstDrawn(line) > firstDrawn(lines[rowStart]!);
    if (isWithinRow) {
      end = at + 1;
      continue;
    }
    const parted = partedLike(line, widest);
    if (parted) lines[at] = parted;
    if (parted || hasCells(line)) {
      rowStart = at;
      if (line.spans.length >= widest.spans.length) widest = line;
      end = at + 1;
      continue;
    }
    const covered = widest.spans.filter((span) => overlaps(span, line));
    const isIndented = line.left > widest.spans[0]!.right;
    const isBanner = at === end && (isRuled || end === start + 1) && line.text.length < 50 && gap < 2;
    if ((covered.length > 1 && !isBanner) || line.size > 1.15 * widest.size) break;
    const isWrapped = isIndented || (/^[\p{Ll}(]/u.test(line.text) && covered.length === 1);
    if (at === end && gap < 1.45 && isWrapped && !isRuled) end = at + 1;
    else if (gap > 2.4 && !isRuled && line.bold && !goesOn(lines[at + 1], widest)) break;
  }
  return end;
}

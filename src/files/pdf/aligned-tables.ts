// Finds the tables that show only in how their text lines up.
import { count, isBulleted, isRightToLeft, type Line, leftOf, rightOf, type Span, share, toSpan } from './lines.js';
import type { Piece } from './pieces.js';
import type { Rule } from './rules.js';

interface Column {
  left: number;
  right: number;
}

// Text that lies in more columns is scattered, and comparing them all would be slow.
const mostColumns = 100;

export const isNumeric = (text: string): boolean => /^[^\p{L}\d]*\d[^\p{L}]*(?:\p{L}{1,2}\W*)?$/u.test(text);

export const isCaption = (text: string): boolean =>
  /^(?:fig(?:ure|ura)?|tab(?:le|la|elle|leau)?|abb(?:ildung)?|listing|example|algorithm|exhibit|chart)\.? ?(?:[A-Z]?[.-]?\d|[IVX]+\b)/i.test(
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

const overlaps = (a: Column, b: Column): boolean => a.left < b.right && b.left < a.right;

const rulesBetween = (rules: Rule[], above: Line, below: Line): Rule[] =>
  rules.filter(
    ({ at, from, to }) => at > above.y && at < below.y - below.size / 2 && overlaps({ left: from, right: to }, below),
  );

const firstDrawn = ({ pieces }: Span): number => pieces.reduce((first, { order }) => Math.min(first, order), Infinity);

const lastDrawn = ({ pieces }: Span): number => pieces.reduce((last, { order }) => Math.max(last, order), -1);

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
    else if (gap > 2.4 && !isRuled && line.bold) break;
  }
  return end;
}

/** Lines with the most cells lay down the columns, so that a cell that spans several does not join them. */
export function findColumns(lines: Line[]): Column[] {
  const columns: Column[] = [];
  for (const { spans } of lines.toReversed().sort((a, b) => b.spans.length - a.spans.length))
    for (const { left, right } of spans) {
      const [column, another] = columns.filter((each) => overlaps(each, { left, right }));
      if (columns.length > mostColumns) return [];
      if (!column) columns.push({ left, right });
      else if (!another)
        Object.assign(column, { left: Math.min(left, column.left), right: Math.max(right, column.right) });
    }
  columns.sort((a, b) => a.left - b.left);
  // A heading set to the left and its numbers set to the right are one column.
  for (let at = columns.length - 1; at > 0; at--) {
    const pair = columns.slice(at - 1, at + 1) as [Column, Column];
    const [a, b] = pair.map((column) => lines.filter(({ spans }) => spans.some((span) => overlaps(span, column)))) as [
      Line[],
      Line[],
    ];
    if ([a, b].some((users) => users.length === 1 && users[0] === lines[0]) && !a.some((line) => b.includes(line)))
      columns.splice(at - 1, 2, { left: pair[0].left, right: pair[1].right });
  }
  return columns;
}

/** Wide numbers may be only a space apart. */
function splitNumbers(span: Span, columns: Column[]): Span[] {
  const covered = columns.filter((column) => overlaps(column, span));
  const words = span.text.split(' ');
  if (covered.length < 2 || words.length !== covered.length || !words.every(isNumeric)) return [span];
  return covered.map((column, at) => ({ ...span, ...column, text: words[at]! }));
}

function linesUp(spans: Span[]): boolean {
  return [({ left }: Span) => left, ({ right }: Span) => right, ({ left, right }: Span) => (left + right) / 2].some(
    (edge) => {
      const places = spans.map(edge).sort((a, b) => a - b);
      const near = (at: number, other: number): boolean => Math.abs(places[at]! - places[other]!) < 2;
      return share(places, (_, at) => near(at, at - 1) || near(at, at + 1)) >= 0.6;
    },
  );
}

/** The rows of cells that the lines make, if they are a table. */
export function toRows(lines: Line[], rules: Rule[]): string[][] | undefined {
  if (lines.some(({ spans }) => spans.length > mostColumns)) return undefined;
  if (isContents(lines)) return contentsRows(lines);
  const columns = findColumns(lines);
  if (columns.length < 2) return undefined;
  const spanning = new Set<Span>();
  const cells = lines.map(({ spans }) => {
    const row = columns.map((): Span[] => []);
    for (const span of spans.flatMap((each) => splitNumbers(each, columns))) {
      row[
        Math.max(
          0,
          columns.findIndex((column) => overlaps(column, span)),
        )
      ]!.push(span);
      if (columns.filter((column) => overlaps(column, span)).length > 1) spanning.add(span);
    }
    return row;
  });
  const spans = lines.flatMap((line) => line.spans);
  const byColumn = columns.map((_, at) => cells.flatMap((row) => row[at]!));
  const width = rightOf(lines) - leftOf(lines);
  const ruled = lines.map(
    (line, at) => at > 0 && rulesBetween(rules, lines[at - 1]!, line).some(({ from, to }) => to - from > 0.7 * width),
  );
  const hasRules = ruled.includes(true);
  const numbers = share(spans, ({ text }) => isNumeric(text));
  if (spanning.size > 0.25 * spans.length || share(byColumn, linesUp) < (hasRules ? 0.3 : 0.6)) return undefined;
  if (!hasRules && isOtherLayout(lines, byColumn, numbers)) return undefined;

  const texts = cells.map((row) => row.map((cell) => cell.map(({ text }) => text).join(' ')));
  const gaps = lines.map((line, at) => line.y - (lines[at - 1] ?? line).y);
  const widestGap = gaps.slice(2).sort((a, b) => b - a)[Math.floor(gaps.length / 6)] ?? 0;
  const headerEnd = ruled.indexOf(true);
  const isFullyRuled = ruled.filter(Boolean).length >= Math.max(2, lines.length / 4);
  // If rows are drawn one after the other, a wrapped cell shows in that its lines are.
  const isDrawnByRow = lines.some(
    (line, at) => at > 0 && line.spans.length > 1 && firstDrawn(line) > lastDrawn(lines[at - 1]!),
  );
  const isDrawnByCell =
    isDrawnByRow && lines.some((line, at) => at > 1 && firstDrawn(line) < lastDrawn(lines[at - 1]!));
  let rowStart = 0;
  const isDrawnAsWrapped = (at: number): boolean =>
    isDrawnByRow &&
    cells[at]!.every(([span], column) => {
      const above = cells[at - 1]![column]!.at(-1);
      const isInRow = column > 0 || lastDrawn(lines[rowStart]!) > lastDrawn(lines[at]!) || lines[at]!.spans.length > 1;
      return !span || (above && isInRow && firstDrawn(span) === lastDrawn(above) + 1);
    });
  const rows: string[][][] = [];
  for (const [at, row] of texts.entries()) {
    const open = rows.at(-1);
    const continues = (): boolean => {
      if (!open || ruled[at] || gaps[at]! > 1.6 * lines[at]!.size) return false;
      if (at < headerEnd && headerEnd <= 4 && !row.some(isNumeric))
        return !lines[at - 1]!.spans.some((span) => spanning.has(span));
      if (row.some((text, column) => isNumeric(text) && open[column]!.some(isNumeric))) return false;
      if (
        isDrawnAsWrapped(at) ||
        (rows.length === 1 &&
          isDrawnByRow &&
          firstDrawn(lines[at]!) < firstDrawn(lines[at - 1]!) &&
          !row.some(isNumeric))
      )
        return true;
      // A label halfway down its row is drawn before the lines above it.
      if (isDrawnByRow && row[0] && open[0]!.length === 0 && firstDrawn(lines[at]!) < firstDrawn(lines[at - 1]!))
        return true;
      // Cells that are centred in their row lie between the lines of a taller one.
      if (gaps[at]! < 0.8 * lines[at]!.size) return true;
      // Where each cell is drawn whole, cells that are drawn after all those above them are a new row.
      if (
        isDrawnByCell &&
        lines[at]!.spans.length > 1 &&
        firstDrawn(lines[at]!) > Math.max(lastDrawn(lines[rowStart]!), lastDrawn(lines[at - 1]!))
      )
        return false;
      if (row.every(Boolean) && !row.every((text) => /^\p{Ll}/u.test(text))) return false;
      if (gaps[at]! < 0.85 * widestGap && !row.some(isNumeric)) return true;
      const wraps = /^[\p{Ll}(]/u.test(row[0]!) && !/^\p{Ll}/u.test(open[0]![0] ?? '');
      if (open.slice(1).every((cell) => cell.length === 0)) return wraps;
      return !row.some(isNumeric) && (!row[0] || (wraps && (isFullyRuled || !row.every(Boolean))));
    };
    if (!continues()) {
      rows.push(columns.map(() => []));
      rowStart = at;
    }
    for (const [column, text] of row.entries()) if (text) rows.at(-1)![column]!.push(text);
  }
  const table = rows.map((row) => row.map((cell) => cellText(cell.map((text) => ({ text })))));
  if (isRightToLeft(table.join())) for (const row of table) row.reverse();
  return isTable(table) && table.filter((row) => row.filter(Boolean).length > 1).length > 1 ? table : undefined;
}

/** Lists, formulas, code and the labels of a figure line up too. */
function isOtherLayout(lines: Line[], columns: Span[][], numbers: number): boolean {
  const spans = columns.flat();
  const isMostly = (column: Span[], test: (text: string) => boolean): boolean =>
    share(column, ({ text }) => test(text)) > 0.6;
  const [first, second] = columns as [Span[], Span[]];
  const edge = rightOf(first);
  // Numbered clauses stand close to their numbers, and numbered lines go on in mid-sentence.
  const isNumbered =
    isMostly(first, (text) => /^\d+(\.\d+)*$/.test(text)) &&
    !isMostly(second, isNumeric) &&
    (share(second, ({ left, pieces }) => left - edge < 1.6 * pieces[0]!.size) > 0.6 ||
      share(second, ({ text }) => text.length > 50 && /^\p{Ll}/u.test(text)) > 0.4);
  // The addresses of a paper's authors stand side by side, and those in a table one below the other.
  const signs =
    columns.filter((column) => column.some(({ text }) => text.includes('@'))).length === 1 && lines.length > 2
      ? /[=∑∏∫∈→←{}]/
      : /[=∑∏∫∈→←{}@]/;
  const isList =
    spans.length - first.length - second.length < 0.3 * lines.length && (isMostly(first, isMarker) || isNumbered);
  return (
    isList ||
    (lines.length === 2 && columns.length === 2 && numbers === 0 && first.every(({ text }) => !text.endsWith(':'))) ||
    share(spans, ({ text }) => isBulleted(text)) > 0.5 ||
    isMostly(columns.at(-1)!, (text) => /^\(\d+(\.\d+)?[a-z]?\)$/.test(text) && numbers < 0.55) ||
    share(spans, ({ text }) => signs.test(text)) > (lines.length > 4 ? 0.5 : 0.2) ||
    (numbers < 0.25 && lines.every(({ pieces }) => pieces.every(({ font }) => font.monospace))) ||
    share(spans, ({ text }) => /[\p{L}\d]/u.test(text)) < 0.4 ||
    spans.length < 0.45 * lines.length * columns.length
  );
}

const isContents = (lines: Line[]): boolean =>
  share(lines, ({ spans }) => spans.at(-2)?.pieces.at(-1)?.leads && /^(\d{1,4}|[ivxl]+)$/.test(spans.at(-1)!.text)) >
    0.5 && lines.every(({ spans }) => spans.length <= 3);

/** The entries of a table of contents are indented by level, so only their page numbers line up. */
const contentsRows = (lines: Line[]): string[][] =>
  lines.map(({ spans }) => {
    const texts = spans.map(({ text }) => text);
    const page = texts.length > 1 && /^(\d+|[ivxl]+)$/.test(texts.at(-1)!) ? texts.pop()! : '';
    return [texts.join(' '), page];
  });

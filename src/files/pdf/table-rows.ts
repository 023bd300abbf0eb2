// Turns lines that line up into the rows of a table.
import { cellText, isMarker, isNumeric, isTable } from './cell-text.js';
import { isBulleted, isRightToLeft, type Line, leftOf, rightOf, type Span, share } from './lines.js';
import type { Rule } from './rules.js';
import {
  type Column,
  findColumns,
  firstDrawn,
  lastDrawn,
  mostColumns,
  overlaps,
  partAtColumns,
  rulesBetween,
} from './table-columns.js';
import { canBeHeader, groupRows, readNames } from './table-header.js';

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
  return withRuledHeader(lines, rules) ?? rowsIn(findColumns(lines), lines, rules);
}

/** For each line, whether a rule above it runs across the table. */
function ruledAbove(lines: Line[], rules: Rule[]): boolean[] {
  const width = rightOf(lines) - leftOf(lines);
  return lines.map(
    (line, at) => at > 0 && rulesBetween(rules, lines[at - 1]!, line).some(({ from, to }) => to - from > 0.7 * width),
  );
}

/** The rows of a table whose header has several lines, and a rule under the last. */
function withRuledHeader(lines: Line[], rules: Rule[]): string[][] | undefined {
  const left = leftOf(lines);
  const isAcross = rules.filter(({ from }) => from < left + 2 * lines[0]!.size);
  const end = ruledAbove(lines, isAcross).indexOf(true);
  if (end < 2) return undefined;
  const body = lines.slice(end);
  const bodyColumns = findColumns(body);
  const header = lines.slice(0, end);
  // Wrapped names differ in length, so line after line with text in every column is rows.
  const full = header.filter(({ spans }) => spans.length >= bodyColumns.length);
  if (full.length >= Math.min(end, 4) || !canBeHeader(header, bodyColumns)) return undefined;
  const names = readNames(
    header.map((line) => ({ ...line, spans: line.spans.flatMap((span) => partAtColumns(span, bodyColumns)) })),
    rules,
  );
  const all = [{ ...lines[end - 1]!, spans: names.filter(({ level }) => level === 0) }, ...body];
  const columns = findColumns(all);
  const rows = rowsIn(columns, all, rules);
  const groups = names.filter(({ level }) => level > 0);
  return rows && [...groupRows(groups, columns, rows[0]!), ...rows];
}

function rowsIn(columns: Column[], lines: Line[], rules: Rule[]): string[][] | undefined {
  if (columns.length < 2) return undefined;
  const spanning = new Set<Span>();
  const cells = lines.map(({ spans }) => {
    const row = columns.map((): Span[] => []);
    for (const span of spans.flatMap((each) => partAtColumns(each, columns))) {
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
  const ruled = ruledAbove(lines, rules);
  const hasRules = ruled.includes(true);
  const numbers = share(spans, ({ text }) => isNumeric(text));
  // Prose can be parted at its spaces too, so this counts the spans as they stood.
  const crossing = share(
    spans,
    (span) => !isNumeric(span.text) && columns.filter((column) => overlaps(column, span)).length > 1,
  );
  if (crossing > 0.25 || share(byColumn, linesUp) < (hasRules ? 0.3 : 0.6)) return undefined;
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
      // A cell that stands on its row's baseline has its first lines above, and they are drawn in the midst of that row.
      const next = lines[at + 1];
      const isInNext = next && firstDrawn(lines[at]!) > firstDrawn(next) && lastDrawn(lines[at]!) < lastDrawn(next);
      if (isDrawnByRow && isInNext && !row[0] && firstDrawn(next) > lastDrawn(lines[rowStart]!)) return false;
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

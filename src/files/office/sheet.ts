// The filled cells of a sheet, and how they fall into titles, notes and tables.

import { quote } from '../../support/check.js';
import { yieldIfBusy } from '../../support/event-loop.js';
import { type Budget, paragraph, tableHead, tableRow } from './sheet-markdown.js';

export interface Cell {
  column: number;
  text: string;
  /** A number that is no date. */
  isNumber: boolean;
  isBold: boolean;
  /** The columns that it covers. */
  span: number;
  /** It repeats a merged cell of the row above. */
  isCopy?: boolean;
}

interface Row {
  at: number;
  cells: Cell[];
}

interface Table {
  /** Titles and notes. */
  above: Row[];
  rows: Row[];
  columns: Set<number>;
}

const longestListEntry = 100;
const mostHeaderRows = 3;

export class Sheet {
  private readonly rows = new Map<number, Cell[]>();
  private readonly merges = new Map<number, { column: number; height: number; width: number }[]>();

  constructor(private readonly budget: Budget) {}

  add(row: number, cell: Cell): void {
    this.budget.spend(1, cell.text.length);
    const cells = this.rows.get(row);
    if (cells) cells.push(cell);
    else this.rows.set(row, [cell]);
  }

  merge(row: number, column: number, height: number, width: number): void {
    this.budget.spend(1, 0);
    if (!this.merges.has(row)) this.merges.set(row, []);
    this.merges.get(row)!.push({ column, height, width });
  }

  /** Paragraphs and tables, from the top down. */
  async toBlocks(): Promise<string[]> {
    const rows = [...this.rows].map(([at, cells]) => ({ at, cells })).sort((a, b) => a.at - b.at);
    const covered = await this.applyMerges(rows);
    const tables: Table[] = [];
    // Blank rows divide a sheet, unless a merged cell reaches over them.
    for (const band of runs(rows, (row, above) => row.at <= (covered.get(above) ?? above.at) + 1)) {
      const parts = sideBySide(band);
      for (const part of parts) {
        await yieldIfBusy();
        const last = tables.at(-1);
        if (last && parts.length === 1 && continues(last, part)) for (const row of part) last.rows.push(row);
        else tables.push(toTable(part));
      }
    }
    const blocks: string[] = [];
    for (const table of tables) {
      blocks.push(table.above.map(({ cells }) => paragraph(cells.map(({ text }) => text).join(' '))).join('\n'));
      if (table.rows.length > 0) blocks.push(await this.write(table));
    }
    return blocks.filter(Boolean);
  }

  /** Repeats a merged cell in each filled row that it covers. Returns the last row that each row's merges reach. */
  private async applyMerges(rows: Row[]): Promise<Map<Row, number>> {
    const covered = new Map<Row, number>();
    let open: { cell: Cell; last: number }[] = [];
    for (const row of rows) {
      await yieldIfBusy();
      open = open.filter(({ last }) => last >= row.at);
      const merges = this.merges.get(row.at);
      if (merges || open.length > 0) {
        const own = new Map(row.cells.map((cell) => [cell.column, cell]));
        for (const { cell } of open) {
          this.budget.spend(1, cell.text.length);
          if (!own.has(cell.column)) row.cells.push({ ...cell, isCopy: true });
        }
        for (const { column, height, width } of merges ?? []) {
          const cell = own.get(column);
          if (cell) open.push({ cell: Object.assign(cell, { span: width }), last: row.at + height - 1 });
        }
        covered.set(
          row,
          open.reduce((most, { last }) => Math.max(most, last), row.at),
        );
      }
      row.cells.sort((a, b) => a.column - b.column);
    }
    return covered;
  }

  private async write({ rows, columns }: Table): Promise<string> {
    const order = [...columns].sort((a, b) => a - b);
    const places = new Map(order.map((column, at) => [column, at]));
    // Empty cells take room too.
    this.budget.spend(0, rows.length * order.length * 3);
    const headerRows = countHeaderRows(rows);
    const names = order.map((): string[] => []);
    for (const { column, span, text, isCopy } of rows.slice(0, headerRows).flatMap(({ cells }) => cells)) {
      for (let at = places.get(column)!; !isCopy && order[at]! < column + span; at++) {
        this.budget.spend(0, text.length);
        names[at]!.push(text);
      }
    }
    const lines = [tableHead(names.map((parts) => parts.join(' ')))];
    for (const { cells } of rows.slice(headerRows)) {
      await yieldIfBusy();
      const texts = order.map(() => '');
      for (const { column, text } of cells) texts[places.get(column)!] = text;
      lines.push(tableRow(texts));
    }
    return lines.join('\n');
  }
}

function runs<Item>(items: Item[], joins: (item: Item, previous: Item) => boolean): Item[][] {
  const found: Item[][] = [];
  for (const [at, item] of items.entries()) {
    if (at > 0 && joins(item, items[at - 1]!)) found.at(-1)!.push(item);
    else found.push([item]);
  }
  return found;
}

function columnsOf(rows: Row[]): Set<number> {
  const columns = new Set<number>();
  for (const { cells } of rows) for (const { column } of cells) columns.add(column);
  return columns;
}

// Years often name columns.
const isValue = ({ isNumber, text }: Cell): boolean => isNumber && !/^(19|20)\d\d$/.test(text);
const isBold = ({ cells }: Row): boolean => cells.every((cell) => cell.isBold);

/** An empty column may also be a spacer within one table, whose values must stay with their labels. */
function sideBySide(band: Row[]): Row[][] {
  const reach = new Map<number, number>();
  for (const { cells } of band.filter((row) => row.cells.length > 1))
    for (const { column, span } of cells) reach.set(column, Math.max(reach.get(column) ?? 0, column + span));
  let end = 0;
  const groups = runs(
    [...reach.keys()].sort((a, b) => a - b),
    (column, previous) => {
      end = Math.max(end, reach.get(previous)!);
      return column <= end;
    },
  );
  if (groups.length < 2 || groups.some((group) => group.length < 2)) return [band];
  const parts = groups.map((): Row[] => []);
  for (const { at, cells } of band) {
    let group = 0;
    for (const cell of cells) {
      while (cell.column >= (groups[group + 1]?.[0] ?? Infinity)) group++;
      const part = parts[group]!;
      if (part.at(-1)?.at !== at) part.push({ at, cells: [] });
      part.at(-1)!.cells.push(cell);
    }
  }
  const standsAlone = (part: Row[], at: number): boolean => {
    const rows = part.filter(({ cells }) => cells.length > 1);
    const hasLabels = rows.every(({ cells }) => !cells[0]!.isNumber);
    return rows.length > 1 && (at === 0 || hasLabels || part.at(-1)!.at !== parts[at - 1]!.at(-1)!.at);
  };
  return parts.every(standsAlone) ? parts : [band];
}

/** Whether rows after a blank one have no header of their own, and so belong to the table above. */
function continues({ rows, columns }: Table, band: Row[]): boolean {
  const first = band.find(({ cells }) => cells.length > 1);
  if (!first || !rows[0] || !band.every(({ cells }) => cells.every(({ column }) => columns.has(column)))) return false;
  if (first.cells.some(isValue) || (isBold(rows[0]) && !isBold(first))) return true;
  return first.cells.length === columns.size && (band.length === 1 || rows.length === 1);
}

/** The first row of several cells, unless it is a short line, such as a title and a date, above a full row of names. */
function findHeader(band: Row[]): number {
  const width = columnsOf(band).size;
  const isShort = ({ cells }: Row): boolean =>
    cells.length === 1 || (cells.length * 2 < width && cells.every(({ span }) => span === 1));
  const at = band.findIndex((row) => !isShort(row));
  const cells = band[at]?.cells ?? [];
  const isHeader = at < band.length - 1 && cells.length === width && !cells.some(isValue);
  return isHeader ? at : band.findIndex((row) => row.cells.length > 1);
}

function toTable(band: Row[]): Table {
  let start = findHeader(band);
  if (start === -1) {
    const isList =
      band.length > 2 &&
      columnsOf(band).size === 1 &&
      band.every(({ cells }) => cells[0]!.text.length <= longestListEntry);
    start = isList ? 0 : band.length;
  } else if (band[start - 1]?.cells.length === 1) {
    // A lone cell is a title, unless it names some columns to the right of the labels.
    const lone = band[start - 1]!.cells[0]!;
    const { cells } = band[start]!;
    const namesColumns = lone.span > 1 || (cells.length === 2 && cells.some(isValue));
    if (namesColumns && lone.column > cells[0]!.column) start--;
  }
  const rows = band.slice(start);
  return { above: band.slice(0, start), rows, columns: columnsOf(rows) };
}

function countHeaderRows(rows: Row[]): number {
  const first = rows[0]!;
  // A list of labels with their values has no header.
  if (first.cells.length === 2 && isValue(first.cells[1]!) && !isBold(first)) return 0;
  let count = 1;
  while (count < Math.min(mostHeaderRows, rows.length - 1) && dividesNames(rows[count - 1]!, rows[count]!)) count++;
  return count;
}

/** Whether a row names the columns under a merged name, as Q1 and Q2 do under 2024. */
const dividesNames = (above: Row, { cells }: Row): boolean =>
  !cells.some(isValue) &&
  above.cells.some(
    ({ column, span }) =>
      span > 1 && cells.filter((cell) => cell.column >= column && cell.column < column + span).length > 1,
  );

export function noticeOmissions(
  hiddenSheets: string[],
  uncalculated: number,
  onNotice: (message: string) => void,
): void {
  if (hiddenSheets.length > 0)
    onNotice(`Hidden sheets were left out: ${hiddenSheets.map((name) => quote(name)).join(', ')}.`);
  if (uncalculated > 0)
    onNotice(
      `No result is saved for ${uncalculated} of its formulas, so those cells are empty. Open it in a spreadsheet program and save it again.`,
    );
}

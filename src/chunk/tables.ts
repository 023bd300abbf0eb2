import { withoutDataUrls } from './data-urls.js';
import { IntList } from './int-list.js';

// It is repeated before every chunk of its table.
const longestTableHeader = 1000;
const mostHeaderRows = 3;

/** The tables of a text, which are added and asked for in order. */
export class Tables {
  /** Three offsets for each table: its header, its rows and its end. */
  private readonly offsets = new IntList();
  private at = 0;
  private header: string | undefined;

  constructor(private readonly text: string) {}

  add(start: number, rows: number, end: number): void {
    for (const offset of [start, rows, end]) this.offsets.push(offset);
  }

  readonly headerAt = (offset: number): string | null => {
    const { offsets } = this;
    for (; this.at < offsets.length && offsets.get(this.at + 2) <= offset; this.at += 3) this.header = undefined;
    if (this.at === offsets.length || offset < offsets.get(this.at + 1)) return null;
    this.header ??= headerOf(this.text.slice(offsets.get(this.at), offsets.get(this.at + 2)));
    return this.header;
  };
}

const cellsOf = (row: string): string[] =>
  row
    // The marks of a quote or a list item may stand before the row.
    .replace(/^[\s>]*(?:(?:[-+*]|\d+[.)])\s[\s>]*(?=\|))?\|?|\|\s*$/g, '')
    .split(/(?<!\\)\|/)
    .map((cell) => cell.trim());

/**
 * Markdown has one header row. Where that names groups of columns, as "2024" over "Q1" and "Q2", the columns' own names
 * are in the next rows, which repeat its first cell. They are joined into one row.
 */
function headerOf(table: string): string {
  const [first = '', , ...others] = table.split(/\r\n?|\n/, mostHeaderRows + 2).map(withoutDataUrls);
  const rows = [cellsOf(first)];
  for (const row of others.slice(0, mostHeaderRows - 1).map(cellsOf)) {
    const above = rows.at(-1)!;
    const dividesGroup =
      above.some(Boolean) && row.some((name, at) => at > 1 && name && [above[at - 1], ''].includes(above[at]));
    if (!dividesGroup || row.length !== above.length || row[0] !== above[0]) break;
    // A group's name is in each of its columns, or only in the first.
    for (let at = 2; at < above.length; at++) if (above[at - 1] !== row[at - 1]) above[at] ||= above[at - 1]!;
    rows.push(row);
  }
  const names = rows[0]!.map((_, at) => [...new Set(rows.map((row) => row[at]))].filter(Boolean).join(' '));
  // A first cell that goes on below those rows is data, or a column that is left empty.
  const isGrouped = rows.length > 1 && cellsOf(others[rows.length - 1] ?? '')[0] !== rows[0]![0];
  const header = isGrouped ? `| ${names.join(' | ')} |` : first.trim();
  return header.slice(0, longestTableHeader).toWellFormed();
}

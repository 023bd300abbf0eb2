import { Readable } from 'node:stream';
import { parse } from 'csv-parse';
import { quote } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { unreadable } from './problem.js';
import type { SourceRecord } from './records.js';

interface Row {
  cells: string[];
  line: number;
}

interface ParsedRow {
  record: string[];
  raw: string;
  info: { lines: number };
}

const sliceBytes = 16 * 1024;
const delimiters = [',', ';', '\t', '|'];
const sampledRows = 200;

/** One record for each row under the header. Every value is a string, as the file has it. */
export async function parseCsv(
  source: string,
  isTsv: boolean,
  onNotice: (message: string) => void,
): Promise<SourceRecord[]> {
  // Excel's way to name the delimiter. The line stays, blank, so that line numbers hold.
  const declared = /^"?sep=(.)"?(?=\n)/i.exec(source);
  const text = source.slice(declared?.[0].length ?? 0);
  const bytes = Buffer.from(text);
  const delimiter = declared?.[1] ?? (await findDelimiter(text, bytes, isTsv));
  const rows = await readRows(bytes, delimiter);
  const headerAt = findHeader(rows);
  if (headerAt > 0)
    onNotice(`Its header was found on line ${rows[headerAt]!.line}. What stands above it is no record.`);
  const names = nameColumns(rows[headerAt]?.cells ?? []);

  const records: SourceRecord[] = [];
  for (const { cells, line } of rows.slice(headerAt + 1)) {
    await yieldIfBusy();
    if (cells.slice(names.length).some(Boolean)) {
      throw unreadable(
        `Line ${line} has more fields than the header's ${names.length}. Put quotes around a value that holds ${quote(delimiter)}.`,
      );
    }
    records.push({ line, fields: Object.fromEntries(names.map((name, at) => [name, cells[at] || undefined])) });
  }
  return records;
}

async function* slices(bytes: Buffer): AsyncIterable<Buffer> {
  for (let at = 0; at < bytes.length; at += sliceBytes) {
    await yieldIfBusy();
    yield bytes.subarray(at, at + sliceBytes);
  }
}

async function readRows(bytes: Buffer, delimiter: string, to?: number): Promise<Row[]> {
  const read = async (quotes: boolean): Promise<Row[]> => {
    const options = {
      delimiter,
      to,
      quote: quotes,
      relax_column_count: true,
      relax_quotes: true,
      ltrim: delimiter !== '\t',
      info: true,
      raw: true,
      record_delimiter: '\n',
    };
    const rows: Row[] = [];
    // The parser ends itself at `to`, and a pipeline would call that a failure of its source.
    const source = Readable.from(slices(bytes));
    try {
      for await (const { record, raw, info } of source.pipe(parse(options)) as AsyncIterable<ParsedRow>) {
        if (record.some((cell) => hasSwallowedRows(cell, raw)))
          throw Object.assign(new Error('A quote is left open.'), { lines: info.lines });
        const cells = record.map((cell) => cell.trim());
        if (cells.some(Boolean)) rows.push({ cells, line: info.lines });
      }
    } finally {
      source.destroy();
    }
    return rows;
  };
  try {
    const quoted = await read(true);
    if (delimiter !== '\t' || !bytes.includes('"')) return quoted;
    // Tab-separated files often use no quoting, and a stray quote would then swallow the rows after it.
    const literal = await read(false);
    return literal.length > quoted.length && literal.every(({ cells }) => cells.length === literal[0]!.cells.length)
      ? literal
      : quoted;
  } catch (cause) {
    if (delimiter === '\t') return read(false);
    throw unreadable(`A quote is never closed, at or before line ${(cause as { lines?: number }).lines}.`, cause);
  }
}

/** A stray quote is let pass within a line, but a value of several lines must be quoted properly in its row. */
function hasSwallowedRows(cell: string, row: string): boolean {
  if (!cell.includes('\n')) return false;
  // With a space after its closing quote, the parser leaves a value its quotes.
  return !row.includes(`"${cell.replaceAll('"', '""')}"`) && !/^"[^"]*"\s+$/.test(cell);
}

const filledWidth = ({ cells }: Row): number => cells.findLastIndex(Boolean) + 1;

/** The delimiter that gives the most rows the same number of fields, more than one. */
async function findDelimiter(text: string, bytes: Buffer, isTsv: boolean): Promise<string> {
  const candidates = isTsv ? ['\t', ...delimiters] : delimiters;
  const score = async (delimiter: string): Promise<number> => {
    try {
      const rows = await readRows(bytes, delimiter, sampledRows);
      const width = rows[findHeader(rows)]?.cells.length ?? 0;
      const fitting = rows.filter((row) => row.cells.length > 1 && filledWidth(row) <= width);
      const exact = fitting.filter(({ cells }) => cells.length === width).length;
      // One word above rows of prose is the header of a single column, whatever punctuation the prose has.
      const isProse = rows[0]?.cells.length === 1 && !/\s/.test(rows[0].cells[0]!) && text.includes(`${delimiter} `);
      // Among delimiters that fit equally, more columns win.
      return width < 2 || isProse ? 0 : (fitting.length + exact) / rows.length + width / 1e4;
    } catch {
      return 0;
    }
  };
  const scores = await Promise.all(candidates.map(score));
  const best = Math.max(...scores);
  // With one column, a comma in a value must not split it, so a character that no text holds stands in.
  return best > 0.9
    ? candidates[scores.indexOf(best)]!
    : (candidates.find((one) => text.split('\n', 1)[0]!.includes(one)) ?? '\0');
}

/** Rows above the header, such as a title or a date, fill fewer cells than the table has columns. */
function findHeader(rows: Row[]): number {
  // An index column, as pandas writes it, has no name.
  const filled = rows
    .slice(0, sampledRows)
    .map(({ cells }) => cells.filter(Boolean).length + Number(cells[0] === '' && cells.slice(1).every(Boolean)));
  const usual = filled.toSorted((a, b) => a - b)[Math.floor(filled.length * 0.6)] ?? 0;
  const at = filled.findIndex((count) => count >= Math.min(usual, Math.max(2, Math.floor(usual / 2) + 1)));
  return at > 10 || at === rows.length - 1 ? 0 : Math.max(0, at);
}

function nameColumns(header: string[]): string[] {
  const taken = new Set<string>();
  return header.map((cell, at) => {
    const name = cell && !taken.has(cell) ? cell : `${cell || 'column'} ${at + 1}`;
    taken.add(name);
    return name;
  });
}

// Compares the Markdown that a reader gave with the Markdown expected of it. Both are parsed the same way.
import MarkdownIt, { type Token } from 'markdown-it';
import type { ChunkFormat } from '../src/chunk/chunk.js';

export interface Tally {
  total: number;
  missed: string[];
}

export interface Score {
  words: Tally;
  /** Neighbouring words. */
  pairs: Tally;
  headings: Tally;
  /** The reader's own headings. Those missed are not in the expected text. */
  ownHeadings: Tally;
  /** Rows whose cells come whole and in order in one line. */
  rows: Tally;
  /** Rows that come as Markdown table rows with the same cells. */
  tableRows: Tally;
}

const parser = new MarkdownIt();

const unspaced = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/gu;
const formatting = /<\/?(?:a|b|i|u|s|em|strong|sub|sup|span|mark|del|ins)(?:\s[^<>]*)?>/gi;
const separating = /<!--[\s\S]*?-->|<\/?(?:br|p|div|img|figure|figcaption)(?:\s[^<>]*)?\/?>/gi;

/** Runs of letters and digits. `1,200.5` is one word, and so is each character of a script without spaces. */
function wordsOf(text: string): string[] {
  const plain = text
    .normalize('NFKC')
    .toLowerCase()
    .replace(/\p{Cf}/gu, '')
    .replace(unspaced, ' $& ');
  return plain.match(/(?:[\p{L}\p{M}\p{N}]|(?<=\d)[.,](?=\d))+/gu) ?? [];
}

/** Leaves out images, link targets and the commands of TeX formulas. */
function textOf({ children }: Token): string {
  return (children ?? [])
    .map(({ type, content }) => (type.endsWith('break') ? '\n' : type === 'image' ? ' ' : content))
    .join('')
    .replace(/\$[^$]+\$/g, (formula) => formula.replace(/\\[a-z]+/gi, ' '));
}

/** Markdown has no merged cells, and converters repeat them. So equal neighbours in a row count once. */
const withoutRepeats = (cells: string[]): string[] => cells.filter((cell, at) => cell && cell !== cells[at - 1]);

function parse(markdown: string) {
  const source = markdown.replaceAll('\f', '\n\n').replace(formatting, '').replace(separating, ' ');
  const tokens = parser.parse(source, {});
  const lines: string[] = [];
  const headings: string[] = [];
  const rows: string[][] = [];
  const listNumbers: string[] = [];
  let cells: string[] | undefined;
  for (const [at, token] of tokens.entries()) {
    if (token.type === 'tr_open') cells = [];
    else if (token.type === 'tr_close') {
      const row = withoutRepeats(cells ?? []);
      if (row.length > 0) rows.push(row);
      lines.push(row.join(' '));
      cells = undefined;
    } else if (token.type === 'list_item_open' && token.info) listNumbers.push(token.info);
    else if (token.type === 'fence' || token.type === 'code_block') lines.push(token.content);
    else if (token.type === 'inline') {
      const words = wordsOf(textOf(token)).join(' ');
      (cells ?? lines).push(words);
      // Converters differ on whether a heading keeps its automatic number.
      if (words && tokens[at - 1]?.type === 'heading_open') headings.push(words.replace(/^(?:[\d.]+ )+/, ''));
    }
  }
  return { source, words: lines.flatMap(wordsOf), listNumbers, headings, rows };
}

/** Each thing found answers for one thing expected. */
function tally(expected: string[], found: string[]): Tally {
  const left = new Map<string, number>();
  for (const item of found) left.set(item, (left.get(item) ?? 0) + 1);
  const missed = expected.filter((item) => {
    const count = left.get(item) ?? 0;
    left.set(item, count - 1);
    return count <= 0;
  });
  return { total: expected.length, missed };
}

const pairsOf = (words: string[]): string[] => words.slice(1).map((word, at) => `${words[at]} ${word}`);

const rowText = (cells: string[]): string => cells.join(' | ');

/** The line has a space at each end, so that only whole words match and glued cells never do. */
function holds(line: string, cells: string[]): boolean {
  let from = 0;
  return cells.every((cell) => {
    const at = line.indexOf(` ${cell} `, from);
    from = at + cell.length + 1;
    return at >= 0;
  });
}

/** A line answers for one row. The longest rows choose first, and each takes the shortest line that holds it. */
function rowsInLines(rows: string[][], source: string): Tally {
  const lines = source
    .split('\n')
    .map((line) => ` ${wordsOf(parser.parseInline(line, {}).map(textOf).join('')).join(' ')} `)
    .sort((a, b) => a.length - b.length);
  const missed = rows
    .toSorted((a, b) => b.join(' ').length - a.join(' ').length)
    .filter((cells) => {
      const at = lines.findIndex((line) => holds(line, cells));
      if (at >= 0) lines.splice(at, 1);
      return at < 0;
    });
  return { total: rows.length, missed: missed.map(rowText) };
}

/** Plain text has no structure, whatever it looks like. Paged text has only headings and table rows. */
export function asMarkdown(text: string, format: ChunkFormat): string {
  if (format === 'markdown') return text;
  return text.replace(/[^\n\f]+/g, (line) =>
    format === 'paged' && /^(?:#+ |\|)/.test(line) ? line : line.replace(/[#|=<[*_`~\\-]/g, '\\$&'),
  );
}

export function score(expectedMarkdown: string, readMarkdown: string): Score {
  const expected = parse(expectedMarkdown);
  const read = parse(readMarkdown);
  const rows = rowsInLines(expected.rows, read.source);
  const tableRows = tally(expected.rows.map(rowText), read.rows.map(rowText));
  if (expectedMarkdown.startsWith('<!-- tables only -->')) {
    const none = tally([], []);
    return { words: none, pairs: none, headings: none, ownHeadings: none, rows, tableRows };
  }
  return {
    // A list's numbers are syntax and are not expected. But an expected number is found if it opens a list item.
    words: tally(expected.words, [...read.words, ...read.listNumbers]),
    pairs: tally(pairsOf(expected.words), pairsOf(read.words)),
    headings: tally(expected.headings, read.headings),
    ownHeadings: tally(read.headings, expected.headings),
    rows,
    tableRows,
  };
}

/** Whether most letters are of a right-to-left script. */
export function isRightToLeft(markdown: string): boolean {
  const letters = parse(markdown).words.join('').replace(/\P{L}/gu, '');
  return letters.replace(/[\p{sc=Arabic}\p{sc=Hebrew}\p{sc=Syriac}\p{sc=Thaana}]/gu, '').length < letters.length / 2;
}

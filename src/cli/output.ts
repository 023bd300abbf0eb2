// Results go to stdout and everything else to stderr.

import type { Hit } from '../index.js';

const unsafe = /[^\P{Cc}\n\t]|[\u202A-\u202E\u2066-\u2069]/gu;

/** Stored text must not be able to drive the terminal. */
const printable = (text: string): string => text.replaceAll('\r\n', '\n').replace(unsafe, '\uFFFD');

export const oneLine = (text: string, width: number): string => {
  const characters = [...text.replace(/\s+/g, ' ').trim()];
  return characters.length > width ? `${characters.slice(0, width - 1).join('')}…` : characters.join('');
};

export function print(text: string): void {
  clearProgress();
  process.stdout.write(`${printable(text)}\n`);
}

export function printPiece(text: string): void {
  process.stdout.write(printable(text));
}

const tableRule = /\n\|[-:| ]+(?=\n)/g;

/** Prints a hit's snippet as one line. Its matches are in colour on a terminal, and otherwise between « and ». */
export function printSnippet(hit: Hit): void {
  const { text } = hit.snippet!;
  // The headings that it starts with are printed above it.
  const lead = /^(?:#{1,6} .*\n+)+(?=.)/.exec(text)?.[0] ?? '';
  const isRepeated = lead.split('\n').every((line) => !line || hit.headings.includes(line.replace(/^#+ /, '').trim()));
  const first = isRepeated ? lead.length : 0;
  const highlights = hit.snippet!.highlights.filter(({ start }) => start >= first);
  const hasColour = process.stdout.isTTY && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
  const [open, close] = hasColour ? ['\x1b[1;33m', '\x1b[0m'] : ['«', '»'];
  // Each part is cleaned after it is cut, since cleaning moves offsets, and before the colours join it.
  const part = (start = first, end?: number): string =>
    printable(text.slice(start, end).replace(tableRule, '').replace(/\s+/g, ' '));
  const marked = highlights.map(
    ({ start, end }, at) => `${part(highlights[at - 1]?.end, start)}${open}${part(start, end)}${close}`,
  );
  const line = [...marked, part(highlights.at(-1)?.end)].join('').trim();
  const [before, after] = [hit.text.startsWith(text) ? '' : '… ', hit.text.trimEnd().endsWith(text) ? '' : ' …'];
  process.stdout.write(`   ${before}${line}${after}\n\n`);
}

/** Makes JSON safe for a terminal, and leaves its value the same. */
export const escapeControls = (json: string): string =>
  json.replace(/[\u2028\u2029]/g, toEscape).replace(unsafe, toEscape);

const toEscape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

export const printJson = (value: unknown): void => print(escapeControls(JSON.stringify(value, null, 2)));

export function note(text: string): void {
  clearProgress();
  process.stderr.write(`${printable(text)}\n`);
}

/** An error's message, and its cause if the message refers to that. */
export const withCause = ({ message, cause }: Error, shown = message): string =>
  cause instanceof Error && /error's cause/.test(message) ? `${shown}\nCause: ${cause.message}` : shown;

let showsProgress = false;

/** Draws a bar, on a terminal only. It stays empty while the end is not known. */
export function showProgress(fraction: number | null, label: string): void {
  if (!process.stderr.isTTY) return;
  const filled = Math.round(Math.max(0, Math.min(1, fraction ?? 0)) * 24);
  const line = `${'█'.repeat(filled)}${'░'.repeat(24 - filled)} ${printable(label)}`;
  process.stderr.write(`\r\x1b[K${line.slice(0, (process.stderr.columns || 80) - 1)}`);
  showsProgress = true;
}

export function clearProgress(): void {
  if (showsProgress) process.stderr.write('\r\x1b[K');
  showsProgress = false;
}

export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;

export const megabytes = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MB`;

export function columns(rows: string[][]): string {
  const widths = rows[0]!.map((_, at) => Math.max(...rows.map((row) => row[at]!.length)));
  return rows.map((row) => `  ${row.map((cell, at) => cell.padEnd(widths[at]!)).join('  ')}`.trimEnd()).join('\n');
}

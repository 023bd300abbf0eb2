// The Markdown of sheets and slides, in which the user's text stays text.

import { RagError } from '../../errors.js';
import { limits } from '../../support/limits.js';
import { asLiteralLine, squeeze } from '../as-markdown.js';
import { tooLarge } from '../problem.js';

export const heading = (level: number, text: string): string =>
  `${'#'.repeat(level)} ${squeeze(text).replace(/(?<= )#+$/, '\\$&')}`;

export const paragraph = (text: string): string =>
  text
    .split('\n')
    .map((line) => asLiteralLine(squeeze(line)))
    .filter(Boolean)
    .join('\n');

export const tableRow = (cells: string[]): string =>
  `| ${cells.map((cell) => squeeze(cell).replaceAll('|', '\\|')).join(' | ')} |`;

export const tableHead = (names: string[]): string => `${tableRow(names)}\n${tableRow(names.map(() => '---'))}`;

/** Counts what a file expands to, before it is made: repeats, merges and shared strings make a small file large. */
export class Budget {
  private characters: number = limits.documentBytes;
  private cells: number = limits.cells;

  checkRoom(cells: number, characters: number): void {
    if (cells > this.cells)
      throw new RagError(
        'LIMIT_EXCEEDED',
        `It is over the limit of ${limits.cells.toLocaleString('en')} cells. Split the file.`,
      );
    if (characters > this.characters) throw tooLarge('Its text', limits.documentBytes);
  }

  spend(cells: number, characters: number): void {
    this.checkRoom(cells, characters);
    this.cells -= cells;
    this.characters -= characters;
  }
}

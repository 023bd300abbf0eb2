// What the readers of word-processor files find, and how it is written as Markdown.

import { yieldIfBusy } from '../../support/event-loop.js';
import { limits } from '../../support/limits.js';
import { asLiteralLine, squeeze } from '../as-markdown.js';
import { normalizeText } from '../decode.js';
import { tooLarge } from '../problem.js';
import { raisedMark } from '../superscript.js';
import { bullet } from './list-numbers.js';

export interface Look {
  hidden?: boolean | undefined;
  struck?: boolean | undefined;
  raised?: boolean | undefined;
}

/** Text can also be raised by a distance, in half points. Less than Word's usual 3 points only adjusts a line. */
export const isRaisedBy = (halfPoints: number): boolean => halfPoints >= 6;

export interface Paragraph {
  text: string;
  /** From 1. */
  heading?: number | undefined;
  /** The number as it is shown, or `bullet`. */
  label?: string | undefined;
  /** The level in its list, from 0. */
  depth?: number | undefined;
}

export interface Cell {
  blocks: Block[];
  /** It is merged with the cell above. */
  continues?: boolean | undefined;
}

/** A row has a cell for every column of the grid, up to its last one. */
export type Block = Paragraph | { rows: Cell[][] };

export const objectsNotice = 'It embeds objects from other programs, which were not read.';

export { bullet };

export const emptyCell: Cell = { blocks: [] };
// A longer merged cell is prose, not a label that each of its rows needs.
const longestRepeated = 200;

/** A paragraph's text. Word processors cut it into runs anywhere, so those that look alike are joined first. */
export class Runs {
  private readonly runs: { text: string; struck: boolean; raised: boolean }[] = [];

  add(text: string, { hidden, struck = false, raised = false }: Look = {}): void {
    if (hidden || !text) return;
    const last = this.runs.at(-1);
    if (last?.struck === struck && last.raised === raised) last.text += text;
    else this.runs.push({ text, struck, raised });
  }

  get isEmpty(): boolean {
    return this.runs.length === 0;
  }

  /** Returns the text, and starts again. */
  take(): string {
    const marked = this.runs.splice(0).map(({ text, struck, raised }) => {
      const shown = raised ? raisedMark(text) + text : text;
      return struck && text.trim() ? ` ~~${squeeze(shown)}~~ ` : shown;
    });
    const text = normalizeText(marked.join('').replace(/[\0\u00ad]/g, ''));
    return text.split('\n').map(squeeze).filter(Boolean).join('\n');
  }
}

const isTable = (block: Block): block is { rows: Cell[][] } => 'rows' in block;
const isEmpty = (block: Block): boolean =>
  isTable(block) ? block.rows.every((row) => row.every(isBlank)) : block.text === '';
const isBlank = (cell: Cell): boolean => cell.blocks.every(isEmpty);

/** Writes one document. It also counts what repeats, because a few bytes can ask for millions of cells. */
export class MarkdownWriter {
  /** The first heading of the top level. */
  title: string | undefined;
  private spent = 0;
  private readonly notes: Block[][] = [];

  spend(size: number): void {
    this.spent += size;
    if (this.spent > 2 * limits.markupBytes) throw tooLarge('Its unpacked text', 2 * limits.markupBytes);
  }

  /** Adds a cell to a row, once for each column. */
  fill(row: Cell[], cell: Cell, columns: number): void {
    this.spend(16 * Math.max(0, columns));
    for (let at = 0; at < columns; at++) row.push(cell);
  }

  /** Returns the mark that stands in the text. The blocks may be filled in later. */
  note(blocks: Block[]): string {
    return `[^${this.notes.push(blocks)}]`;
  }

  async write(blocks: Block[]): Promise<string> {
    const parts: string[] = [];
    // The list items that are still open, each with the indent of its content.
    let open: { depth: number; indent: number }[] = [];
    let [cited, written] = [0, 0];
    const add = (text: string, separator = '\n\n'): void => {
      parts.push(separator, text);
      while (cited < this.notes.length && text.includes(`[^${cited + 1}]`)) cited++;
    };
    // Notes end their section, or they would all be filed under the last heading.
    const addNotes = (): void => {
      while (written < cited) add(`[^${written + 1}]: ${this.oneLine(this.notes[written++]!)}`.trimEnd());
    };
    for (const block of this.withoutLayout(blocks)) {
      await yieldIfBusy();
      if (isTable(block)) add(await this.table(block.rows));
      else if (block.heading) {
        const text = this.oneLine([block]);
        if (block.heading === 1 && Buffer.byteLength(text) <= limits.titleBytes) this.title ??= text;
        addNotes();
        add(`${'#'.repeat(Math.max(1, Math.min(6, block.heading)))} ${text.replace(/ (?=#+$)/, ' \\')}`);
      } else {
        const { text, label, depth = 0 } = block;
        this.spend(text.length + (label?.length ?? 0));
        const lines = text.split('\n').map(asLiteralLine);
        if (label) {
          const separator = open.length > 0 ? '\n' : '\n\n';
          open = open.filter((item) => item.depth < depth);
          // Markdown has only bullets and plain numbers, so any other number follows a bullet.
          const marker = /^(-|\d{1,9}[.)])$/.test(label) ? label : bullet;
          const start = `${' '.repeat(open.at(-1)?.indent ?? 0)}${marker} `;
          open.push({ depth, indent: start.length });
          this.spend(start.length * lines.length);
          const number = marker === label ? '' : `${asLiteralLine(label)} `;
          add(start + number + lines.join(`\n${' '.repeat(start.length)}`), separator);
          continue;
        }
        add(lines.join('\n'));
      }
      open = [];
    }
    cited = this.notes.length;
    addNotes();
    return parts.slice(1).join('');
  }

  /** A table that only frames or arranges text is read as ordinary blocks. */
  private *withoutLayout(blocks: Block[]): Generator<Block> {
    for (const block of blocks) {
      this.spend(1);
      if (isEmpty(block)) continue;
      if (!isTable(block)) {
        yield block;
        continue;
      }
      const rows = block.rows.filter((row) => !row.every(isBlank));
      const cells = rows.flat().map((cell) => cell.blocks.filter((inner) => !isEmpty(inner)));
      const isLayout =
        rows.every((row) => row.length < 2) ||
        (rows.length === 1 && cells.some((inner) => inner.length > 1 || inner.some(isTable))) ||
        cells.some((inner) => inner.some((one) => !isTable(one) && one.heading) && inner.length > 2);
      if (isLayout) yield* this.withoutLayout(cells.flat());
      else yield { rows };
    }
  }

  private oneLine(blocks: Block[]): string {
    const texts = blocks.map((block) => {
      if (!isTable(block)) return block.text && `${block.label ?? ''} ${block.text}`;
      const rows = block.rows.map((row) => row.map((cell) => this.oneLine(cell.blocks)));
      return rows.flatMap((row) => row.filter(Boolean).join(', ') || []).join('; ');
    });
    const text = squeeze(texts.join(' '));
    this.spend(text.length + 3);
    return text;
  }

  private async table(rows: Cell[][]): Promise<string> {
    const width = rows.reduce((widest, row) => Math.max(widest, row.length), 0);
    this.spend(3 * width * rows.length);
    const lines: string[] = [];
    let above: string[] = [];
    for (const row of rows) {
      await yieldIfBusy();
      above = Array.from({ length: width }, (_, at) => {
        const { blocks, continues } = row[at] ?? emptyCell;
        const repeated = (continues && above[at]) || '';
        this.spend(repeated.length);
        return this.oneLine(blocks).replaceAll('|', '\\|') || (repeated.length > longestRepeated ? '' : repeated);
      });
      lines.push(`| ${above.join(' | ')} |`);
    }
    lines.splice(1, 0, `|${' --- |'.repeat(width)}`);
    return lines.join('\n');
  }
}

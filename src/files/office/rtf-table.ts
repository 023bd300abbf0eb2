// RTF has no tables, only rows that each say where their cells end. The columns follow from those edges.

import type { Control } from './rtf-tree.js';
import { type Block, type Cell, emptyCell, type MarkdownWriter } from './writer.js';

// Edges this close, in twentieths of a point, are the same line.
const tolerance = 30;

export class RtfTable {
  /** What the cell being read holds so far. */
  blocks: Block[] = [];
  private cells: Block[][] = [];
  private readonly rows: { cells: Cell[]; edges: number[] }[] = [];
  // A row's layout may come before or after its cells, and it holds until the next one.
  private left = 0;
  private layout: { right: number; continues: boolean }[] = [];
  private continues = false;

  constructor(private readonly writer: MarkdownWriter) {}

  define({ word, value = 0 }: Control): void {
    if (word === 'trowd') [this.left, this.layout] = [0, []];
    else if (word === 'trleft') this.left = value;
    else if (word === 'clvmrg') this.continues = true;
    else if (word === 'cellx') {
      this.layout.push({ right: value, continues: this.continues });
      this.continues = false;
    }
  }

  get isInRow(): boolean {
    return this.cells.length > 0;
  }

  endCell(): void {
    this.cells.push(this.blocks);
    this.blocks = [];
  }

  endRow(): void {
    if (this.blocks.length > 0) this.endCell();
    // LibreOffice ends a row that holds a table with empty cells that its layout does not have.
    while (this.cells.length > (this.layout.length || Infinity) && this.cells.at(-1)!.length === 0) this.cells.pop();
    const layout = this.layout.slice(0, this.cells.length);
    const cells = this.cells.map((blocks, at) => ({ blocks, continues: layout[at]?.continues }));
    if (cells.length > 0) this.rows.push({ cells, edges: [this.left, ...layout.map(({ right }) => right)] });
    this.cells = [];
  }

  /** Returns the rows that were read as a table, if there are any, and starts again. */
  take(): Block[] {
    this.endRow();
    const rows = this.rows.splice(0);
    if (rows.length === 0) return [];
    // Rows with as many cells each are in step, whatever their widths.
    const isPlain =
      rows.every(({ cells }) => cells.length === rows[0]!.cells.length) ||
      rows.some(({ cells, edges }) => edges.length <= cells.length);
    if (isPlain) return [{ rows: rows.map(({ cells }) => cells) }];
    const columns = new Map<number, number>();
    let [column, line] = [-1, Number.NEGATIVE_INFINITY];
    for (const edge of [...new Set(rows.flatMap(({ edges }) => edges))].sort((a, b) => a - b)) {
      if (edge - line > tolerance) [column, line] = [column + 1, edge];
      columns.set(edge, column);
    }
    const placed = rows.map(({ cells, edges }) => {
      const row: Cell[] = [];
      for (const [at, cell] of cells.entries()) {
        this.writer.fill(row, emptyCell, columns.get(edges[at]!)! - row.length);
        row.push(cell);
      }
      return row;
    });
    return [{ rows: placed }];
  }
}

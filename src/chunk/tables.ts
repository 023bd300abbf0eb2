import { withoutDataUrls } from './data-urls.js';
import { IntList } from './int-list.js';

// It is repeated before every chunk of its table.
const longestTableHeader = 1000;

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
    this.header ??= withoutDataUrls(this.text.slice(offsets.get(this.at), offsets.get(this.at + 1)))
      .trim()
      .slice(0, longestTableHeader)
      .toWellFormed();
    return this.header;
  };
}

import { lineCuts, proseCuts } from './boundaries.js';
import type { Pace } from './pace.js';
import { type Block, longestHeading, longestTableHeader, Outline, type Section } from './structure.js';

// A page break, a heading, or the header row of a table and the rule below it.
const marks = /\f|(?<=^|[\n\f])(?:(#{1,6}) ([^\n\f]+)|(\|[^\n\f]*)\n\|[-:| ]*-[-:| ]*(?=[\n\f]|$))/g;
const tableEnd = /\f|\n(?!\|)|$/g;

/** No chunk crosses a page, so each has one page number. Headings carry on to the next page. */
export async function* pageSections(text: string, pace: Pace): AsyncIterable<Section> {
  const outline = new Outline();
  let blocks: Block[] = [];
  let page = 1;
  let start = 0;
  const addUpTo = (end: number, keepsWithNext = false): void => {
    if (text.slice(start, end).trim()) blocks.push({ start, end, cuts: proseCuts, keepsWithNext });
    start = end;
  };
  const tables: { header: string; rows: number; end: number }[] = [];
  let table = 0;
  const tableHeaderAt = (offset: number): string | null => {
    while (table < tables.length && tables[table]!.end <= offset) table++;
    return offset >= (tables[table]?.rows ?? Infinity) ? tables[table]!.header : null;
  };
  const section = (): Section => ({
    start: blocks[0]!.start,
    end: blocks.at(-1)!.end,
    blocks,
    headings: outline.headings,
    page,
    tableHeaderAt,
  });
  for (const { 0: mark, 1: hashes, 2: title = '', 3: header, index } of text.matchAll(marks)) {
    if (pace.isDue()) await pace.pause();
    if (title.length > longestHeading || index < start) continue;
    addUpTo(index);
    if (header) {
      tableEnd.lastIndex = index + mark.length;
      start = tableEnd.exec(text)!.index;
      blocks.push({ start: index, end: start, cuts: lineCuts, verbatim: true, sealed: true });
      tables.push({
        header: header.slice(0, longestTableHeader).toWellFormed(),
        rows: index + header.length + 1,
        end: start,
      });
      continue;
    }
    const hasText = blocks.some((block) => !block.keepsWithNext);
    if (blocks.length > 0 && (!hashes || outline.startsSection(hashes.length, hasText))) {
      yield section();
      blocks = [];
    }
    if (hashes) outline.enter(hashes.length, title.trim());
    else page++;
    addUpTo(index + mark.length, true);
  }
  addUpTo(text.length);
  if (blocks.length > 0) yield section();
}

import { lineCuts, proseCuts } from './boundaries.js';
import type { Pace } from './pace.js';
import { type Block, longestHeading, Outline, type Section } from './structure.js';
import { Tables } from './tables.js';

const marks = /\f|(?<=^|[\n\f])(#{1,6}) ([^\n\f]+)|(?<=^|[\n\f])(\|[^\n\f]*\n)\| ?:?-[-:| ]*(?=\n\|)/g;
const tableEnd = /\f|\n(?!\|)|$/g;

/** No chunk crosses a page, so each has one page number. Headings carry on to the next page. */
export async function* pageSections(text: string, pace: Pace): AsyncIterable<Section> {
  const outline = new Outline();
  const tables = new Tables(text);
  let blocks: Block[] = [];
  let page = 1;
  let start = 0;
  const addUpTo = (end: number, keepsWithNext = false): void => {
    if (text.slice(start, end).trim()) blocks.push({ start, end, cuts: proseCuts, keepsWithNext });
    start = end;
  };
  const section = (): Section => ({
    start: blocks[0]!.start,
    end: blocks.at(-1)!.end,
    blocks,
    headings: outline.headings,
    page,
    tableHeaderAt: tables.headerAt,
  });
  for (const { 0: mark, 1: hashes, 2: title = '', 3: header, index } of text.matchAll(marks)) {
    if (pace.isDue()) await pace.pause();
    if (title.length > longestHeading || index < start) continue;
    addUpTo(index);
    if (header) {
      tableEnd.lastIndex = index;
      start = tableEnd.exec(text)!.index;
      tables.add(index, index + header.length, start);
      blocks.push({ start: index, end: start, cuts: lineCuts, verbatim: true, sealed: true });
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

import { proseCuts } from './boundaries.js';
import { longestHeading, Outline, type Section } from './structure.js';

const marks = /\f|(?<=^|[\n\f])(#{1,6}) ([^\n\f]+)/g;

/** No chunk crosses a page, so each has one page number. Headings carry on to the next page. */
export function pageSections(text: string): Section[] {
  const outline = new Outline(1);
  let start = 0;
  const addUpTo = (end: number, keepsWithNext = false): void => {
    if (text.slice(start, end).trim())
      outline.sections.at(-1)!.blocks.push({ start, end, cuts: proseCuts, keepsWithNext });
    start = end;
  };
  for (const { 0: mark, 1: hashes, 2: title = '', index } of text.matchAll(marks)) {
    if (title.length > longestHeading) continue;
    addUpTo(index);
    if (hashes) outline.enter(hashes.length, title.trim());
    else outline.turnPage();
    addUpTo(index + mark.length, true);
  }
  addUpTo(text.length);
  return outline.sections;
}

// markdown-it's table of lines, which it would build all at once and on the heap.
import { Components } from './markdown-tags.js';
import type { Pace } from './pace.js';

/** The fields that markdown-it's rules read, under its names. */
export interface LineTable {
  src: string;
  bMarks: Int32Array;
  eMarks: Int32Array;
  tShift: Int32Array;
  sCount: Int32Array;
  bsCount: Int32Array;
  lineMax: number;
  /** Where each line starts. The rules move `bMarks` while they are inside a quote. */
  starts: Int32Array;
}

// No rule tells a longer run of empty lines from one of this length, so the rest get no entry.
const longestEmptyRun = 4;
const sliceLength = 1 << 16;

/** Offsets are those of `text`: CR LF becomes two line feeds, of which the second is in no line. */
export async function findLines(text: string, pace: Pace): Promise<LineTable> {
  const src = await normalize(text, pace);
  const eachLine = async (visit: (line: number, start: number, end: number) => void): Promise<number> => {
    let line = 0;
    for (let start = text.startsWith('\uFEFF') ? 1 : 0, empty = 0; start < src.length; ) {
      let end = src.indexOf('\n', start);
      if (end === -1) end = src.length;
      // The parser leaves out a last line of only spaces and tabs.
      if (end === src.length && !/[^ \t]/.test(src.slice(start))) break;
      empty = end === start ? empty + 1 : 0;
      if (empty <= longestEmptyRun) visit(line++, start, end);
      start = end + (text.startsWith('\r\n', end) ? 2 : 1);
      if (pace.isDue()) await pace.pause();
    }
    return line;
  };

  const lineMax = await eachLine(() => {});
  const column = (): Int32Array => new Int32Array(lineMax + 1);
  const [starts, bMarks, eMarks, tShift, sCount] = [column(), column(), column(), column(), column()];
  const components = new Components();
  await eachLine((line, start, end) => {
    let at = start;
    let width = 0;
    for (; src[at] === ' ' || src[at] === '\t'; at++) width += src[at] === '\t' ? 4 - (width % 4) : 1;
    // Four spaces would make it indented code, which MDX does not have.
    if (components.isNested(src, at, end, width)) width = Math.min(width, 3);
    starts[line] = bMarks[line] = start;
    eMarks[line] = end;
    // Pages of zeros that are never written take no memory.
    if (at > start) [tShift[line], sCount[line]] = [at - start, width];
  });
  starts[lineMax] = bMarks[lineMax] = eMarks[lineMax] = src.length;
  return { src, starts, bMarks, eMarks, tShift, sCount, bsCount: column(), lineMax };
}

async function normalize(text: string, pace: Pace): Promise<string> {
  if (!text.includes('\r') && !text.includes('\0')) return text;
  const slices: string[] = [];
  for (let at = 0; at < text.length; at += sliceLength) {
    slices.push(
      text
        .slice(at, at + sliceLength)
        .split('\r')
        .join('\n')
        .split('\0')
        .join('\uFFFD'),
    );
    await pace.pause();
  }
  return slices.join('');
}

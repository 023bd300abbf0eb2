// InDesign can map a font's full stop to " ." for the sake of its dot leaders. pdf.js takes any such glyph for a space,
// which turns 467.9 into "467 9". The steps that draw the page still have it.
import type { TextItem } from './pieces.js';
import type { Drawing } from './rules.js';

interface Glyph {
  unicode: string;
  /** In thousandths of an em. */
  width: number;
}

interface Mark {
  text: string;
  width: number;
  hasSpaceBefore: boolean;
  hasSpaceAfter: boolean;
}

const isLost = (glyph: Glyph | undefined): boolean => /^\s+\S/.test(glyph?.unicode ?? '');
const isSpace = (glyph: Glyph | undefined): boolean => !glyph?.unicode.trim();
const squeezed = (text: string): string => text.normalize('NFKD').replace(/\s/g, '');

export function withLostMarks(items: TextItem[], { fnArray, argsArray }: Drawing, showText: number): TextItem[] {
  const glyphs = fnArray
    .flatMap((op, at) => (op === showText ? (argsArray[at] as [(Glyph | number | null)[]])[0] : []))
    .filter((step): step is Glyph => typeof step === 'object' && step !== null);
  if (!glyphs.some(isLost)) return items;
  // Each mark is kept under its place in the page's text without spaces. A row of marks is a leader, and stays out.
  const marks = new Map<number, Mark>();
  let page = '';
  for (const [at, glyph] of glyphs.entries()) {
    const [before, after] = [glyphs[at - 1], glyphs[at + 1]];
    if (!isLost(glyph)) page += squeezed(glyph.unicode);
    else if (!isLost(before) && !isLost(after) && !(isSpace(before) && isSpace(after))) {
      const [hasSpaceBefore, hasSpaceAfter] = [isSpace(before), isSpace(after)];
      marks.set(page.length, { text: glyph.unicode.trim(), width: glyph.width / 1000, hasSpaceBefore, hasSpaceAfter });
    }
  }
  const filled = items.filter(({ str }) => str.trim());
  let place = 0;
  return filled.map((item, at) => {
    const start = page.indexOf(squeezed(item.str), place);
    if (start === -1) return item;
    place = start;
    const opening = marks.get(start)?.text ?? '';
    marks.delete(start);
    let { width } = item;
    const str = item.str.replace(/(\S)(\s*)/gu, (whole, character: string, space: string, offset: number) => {
      place += squeezed(character).length;
      const mark = marks.get(place);
      const isLast = offset + whole.length === item.str.length;
      if (!mark || (isLast && (mark.hasSpaceBefore || (!mark.hasSpaceAfter && opensCell(item, filled[at + 1])))))
        return whole;
      marks.delete(place);
      if (isLast) width += mark.width * item.height;
      return `${character}${mark.hasSpaceBefore ? space : ''}${mark.text}${mark.hasSpaceAfter ? space : ''}`;
    });
    return { ...item, str: opening + str, width };
  });
}

/** Whether a mark between two numbers that stand far apart is the point of the second, as in .05. */
function opensCell({ str, transform, width, height }: TextItem, next: TextItem | undefined): boolean {
  if (!next || !/\d$/.test(str) || !/^\d+$/.test(next.str)) return false;
  return Math.hypot(next.transform[4]! - transform[4]!, next.transform[5]! - transform[5]!) > width + height;
}

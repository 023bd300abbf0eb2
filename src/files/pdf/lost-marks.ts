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
  /** The side on which it is drawn together with other text, if there is only one such side. */
  side: 'before' | 'after' | undefined;
}

// In thousandths of an em. Kerning moves a glyph by less.
const narrowestSpace = 200;

const isLost = (glyph: Glyph | undefined): boolean => /^\s+\S/.test(glyph?.unicode ?? '');
const isSpace = (glyph: Glyph | undefined): boolean => !glyph?.unicode.trim();
const squeezed = (text: string): string => text.normalize('NFKD').replace(/\s/g, '');

export function withLostMarks(items: TextItem[], { fnArray, argsArray }: Drawing, showText: number): TextItem[] {
  const glyphs: Glyph[] = [];
  // The places of the glyphs that may stand apart from the one before.
  const breaks = new Set<number>();
  for (const [at, op] of fnArray.entries()) {
    if (op !== showText) continue;
    breaks.add(glyphs.length);
    for (const step of (argsArray[at] as [(Glyph | number | null)[]])[0]) {
      if (typeof step === 'object' && step !== null) glyphs.push(step);
      else if (step && step < -narrowestSpace) breaks.add(glyphs.length);
    }
  }
  if (!glyphs.some(isLost)) return items;
  const isLeader = (at: number): boolean =>
    [-1, 1].some((step) => isLost(glyphs[at + (isSpace(glyphs[at + step]) ? 2 * step : step)]));
  // Each mark is kept under its place in the page's text without spaces. A row of marks is a leader, and stays out.
  const marks = new Map<number, Mark>();
  let page = '';
  for (const [at, glyph] of glyphs.entries()) {
    const [before, after] = [glyphs[at - 1], glyphs[at + 1]];
    if (!isLost(glyph)) page += squeezed(glyph.unicode);
    else if (!isLeader(at) && !(isSpace(before) && isSpace(after))) {
      const [hasSpaceBefore, hasSpaceAfter] = [isSpace(before), isSpace(after)];
      const side = breaks.has(at) === breaks.has(at + 1) ? undefined : breaks.has(at) ? 'after' : 'before';
      marks.set(page.length, {
        text: glyph.unicode.trim(),
        width: glyph.width / 1000,
        hasSpaceBefore,
        hasSpaceAfter,
        side,
      });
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
      if (!mark || (isLast && opensNext(mark, item, filled[at + 1]))) return whole;
      marks.delete(place);
      if (isLast) width += mark.width * item.height;
      return `${character}${mark.hasSpaceBefore ? space : ''}${mark.text}${mark.hasSpaceAfter ? space : ''}`;
    });
    return { ...item, str: opening + str, width };
  });
}

/** Whether a mark between two items belongs to the second, as the point of .05 does. */
function opensNext(mark: Mark, { str, transform, width, height }: TextItem, next: TextItem | undefined): boolean {
  if (mark.hasSpaceBefore) return true;
  if (mark.hasSpaceAfter || !next || !/^\d/.test(next.str)) return false;
  if (mark.side) return mark.side === 'after';
  // A mark that is drawn by itself between two numbers that stand far apart is the point of the second.
  if (!/\d$/.test(str) || !/^\d+$/.test(next.str)) return false;
  return Math.hypot(next.transform[4]! - transform[4]!, next.transform[5]! - transform[5]!) > width + height;
}

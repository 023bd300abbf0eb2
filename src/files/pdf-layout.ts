// A PDF holds only pieces of text at positions. This rebuilds lines, paragraphs and words from them. Pure.
import { raisedMark } from './superscript.js';

export interface Line {
  text: string;
  /** From the foot of the page. */
  y: number;
  size: number;
}

interface Piece {
  str: string;
  transform: number[];
  height: number;
  hasEOL: boolean;
}

interface Annotation {
  /** Left, bottom, right, top. */
  rect: number[];
  fieldName?: string;
  alternativeText?: string;
  fieldValue?: unknown;
  password?: boolean;
  hidden?: boolean;
  /** Of a radio button, whose `fieldValue` is that of its whole group. */
  buttonValue?: unknown;
}

const tidy = (text: string): string =>
  text
    .replace(/[\uFB00-\uFB06]/g, (ligature) => ligature.normalize('NFKC'))
    // The dots of a table of contents.
    .replace(/(?: ?\.){5,}/g, ' …')
    .replace(/[\s\p{Cc}]+/gu, ' ')
    .trim()
    .normalize('NFC');

export function toLines(pieces: Piece[]): Line[] {
  const lines: Line[] = [];
  let open: Line | undefined;
  for (const { str, transform, height, hasEOL } of pieces) {
    // Measured across the direction of writing, so that turned text has lines too.
    const [along, across, , , left, bottom] = transform as [number, number, number, number, number, number];
    const y = (along * bottom - across * left) / (Math.hypot(along, across) || 1);
    if (str.trim() && open && Math.abs(y - open.y) > Math.max(height, open.size)) open = undefined;
    if (open) {
      const isRaised = height < 0.85 * open.size && y - open.y > 0.15 * open.size;
      open.text += isRaised ? raisedMark(str) + str : str;
      open.size = Math.max(open.size, height);
    } else if (str.trim()) {
      open = { text: str, y, size: height };
      lines.push(open);
    }
    if (hasEOL) open = undefined;
  }
  return lines.map((line) => ({ ...line, text: tidy(line.text) })).filter(({ text }) => text);
}

/** A filled form's values are no part of its page's text. Each becomes a line, after the printed one that is nearest. */
export function withFields(printed: Line[], annotations: Annotation[]): Line[] {
  const lines = [...printed];
  const shown = annotations.filter(({ password, hidden }) => !password && !hidden);
  for (const { rect, fieldName, alternativeText, fieldValue, buttonValue = fieldValue } of shown.reverse()) {
    const value = tidy([fieldValue ?? ''].flat().join(', '));
    if (value === '' || value === 'Off' || buttonValue !== fieldValue) continue;
    const y = (rect[1]! + rect[3]!) / 2;
    const [nearest] = printed.toSorted((a, b) => Math.abs(a.y - y) - Math.abs(b.y - y));
    const line = { text: tidy(`${alternativeText || fieldName}: ${value}`), y: nearest?.y ?? y, size: 0 };
    lines.splice(nearest ? lines.indexOf(nearest) + 1 : 0, 0, line);
  }
  return lines;
}

/** The text of each page, without running headers and page numbers, with headings marked by # and hyphenated words joined. */
export function layOut(pages: Line[][]): string[] {
  const bodies = withoutRunningLines(pages);
  const levels = headingLevels(bodies.flat());
  const texts = bodies.map((lines) => toParagraphs(lines, levels));
  // The rest of a word that a page break cut moves back to where the word starts.
  for (let at = 0; at + 1 < texts.length; at++) {
    const rest = /\p{L}[-\u00ad\u2010]$/u.test(texts[at]!.slice(-3))
      ? /^\p{Ll}\S*\s*/u.exec(texts[at + 1]!)?.[0]
      : undefined;
    if (!rest) continue;
    texts[at] += `\n${rest.trim()}`;
    texts[at + 1] = texts[at + 1]!.slice(rest.length);
  }
  // A hyphen stays if the document also has the word with it elsewhere, as with "read-only".
  const compounds = new Set(texts.flatMap((text) => text.toLowerCase().match(/(?<!\p{L})\p{L}+-\p{L}+/gu) ?? []));
  const joinWord = (_: string, first: string, second: string): string =>
    compounds.has(`${first}-${second}`.toLowerCase()) || /^\p{Lu}/u.test(second) !== /\p{Lu}$/u.test(first)
      ? `${first}-${second}`
      : first + second;
  return texts.map((text) => text.replace(/(?<!\p{L})(\p{L}+)[-\u00ad\u2010]\n+(\p{L}+)/gu, joinWord));
}

/** The heading level of each type size that is clearly larger than that of the body. */
function headingLevels(lines: Line[]): Map<number, number> {
  const characters = new Map<number, number>();
  // A form's values have no size.
  for (const { size, text } of lines.filter((line) => line.size > 0))
    characters.set(Math.round(size), (characters.get(Math.round(size)) ?? 0) + text.length);
  const [body = 0] = [...characters].sort((a, b) => b[1] - a[1])[0] ?? [];
  const larger = [...characters.keys()].filter((size) => size >= body * 1.15).sort((a, b) => b - a);
  return new Map(larger.map((size, at) => [size, Math.min(6, at + 1)]));
}

function toParagraphs(lines: Line[], levels: Map<number, number>): string {
  const gaps = lines.map((line, at) => (lines[at - 1]?.y ?? line.y) - line.y);
  const forward = gaps.filter((gap) => gap > 0).sort((a, b) => a - b);
  const usualGap = forward[Math.floor(forward.length / 3)] ?? 0;
  const levelOf = (line: Line | undefined): number | undefined =>
    line && /\p{L}{2}/u.test(line.text) ? levels.get(Math.round(line.size)) : undefined;
  const render = (line: Line, at: number): string => {
    const [level, before, gap] = [levelOf(line), levelOf(lines[at - 1]), gaps[at]!];
    if (level && level === before && gap < 1.5 * line.size) return ` ${line.text}`;
    const separator = at === 0 ? '' : level || before || gap > usualGap * 1.2 || gap < -usualGap ? '\n\n' : '\n';
    // A space keeps a shell prompt or a comment from being taken for a heading.
    return separator + (level ? `${'#'.repeat(level)} ${line.text}` : line.text.replace(/^#/, ' #'));
  };
  return lines.map(render).join('');
}

/**
 * A top or bottom line is a running one if it stands apart from the body, and most pages, four at least, have the same
 * words there or a page number. A line with a page number must also stand, but for its numbers, on another page, as a
 * chapter's name does and a numbered question does not.
 */
function withoutRunningLines(pages: Line[][]): Line[][] {
  const marksOf = ({ text, y }: Line, page: number): string[] => {
    // An invoice's number may count with the page too, but far from it.
    const offsets = (text.match(/\d+/g) ?? [])
      .map((number) => Number(number) - page)
      .filter((offset) => Math.abs(offset) <= 100 || /^\d+$/.test(text));
    return [text, ...offsets.map((offset) => `#${offset}`)].map((mark) => `${Math.round(y)} ${mark}`);
  };
  const wordsOf = ({ text }: Line): string => `words ${text.replace(/\d+/g, '')}`;
  const edges = pages.map((lines) => {
    const sorted = lines.toSorted((a, b) => a.y - b.y);
    const standsApart = (edge: Line | undefined, next: Line | undefined): boolean =>
      next !== undefined && edge!.size > 0 && edge!.text.length < 120 && Math.abs(edge!.y - next.y) > 1.8 * edge!.size;
    return [
      standsApart(sorted[0], sorted[1]) && sorted[0],
      standsApart(sorted.at(-1), sorted.at(-2)) && sorted.at(-1),
    ].filter((line) => !!line);
  });
  const counts = new Map<string, number>();
  for (const mark of edges.flatMap((lines, page) =>
    lines.flatMap((line) => [wordsOf(line), ...new Set(marksOf(line, page))]),
  ))
    counts.set(mark, (counts.get(mark) ?? 0) + 1);
  const isRunning = (line: Line, page: number): boolean =>
    counts.get(wordsOf(line))! > 1 &&
    marksOf(line, page).some((mark) => counts.get(mark)! >= Math.max(4, pages.length / 2));
  return pages.map((lines, page) => lines.filter((line) => !(edges[page]!.includes(line) && isRunning(line, page))));
}

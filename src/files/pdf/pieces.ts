// A PDF holds only pieces of text at positions. This turns what pdf.js reports into pieces that can be sorted.
import { raisedMark } from '../superscript.js';

export interface Font {
  name: string;
  bold: boolean;
  monospace: boolean;
}

/** Positions are in points, turned so that the text runs to the right and `y`, its baseline, grows down the page. */
export interface Piece {
  text: string;
  left: number;
  right: number;
  y: number;
  size: number;
  font: Font;
  /** Its place in the order of drawing. */
  order: number;
  /** The direction of writing, in degrees. */
  angle: number;
  /** Whether a row of dots leads from it to the next piece. */
  leads?: boolean;
  /** The rows of a table that this piece stands for. */
  table?: string[][];
  /** The number of the heading that the file's tags put it in. */
  headingTag?: number | undefined;
}

export interface TextItem {
  str: string;
  dir: string;
  transform: number[];
  width: number;
  height: number;
  fontName: string;
  headingTag?: number | undefined;
}

/** Where a point of the page lies for text that is written at `angle`. */
export function turn(x: number, y: number, angle: number): [number, number] {
  const [cos, sin] = [Math.cos((angle * Math.PI) / 180), Math.sin((angle * Math.PI) / 180)];
  return [x * cos + y * sin, x * sin - y * cos];
}

export function toPieces(items: TextItem[], fontOf: (name: string) => Font): Piece[] {
  const pieces: Piece[] = [];
  for (const { str, dir, transform, width, height, fontName, headingTag } of items) {
    if (!/[^\s\p{Cc}]/u.test(str)) continue;
    const [a, b, c, d, x, bottom] = transform as [number, number, number, number, number, number];
    const isVertical = dir === 'ttb';
    // The text of a scan may be a little askew.
    const angle = (Math.round((Math.atan2(b, a) * 18) / Math.PI) * 10 + (isVertical ? 270 : 360)) % 360;
    const [left, y] = turn(x, bottom, angle);
    const size = (isVertical ? width : height) || Math.hypot(c, d) || 1;
    // Symbol fonts give their bullets private code points.
    const text = closeUp(str.replace(/^\p{Co}(?=\s|$)/u, '•'), fontOf(fontName));
    const right = left + Math.abs(isVertical ? height : width);
    if (Number.isFinite(right + y + size))
      pieces.push({ text, left, right, y, size, font: fontOf(fontName), order: 0, angle, headingTag });
  }
  return splitAtLeaders(joinNeighbours(withoutFragments(withoutOverprint(withoutEchoes(pieces))))).map(
    (piece, order) => ({
      ...piece,
      order,
    }),
  );
}

/** A word that is set with wide spacing arrives with a space after each letter. */
function closeUp(text: string, { bold }: Font): string {
  const isSpaced = /^(?:\p{L} ){2,30}\p{L}$/u.test(text) && /[aeiou]/i.test(text) && !/a b c|b c d|c d e/i.test(text);
  // A few single letters may be a formula, unless they are bold capitals.
  const isWord = (text.length > 10 && new Set(text).size > 5) || (bold && !/\p{Ll}/u.test(text));
  return isSpaced && isWord ? text.replaceAll(' ', '') : text;
}

/** If each letter is drawn twice before the next, pdf.js starts a piece at each step back: "B", "Bi", "ig", "g". */
function withoutEchoes(pieces: Piece[]): Piece[] {
  const chains: Piece[][] = [];
  for (const [at, piece] of pieces.entries()) {
    const last = pieces[at - 1];
    const isEcho =
      last &&
      last.text.at(-1) === piece.text[0] &&
      Math.abs(last.y - piece.y) < 0.15 * piece.size &&
      piece.left < last.right - 0.15 * piece.size;
    if (isEcho) chains.at(-1)!.push(piece);
    else chains.push([piece]);
  }
  return chains.flatMap((chain) => {
    const [first] = chain as [Piece];
    const text = chain.map((piece) => piece.text).join('');
    const isCopy = chain.every(
      (piece) => piece.text === first.text && Math.abs(piece.left - first.left) < 0.15 * first.size,
    );
    if (isCopy || text.replace(/(.)\1/gu, '').trim()) return chain;
    return {
      ...first,
      text: text.replace(/(.)\1/gu, '$1'),
      right: chain.at(-1)!.right,
      font: { ...first.font, bold: true },
    };
  });
}

/** Text that is drawn twice in one place is read once, and is bold. */
function withoutOverprint(pieces: Piece[]): Piece[] {
  const seen = new Map<string, Piece[]>();
  return pieces.filter((piece) => {
    const band = Math.round(piece.y / 4);
    const reach = Math.min(0.15 * piece.size, 0.4 * (piece.right - piece.left));
    const first = [band - 1, band, band + 1]
      .flatMap((near) => seen.get(`${near} ${piece.text}`)?.slice(-100) ?? [])
      .find(({ left, y }) => Math.abs(left - piece.left) <= reach && Math.abs(y - piece.y) < 0.15 * piece.size);
    if (first) first.font = { ...first.font, bold: true };
    else addTo(seen, `${band} ${piece.text}`, piece);
    return !first;
  });
}

/** A file whose transparency was flattened draws some letters of a text first, and then the whole text over them. */
function withoutFragments(pieces: Piece[]): Piece[] {
  const later = new Map<string, Piece[]>();
  const isWithin = (piece: Piece, { text, left, right, font }: Piece): boolean => {
    if (font.name !== piece.font.name || piece.left < left - 0.5 || piece.right > right + 0.5) return false;
    // The widths of letters are not known, so the search starts well before the likely place.
    let at = Math.floor(((piece.left - left) / (right - left) - 0.15) * text.length) - 2;
    for (const letter of piece.text.replaceAll(' ', '')) {
      at = text.indexOf(letter, at) + 1;
      if (at === 0) return false;
    }
    return true;
  };
  const under = new Map<Piece, Piece[]>();
  for (const piece of pieces.toReversed()) {
    const baseline = `${piece.angle} ${piece.y.toFixed(1)} ${piece.size.toFixed(1)}`;
    const whole = later
      .get(baseline)
      ?.slice(-100)
      .find((other) => isWithin(piece, other));
    if (whole) addTo(under, whole, piece);
    else addTo(later, baseline, piece);
  }
  // A value under the overflow of the next cell, or on the blank of a form, can have the same letters by chance.
  const isNoChance = ([whole, parts]: [Piece, Piece[]]): boolean =>
    parts.length > 2 ||
    parts.some(
      ({ text, left, right }) =>
        (left - whole.left < 0.5 && text[0] === whole.text[0]) ||
        (whole.right - right < 0.5 && text.at(-1) === whole.text.at(-1)),
    );
  const fragments = new Set([...under].filter(isNoChance).flatMap(([, parts]) => parts));
  return pieces.filter((piece) => !fragments.has(piece));
}

export function addTo<Key, Item>(groups: Map<Key, Item[]>, key: Key, item: Item): void {
  if (!groups.get(key)?.push(item)) groups.set(key, [item]);
}

const accents = new Map(
  [...'`´ˆ^˜~¯˘˙¨˚˝ˇ¸˛'].map((accent, at) => [
    accent,
    '\u0300\u0301\u0302\u0302\u0303\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0328'[at]!,
  ]),
);

/** Settles what only the order of drawing shows: accents set over letters, raised text and drop capitals. */
function joinNeighbours(pieces: Piece[]): Piece[] {
  const kept: Piece[] = [];
  for (const piece of pieces) {
    const last = kept.at(-1);
    const size = Math.max(piece.size, last?.size ?? 0);
    if (!last || last.angle !== piece.angle || Math.abs(last.y - piece.y) > size) {
      kept.push(piece);
      continue;
    }
    const [gap, rise] = [piece.left - last.right, last.y - piece.y];
    const isNear = Math.abs(rise) < 0.6 * size;
    const overlaps = isNear && gap < -0.15 * size && gap > -1.1 * size;
    const [before, after] = [accents.get(last.text.at(-1)!), accents.get(piece.text[0]!)];
    if (overlaps && before && /^\p{L}/u.test(piece.text)) {
      piece.text = piece.text.replace(/^./u, (letter) => (letter === 'ı' ? 'i' : letter) + before);
      last.text = last.text.slice(0, -1);
      last.right = piece.left;
      if (!last.text) kept.pop();
    } else if (overlaps && after && /\p{L}$/u.test(last.text)) {
      last.text = last.text.replace(/ı$/, 'i') + after + piece.text.slice(1);
      last.right = Math.max(last.right, piece.right);
      continue;
    } else if (/^\p{Lu}$/u.test(last.text) && last.size > 1.8 * piece.size && rise > piece.size / 2) {
      if (Math.abs(gap) < piece.size) Object.assign(last, { y: piece.y, size: piece.size, right: piece.left });
    } else if (isNear && gap > -0.7 * size && gap < 0.6 * size) {
      if (piece.size < 0.85 * last.size && rise > 0.15 * size) piece.text = raisedMark(piece.text) + piece.text;
      if (last.size < 0.85 * piece.size && kept.at(-2)?.y !== last.y) {
        // A footnote's number is no part of its first word.
        if (/^\d+$/.test(last.text) && rise < -0.15 * size) last.text += ' ';
        last.y = piece.y;
      } else piece.y = last.y;
    }
    kept.push(piece);
  }
  return kept;
}

/** A part of a piece. The widths of its letters are not known, so they count as equal. */
export function slice(piece: Piece, start: number, end: number): Piece {
  const step = (piece.right - piece.left) / piece.text.length;
  return {
    ...piece,
    text: piece.text.slice(start, end),
    left: piece.left + start * step,
    right: piece.left + end * step,
  };
}

/** Dots that lead to a page number or an amount part two cells. */
function splitAtLeaders(pieces: Piece[]): Piece[] {
  const parts: Piece[] = [];
  for (const piece of pieces) {
    let start = 0;
    for (const { 0: dots, index } of piece.text.matchAll(/(?: ?\.){5,} ?/g)) {
      if (index > start) parts.push(slice(piece, start, index));
      if (parts.at(-1)?.y === piece.y) parts.at(-1)!.leads = true;
      start = index + dots.length;
    }
    if (start === 0) parts.push(piece);
    else if (start < piece.text.length) parts.push(slice(piece, start, piece.text.length));
  }
  return parts;
}

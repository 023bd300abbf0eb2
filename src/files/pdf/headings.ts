// Tells headings from other lines, by their type, their numbers and the document's tags and bookmarks.
import { isCaption } from './cell-text.js';
import { commonest, count, type Line } from './lines.js';

/** The lines of one heading. */
export interface Heading {
  lines: Line[];
  level: number;
}

export interface Body {
  size: number;
  font: string | undefined;
  bold: boolean;
}

const numbering =
  /^(?:\d{1,2}(?:\.\d{1,2})*\.?|[A-Z](?:\.\d{1,2})+\.?|[IVX]{1,4}\.|[A-Z]\.|\(\d{1,2}\)) +(?=[^\p{Ll}\d])/u;

/** What a bookmark and its heading have in common. */
export const titleKey = (text: string): string =>
  text
    .replace(numbering, '')
    .toLowerCase()
    .replace(/[^\p{L}]/gu, '');

/** `commonSize` is that of most of the text, tables included. It is the body's if there is little prose. */
export function bodyOf(lines: Line[], commonSize: number): Body {
  const text = lines.filter(({ size }) => size > 0);
  // Tables, code and notes in smaller type may outweigh the prose.
  const long = text.filter((line) => line.spans.length === 1 && line.text.length > 45 && !line.font.monospace);
  const prose = long.length > Math.max(4, text.length / 8) ? long : text;
  return {
    size: prose === long ? commonest(prose, ({ size }) => size)! : commonSize,
    font: commonest(prose, ({ font }) => font.name),
    bold: commonest(prose, ({ bold }) => bold) ?? false,
  };
}

/** The headings of a page, each with the level 0. */
export function findHeadings(columns: Line[][], body: Body, bookmarks: Set<string>, coloured: Set<string>): Heading[] {
  const all = columns.flat();
  const local = bodyOf(all, body.size);
  // A page may have a body of its own, as a leaflet has that is bound into a book.
  const proseIn = (size: number): number => all.filter((line) => line.size === size && line.text.length > 45).length;
  const hasOwn =
    local.size > body.size ? proseIn(local.size) > 4 : proseIn(local.size) > 10 && proseIn(body.size) === 0;
  const { size, font, bold } = hasOwn ? local : body;
  const blocks = columns.flatMap((lines) => toBlocks(lines, size));
  const isProse = (line: Line): boolean => line.text.length > 40 && Math.abs(line.size - size) < 0.05 * size;
  const isHeading = ({ lines, above }: Block, at: number): boolean => {
    const [first] = lines as [Line];
    const text = lines.map((line) => line.text).join(' ');
    const next = blocks[at + 1]?.lines[0];
    if (first.size === 0 || text.length > 200 || lines.length > 4 || isCaption(text)) return false;
    if (tagOf(first) !== undefined && /[\p{L}\d]/u.test(text)) return true;
    // Large, short lines need not look like the usual title: "Q3 2024", "We make work easy."
    const isDisplay = first.size >= 1.4 * size && lines.length === 1 && first.spans.length === 1 && text.length < 50;
    if (isDisplay && /^\p{Lu}[\p{L}\d ]+\.?$/u.test(text) && text.length > 3 && next && isProse(next)) return true;
    if (!/\p{Lu}\p{L}|\p{Lo}|\p{L}{2}/u.test(text)) return false;
    if (
      first.spans.length >
      (numbering.test(text) || / \d+$/.test(text) ? 2 : 1) +
        (first.size > 1.3 * size || /^\S+( \S+)?$/.test(first.spans[0]!.text) ? 1 : 0)
    )
      return false;
    if (/^[•◦▪●■–−*-]|[@=]|…|[,;]$|: [\d.]+$|:\/\//.test(text) || count(text, /\p{L}/gu) < 0.4 * text.length)
      return false;
    const isBold = first.bold && !bold;
    const isNumbered = numbering.test(text);
    const isCapitals = count(text, /\p{Lu}/gu) > 3 && !/\p{Ll}/u.test(text);
    // Some writers leave no space above a bold heading, which then stands between two sentences.
    const isBetween =
      isBold &&
      text.length < 60 &&
      /\.$/.test(blocks[at - 1]?.lines.at(-1)?.text ?? '') &&
      !!next &&
      isProse(next) &&
      /^\p{Lu}/u.test(next.text);
    const isApart = above > 1.35 || isBetween;
    const isOwnFont =
      first.pieces.every((piece) => piece.font.name !== font || !/\p{L}/u.test(piece.text)) && !first.font.monospace;
    if (
      bookmarks.has(titleKey(text)) &&
      (isBold || first.size > 1.05 * size || (isApart && (isNumbered || isCapitals || first.size > 0.95 * size)))
    )
      return true;
    if (/\p{Ll}{2}[.!]$/u.test(text) && !(isNumbered && isBold && text.length < 60)) return false;
    if (!isNumbered && first.size < 1.3 * size) {
      const hasAddress = blocks
        .slice(at + 1, at + 3)
        .some((block) => block.lines.some(({ spans }) => /^\S+@\S+$/.test(spans[0]!.text)));
      const isAuthor =
        /[∗†‡]|\^\d|,.*,.*,/.test(text) ||
        (hasAddress && /^\S+(?: \S+){1,2}$/.test(first.spans[0]!.text) && !/contact/i.test(text));
      if (isAuthor || /^\d+:|:$/.test(text)) return false;
    }
    // What a heading heads is text or a table. The labels of a figure and the names of authors head nothing.
    const heads = (within: number): boolean =>
      blocks
        .slice(at + 1, at + 1 + within)
        .some((block) => block.lines.some((line) => line.table || (line.size > 0.8 * size && line.size < 1.15 * size)));
    if (first.size >= 1.15 * size)
      return (
        (isBold && (!next || heads(3))) ||
        isNumbered ||
        first.size >= 1.4 * size ||
        (lines.length <= 2 && !/,.*,/.test(text) && heads(isCapitals ? 2 : 1))
      );
    if (!isApart || lines.length > 2 || /^\p{Ll}/u.test(text) || text.length > 120 || first.size < 0.85 * size)
      return false;
    if (next && /^\p{Ll}/u.test(next.text) && next.y - lines.at(-1)!.y < 1.4 * size && !isNumbered) return false;
    if (isNumbered && (isBold || isCapitals || (isOwnFont && first.size > 0.95 * size))) return !next || heads(2);

    if (isBold) return (first.size > 0.95 * size || isCapitals || text.length < 20) && heads(2);
    if (!next || above <= 1.7 || text.length >= 60 || first.font.monospace) return false;
    if (next.text.length > 40 && (isCapitals || (isOwnFont && first.size > 1.04 * size))) return true;
    // A line that differs only a little from the text must start where the text below it does.
    const isLevel = next.left - first.left > -1 && next.left - first.left < 4 * size && next.y > first.y;
    if (!isLevel || lines.length > 1 || first.spans.length > 1 || first.size < 0.98 * size) return false;
    const isColoured = coloured.has(titleKey(text));
    if (first.size > 1.07 * size) return heads(1) && next.size < first.size;
    return (isOwnFont || isColoured) && isProse(next) && next.font.name === font && !/[.!)\]”"]$/.test(text);
  };
  const found = blocks.filter(isHeading);
  // A page that is nearly all large or bold lines is a list or a figure.
  return found.length > 12 && found.length > 0.7 * blocks.length ? [] : found.map(({ lines }) => ({ lines, level: 0 }));
}

const tagOf = ({ pieces }: Line): number | undefined =>
  commonest(pieces, ({ headingTag }) => headingTag) === pieces.at(-1)!.headingTag
    ? pieces.at(-1)!.headingTag
    : undefined;

interface Block {
  lines: Line[];
  /** The distance from the line above, in sizes of type. */
  above: number;
}

/** Lines in the same type that follow each other closely. */
function toBlocks(lines: Line[], bodySize: number): Block[] {
  const blocks: Block[] = [];
  for (const [at, line] of lines.entries()) {
    const last = lines[at - 1];
    const above = last && !last.table ? (line.y - last.y) / (Math.min(line.size, last.size) || 1) : Infinity;
    const isAlike =
      last && Math.abs(last.size - line.size) < 0.3 && last.bold === line.bold && last.font.name === line.font.name;
    const open = blocks.at(-1)?.lines;
    const endsCapitals = open?.length === 1 && !/\p{Ll}/u.test(last!.text) && /\p{Ll}/u.test(line.text) && !line.bold;
    const tag = tagOf(line);
    if (last && (tag ?? tagOf(last)) !== undefined) {
      if (tag === tagOf(last) && !last.table && !line.table) open!.push(line);
      else blocks.push({ lines: [line], above });
    } else if (
      isAlike &&
      above < (line.bold || line.size > 1.1 * bodySize ? 1.6 : 1.35) &&
      !endsCapitals &&
      !(line.bold && numbering.test(line.text))
    )
      open!.push(line);
    else blocks.push({ lines: [line], above });
  }
  return blocks;
}

/** Larger type ranks higher. In type of one size, bold ranks higher, and 2 ranks above 2.1. */
export function rankHeadings(headings: Heading[]): void {
  const rankOf = ({ lines: [line] }: Heading): number => {
    const number = (numbering.exec(line!.text) ?? /^\d+(?:\.\d+)+\.? /.exec(line!.text))?.[0];
    const depth = !number ? 0 : /^[A-HJ-U]\. |^\(/.test(number) ? 2 : count(number, /\w+/g);
    return -Math.round(line!.size) * 10 + (line!.bold ? 0 : 5) + Math.max(0, depth - 1);
  };
  const ranks = [...new Set(headings.map(rankOf))].sort((a, b) => a - b);
  // With more kinds of heading than levels, the largest ones, which are titles, share the first.
  const surplus = Math.max(0, ranks.length - 6);
  for (const heading of headings) heading.level = Math.max(1, ranks.indexOf(rankOf(heading)) + 1 - surplus);
}

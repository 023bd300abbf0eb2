// What an RTF file defines before its text: code pages, fonts, styles and lists.

import { isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { unreadable } from '../problem.js';
import { headingLevel } from './docx-styles.js';
import { Counter, deepestLevel, type Level, unknownFormat } from './list-numbers.js';
import { bytesIn, type Group, groups, isControl, isGroup, valueIn } from './rtf-tree.js';
import { isSymbolFont, symbol } from './symbols.js';

// biome-ignore format: a table
const codePages: Record<number, string> = {
  0: 'cp1252', 77: 'macintosh', 78: 'cp932', 79: 'cp949', 80: 'cp936', 81: 'cp950', 85: 'macgreek', 86: 'macturkish',
  88: 'maccenteuro', 89: 'maccyrillic', 128: 'cp932', 129: 'cp949', 130: 'cp1361', 134: 'cp936', 136: 'cp950',
  161: 'cp1253', 162: 'cp1254', 163: 'cp1258', 177: 'cp1255', 178: 'cp1256', 186: 'cp1257', 204: 'cp1251',
  222: 'cp874', 238: 'cp1250', 254: 'cp437', 255: 'cp850',
};

// biome-ignore format: a table
const formats: Record<number, string> = {
  0: 'decimal', 1: 'upperRoman', 2: 'lowerRoman', 3: 'upperLetter', 4: 'lowerLetter', 5: 'ordinal', 6: 'cardinalText',
  7: 'ordinalText', 22: 'decimalZero', 23: 'bullet', 255: 'none',
};

const pageName = (page: number | undefined): string | undefined =>
  page ? ({ 10000: 'macintosh', 65001: 'utf-8' }[page] ?? `cp${page}`) : undefined;

interface List {
  levels: Level[];
  counter: Counter;
  restarts?: (number | undefined)[];
}

export class RtfHeader {
  readonly defaultFont: number | undefined;
  private readonly encoding: string;
  private readonly fonts = new Map<number | undefined, { name: string; encoding: string | undefined }>();
  private readonly headings = new Map<number, number | undefined>();
  private readonly lists = new Map<number | undefined, List>();

  constructor(
    root: Group,
    readonly onNotice: (message: string) => void,
  ) {
    const set = root.items.filter(isControl).find(({ word }) => /^(ansi|mac|pca?)$/.test(word))?.word ?? 'ansi';
    this.encoding =
      pageName(valueIn(root, 'ansicpg')) ?? { mac: 'macintosh', pc: 'cp437', pca: 'cp850' }[set] ?? 'cp1252';
    this.defaultFont = valueIn(root, 'deff');
    for (const table of groups(root, 'fonttbl')) this.readFonts(table);
    this.readStyles(groups(groups(root, 'stylesheet')[0]).filter(({ optional }) => !optional));
    this.readLists(root);
  }

  heading(style: number): number | undefined {
    return this.headings.get(style);
  }

  decode(bytes: string, fontNumber: number | undefined): string {
    const font = this.fonts.get(fontNumber);
    if (font && isSymbolFont(font.name)) return bytes.replace(/./gs, (sign) => symbol(font.name, sign.charCodeAt(0)));
    if (!/[\x80-\xff]/.test(bytes)) return bytes;
    const buffer = Buffer.from(bytes, 'latin1');
    // LibreOffice calls its font of bullets Japanese, but writes Western codes for it.
    const encoding = font?.name === 'OpenSymbol' ? 'cp1252' : (font?.encoding ?? this.encoding);
    // Scripts often write UTF-8 without saying so, and Western text is almost never valid UTF-8.
    if (encoding === 'cp1252' && isUtf8(buffer)) return buffer.toString();
    if (!iconv.encodingExists(encoding))
      throw unreadable(`Its code page, ${encoding}, is not supported. Open it and save it as .docx.`);
    const text = iconv.decode(buffer, encoding);
    if (text.includes('\uFFFD')) this.onNotice(`Some of its characters are not valid ${encoding}, and were lost.`);
    return text;
  }

  character(code: number, fontNumber: number | undefined): string {
    return code >> 8 === 0xf0 ? symbol(this.fonts.get(fontNumber)?.name ?? '', code) : String.fromCharCode(code);
  }

  /** Counts an item of a list, and returns its label. */
  next(id: number | undefined, depth: number): string | undefined {
    const list = this.lists.get(id);
    const restart = list?.restarts?.[depth];
    if (restart !== undefined) list!.restarts![depth] = undefined;
    return list?.counter.next(list.levels, depth, (format) => this.onNotice(unknownFormat(format)), restart);
  }

  // Each font may have a group of its own, or not.
  private readFonts(table: Group): void {
    let font = { name: '', encoding: undefined as string | undefined };
    for (const item of table.items) {
      if (typeof item === 'string') font.name = (font.name + item).replace(/;.*/s, '').trim();
      else if (isGroup(item)) {
        if (!item.optional) this.readFonts(item);
      } else if (item.word === 'f') {
        font = { name: '', encoding: undefined };
        this.fonts.set(item.value, font);
      } else if (item.word === 'fcharset') font.encoding ??= codePages[item.value ?? 1];
      else if (item.word === 'cpg') font.encoding = pageName(item.value);
    }
  }

  private readStyles(styles: Group[]): void {
    // Word gives every style its own outline level. LibreOffice gives none, so there it is inherited.
    const inherits = styles.every((style) => valueIn(style, 'outlinelevel') === undefined);
    for (const style of styles) {
      const name = this.decode(bytesIn(style), undefined)
        .replace(/[,;].*/s, '')
        .trim();
      const base = valueIn(style, 'sbasedon');
      const inherited = inherits && base && !/^subtitle$/i.test(name) ? this.headings.get(base) : undefined;
      const level = headingLevel(name) ?? outlineLevel(valueIn(style, 'outlinelevel')) ?? inherited;
      this.headings.set(valueIn(style, 's') ?? 0, level);
    }
  }

  private readLists(root: Group): void {
    const definitions = new Map<number | undefined, List>();
    for (const list of groups(groups(root, 'listtable')[0], 'list')) {
      const levels = groups(list, 'listlevel').slice(0, deepestLevel + 1);
      definitions.set(valueIn(list, 'listid'), { levels: levels.map(levelOf), counter: new Counter() });
    }
    for (const override of groups(groups(root, 'listoverridetable')[0], 'listoverride')) {
      const list = definitions.get(valueIn(override, 'listid'));
      const restarts = groups(override, 'lfolevel').map((level) => valueIn(level, 'levelstartat'));
      if (list) this.lists.set(valueIn(override, 'ls'), { ...list, restarts });
    }
  }
}

/** The level of a heading from 1, or 0 for body text. */
export const outlineLevel = (value: number | undefined): number | undefined =>
  value === undefined ? undefined : value >= 0 && value < 9 ? value + 1 : 0;

/** A list as Word 6 and WordPad store it, with the paragraph. Undefined for a paragraph that only continues an item. */
export function olderLevel(group: Group): Level | undefined {
  const words = new Set(group.items.filter(isControl).map(({ word }) => word));
  if (words.has('pnlvlcont')) return undefined;
  const kinds = { pnlvlblt: 23, pndec: 0, pnucrm: 1, pnlcrm: 2, pnucltr: 3, pnlcltr: 4, pnord: 5 };
  const code = Object.entries(kinds).find(([word]) => words.has(word))?.[1];
  if (code === undefined) return undefined;
  const text = ['pntxtb', 'pntxta'].map((name) => bytesIn(groups(group, name)[0])).join('%1');
  return { start: valueIn(group, 'pnstart') ?? 1, format: formats[code]!, text };
}

function levelOf(level: Group): Level {
  const code = valueIn(level, 'levelnfc') ?? valueIn(level, 'levelnfcn') ?? 0;
  // The first byte is the length, and a byte below 9 stands for the number of that level.
  const template = bytesIn(groups(level, 'leveltext')[0]).slice(1).replace(/;$/, '');
  return {
    start: valueIn(level, 'levelstartat') ?? 1,
    format: formats[code] ?? `\\levelnfc${code}`,
    text: [...template].map((sign) => (sign < '\t' ? `%${sign.charCodeAt(0) + 1}` : sign)).join(''),
    legal: valueIn(level, 'levellegal') === 1,
  };
}

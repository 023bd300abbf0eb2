// Excel workbooks to Markdown: a heading for each sheet, and its tables.

import { quote } from '../../support/check.js';
import { mapYielding } from '../../support/event-loop.js';
import { invalid } from '../archive.js';
import { normalizeText } from '../decode.js';
import type { Extracted } from '../extracted.js';
import { raisedMark } from '../superscript.js';
import { chartTitles, readChart } from './chart.js';
import { diagramOutline } from './diagram.js';
import { plainText } from './drawing-text.js';
import { builtInPattern, general, type NumberFormat, numberFormat, serialOf } from './number-formats.js';
import { type Links, linksOf, openOfficeFile, partsOfType } from './relationships.js';
import { noticeOmissions, Sheet } from './sheet.js';
import { Budget, heading, paragraph } from './sheet-markdown.js';
import { MarkdownWriter, objectsNotice } from './writer.js';
import { type Container, child, isTrue, readPart, scanPart } from './xml-scan.js';
import { elements, textOf, type XmlElement } from './xml-tree.js';

interface Style {
  pattern: string;
  format: NumberFormat | undefined;
  isBold: boolean;
}

interface Workbook {
  container: Container;
  strings: string[];
  styles: Style[];
  is1904: boolean;
  budget: Budget;
  writer: MarkdownWriter;
  uncalculated: number;
  hasObjects: boolean;
  unknownPatterns: Set<string>;
}

export async function readXlsx(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const { container, main } = await openOfficeFile(bytes, 'xlsx');
  const root = await readPart(container, main);
  if (root.name !== 'workbook') throw invalid('xlsx');
  const links = await linksOf(container, main);
  const is1904 = isTrue(child(root, 'workbookPr')?.attributes.date1904);
  const book: Workbook = {
    container,
    strings: await readStrings(container, links),
    styles: await readStyles(container, links, is1904),
    is1904,
    budget: new Budget(),
    writer: new MarkdownWriter(),
    uncalculated: 0,
    hasObjects: false,
    unknownPatterns: new Set(),
  };
  const sections: string[] = [];
  const hidden: string[] = [];
  for (const { attributes } of elements(child(root, 'sheets'), 'sheet')) {
    const { name = '', state = 'visible' } = attributes;
    const link = links.get(attributes['r:id']);
    if (state !== 'visible') hidden.push(name);
    else if (!link) throw invalid('xlsx');
    else {
      const blocks = [...(await readCells(book, link.part)), ...(await readAttached(book, link.part, link.type))];
      if (blocks.length > 0) sections.push([heading(1, unescapeText(name)), ...blocks].join('\n\n'));
    }
  }
  noticeOmissions(hidden, book.uncalculated, onNotice);
  if (book.hasObjects) onNotice(objectsNotice);
  for (const pattern of book.unknownPatterns)
    onNotice(`Its number format ${quote(pattern)} is not understood, so those cells are plain numbers.`);
  return { text: normalizeText(sections.join('\n\n')), format: 'markdown' };
}

// Excel writes a character that XML cannot hold as _x000D_.
const unescapeText = (text: string): string =>
  normalizeText(
    text.replace(/_x([\dA-F]{4})_/gi, (_, code: string) => String.fromCharCode(Math.max(Number.parseInt(code, 16), 9))),
  );

/** Leaves out the phonetic guides of Japanese text, which repeat it. */
function richText(item: XmlElement | undefined): string {
  const texts = elements(item).map((part) => {
    if (part.name !== 'r') return part.name === 't' ? textOf(part) : '';
    const text = textOf(child(part, 't'));
    return child(part, 'rPr', 'vertAlign')?.attributes.val === 'superscript' ? raisedMark(text) + text : text;
  });
  return unescapeText(texts.join(''));
}

async function readStrings(container: Container, links: Links): Promise<string[]> {
  const strings: string[] = [];
  const [part] = partsOfType(links, 'sharedStrings');
  if (part && container.has(part)) await scanPart(container, part, { si: (item) => strings.push(richText(item)) });
  return strings;
}

async function readStyles(container: Container, links: Links, is1904: boolean): Promise<Style[]> {
  const [part] = partsOfType(links, 'styles');
  if (!part) return [];
  const root = await readPart(container, part);
  const patterns = new Map(
    elements(child(root, 'numFmts')).map(({ attributes }) => [attributes.numFmtId, attributes.formatCode]),
  );
  const bold = elements(child(root, 'fonts')).map((font) =>
    elements(font, 'b').some((b) => isTrue(b.attributes.val ?? '1')),
  );
  return mapYielding(elements(child(root, 'cellXfs')), ({ attributes: { numFmtId = '0', fontId } }) => {
    const pattern = patterns.get(numFmtId) ?? builtInPattern(Number(numFmtId));
    return { pattern, format: numberFormat(pattern, is1904), isBold: bold[Number(fontId)] ?? false };
  });
}

/** B3 is row 3 and column 2. */
function position(reference: string): { row: number; column: number } {
  const [, letters, digits] = /^\$?([A-Z]{1,3})\$?(\d+)$/.exec(reference.toUpperCase()) ?? [];
  if (!letters) throw invalid('xlsx');
  return { row: Number(digits), column: [...letters].reduce((sum, one) => sum * 26 + one.charCodeAt(0) - 64, 0) };
}

async function readCells(book: Workbook, part: string): Promise<string[]> {
  const sheet = new Sheet(book.budget);
  let row = 0;
  await scanPart(book.container, part, {
    row(tag) {
      if (tag.parent?.name !== 'sheetData') return;
      // Rows and cells that give no position follow the one before.
      row = Number(tag.attributes.r) || row + 1;
      let column = 0;
      for (const cell of elements(tag, 'c')) {
        column = cell.attributes.r ? position(cell.attributes.r).column : column + 1;
        const style = book.styles[Number(cell.attributes.s ?? 0)];
        const { text, isNumber = false } = shownValue(book, cell, style);
        if (text.trim()) sheet.add(row, { column, text, isNumber, isBold: style?.isBold ?? false, span: 1 });
      }
    },
    mergeCell({ attributes: { ref = '' } }) {
      const [from, to] = ref.split(':').map(position);
      if (from && to) sheet.merge(from.row, from.column, to.row - from.row + 1, to.column - from.column + 1);
    },
  });
  return sheet.toBlocks();
}

function shownValue(book: Workbook, cell: XmlElement, style: Style | undefined): { text: string; isNumber?: boolean } {
  const type = cell.attributes.t;
  if (child(cell, 'is')) return { text: richText(child(cell, 'is')) };
  const stored = child(cell, 'v');
  const value = textOf(stored);
  if (!value.trim()) {
    // A formula may rightly give an empty string.
    if (child(cell, 'f') && !(stored && type === 'str')) book.uncalculated++;
    return { text: '' };
  }
  if (type === 's') {
    const text = book.strings[Number(value)];
    if (text === undefined) throw invalid('xlsx');
    return { text };
  }
  if (type === 'b') return { text: isTrue(value) ? 'TRUE' : 'FALSE' };
  const number = type === 'd' ? serialOf(value, book.is1904) : !type || type === 'n' ? Number(value) : Number.NaN;
  if (!Number.isFinite(number) || (type === 'd' && !style?.format?.isDate)) return { text: unescapeText(value) };
  if (style && !style.format) book.unknownPatterns.add(style.pattern);
  const { show, isDate } = style?.format ?? general;
  return { text: show(number), isNumber: !isDate };
}

/** Text boxes, SmartArt, charts and comments. A chart among cells gives only its titles, since its values are in the cells. */
async function readAttached(book: Workbook, part: string, type: string): Promise<string[]> {
  const { container, writer } = book;
  const links = await linksOf(container, part);
  book.hasObjects ||= ['oleObject', 'package'].some((kind) => partsOfType(links, kind).length > 0);
  const blocks: string[] = [];
  for (const drawing of partsOfType(links, 'drawing')) {
    await scanPart(container, drawing, {
      sp: (shape) => shape.parent?.name === 'Fallback' || blocks.push(paragraph(plainText(child(shape, 'txBody')))),
    });
    const drawn = await linksOf(container, drawing);
    for (const diagram of partsOfType(drawn, 'diagramData'))
      blocks.push(await writer.write(diagramOutline(await readPart(container, diagram))));
    for (const chart of [...partsOfType(drawn, 'chart'), ...partsOfType(drawn, 'chartEx')]) {
      const root = await readPart(container, chart);
      blocks.push(type === 'chartsheet' ? await readChart(root, writer) : paragraph(chartTitles(root)));
    }
  }
  // A thread also has an old-style comment, which holds its text behind a warning.
  const threads = partsOfType(links, 'threadedComment');
  const threaded = new Set<string | undefined>();
  const addComment = (cell: string | undefined, text: string): number =>
    blocks.push(paragraph(`Comment on ${cell}: ${text}`));
  for (const comments of [...threads, ...partsOfType(links, 'comments')]) {
    await scanPart(container, comments, {
      threadedComment(comment) {
        threaded.add(comment.attributes.ref);
        addComment(comment.attributes.ref, textOf(child(comment, 'text')));
      },
      comment(comment) {
        if (!threaded.has(comment.attributes.ref)) addComment(comment.attributes.ref, richText(child(comment, 'text')));
      },
    });
  }
  return blocks.filter(Boolean);
}

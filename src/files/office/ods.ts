// OpenDocument spreadsheets to Markdown. A cell holds the text that it shows, so no number is formatted here.

import { yieldIfBusy } from '../../support/event-loop.js';
import { normalizeText } from '../decode.js';
import type { Extracted } from '../extracted.js';
import { raisedMark } from '../superscript.js';
import { embeddedPart, openOdfFile } from './odf-archive.js';
import { noticeOmissions, Sheet } from './sheet.js';
import { Budget, heading, paragraph } from './sheet-markdown.js';
import { objectsNotice } from './writer.js';
import { type Container, child, countOf, readPart, scanPart, type Tag } from './xml-scan.js';
import { descendants, elements, type XmlElement } from './xml-tree.js';

interface Style {
  isBold: boolean;
  isRaised: boolean;
  isHidden: boolean;
}

interface OpenSheet {
  table: Tag;
  isHidden: boolean;
  cells: Sheet;
  nextRow: number;
  /** Text boxes, chart titles and comments. */
  attached: string[];
}

export async function readOds(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const reader = new OdsReader(await openOdfFile(bytes, 'ods'));
  const text = await reader.read();
  noticeOmissions(reader.hidden, reader.uncalculated, onNotice);
  if (reader.hasObjects) onNotice(objectsNotice);
  return { text: normalizeText(text), format: 'markdown' };
}

const columnName = (column: number): string =>
  column < 1 ? '' : columnName(Math.floor((column - 1) / 26)) + String.fromCharCode(65 + ((column - 1) % 26));

class OdsReader {
  readonly hidden: string[] = [];
  uncalculated = 0;
  hasObjects = false;
  private readonly budget = new Budget();
  private readonly styles = new Map<string | undefined, Style>();
  private readonly sections: string[] = [];
  private sheet: OpenSheet | undefined;

  constructor(private readonly container: Container) {}

  async read(): Promise<string> {
    const style = (element: XmlElement): void => this.addStyle(element);
    if (this.container.has('styles.xml')) await scanPart(this.container, 'styles.xml', { style });
    await scanPart(this.container, 'content.xml', {
      style,
      'table-row': (row) => this.addRow(row),
      shapes: async (shapes) => {
        const sheet = await this.sheetOf(shapes);
        if (sheet) await this.addDrawings(sheet, shapes);
      },
    });
    await this.endSheet();
    return this.sections.join('\n\n');
  }

  private addStyle(element: XmlElement): void {
    const parent = this.styles.get(element.attributes['parent-style-name']);
    const { 'font-weight': weight, 'text-position': position = '' } =
      child(element, 'text-properties')?.attributes ?? {};
    this.styles.set(element.attributes.name ?? '', {
      isBold: weight ? weight === 'bold' : (parent?.isBold ?? false),
      isRaised: /^(super|[1-9])/.test(position),
      isHidden: child(element, 'table-properties')?.attributes.display === 'false',
    });
  }

  /** Starts the sheet that an element lies in. Undefined if it is hidden. */
  private async sheetOf(tag: Tag): Promise<OpenSheet | undefined> {
    let table = tag.parent;
    while (table && table.name !== 'table') table = table.parent;
    // Links to other files keep copies of their data in tables too.
    if (table?.parent?.name !== 'spreadsheet') return undefined;
    if (table !== this.sheet?.table) {
      await this.endSheet();
      const isHidden = this.styles.get(table.attributes['style-name'])?.isHidden ?? false;
      if (isHidden) this.hidden.push(table.attributes.name ?? '');
      this.sheet = { table, isHidden, cells: new Sheet(this.budget), nextRow: 1, attached: [] };
    }
    return this.sheet.isHidden ? undefined : this.sheet;
  }

  private async endSheet(): Promise<void> {
    if (!this.sheet) return;
    const { table, cells, attached } = this.sheet;
    const blocks = [...(await cells.toBlocks()), ...attached.map(paragraph).filter(Boolean)];
    if (blocks.length > 0) this.sections.push([heading(1, table.attributes.name ?? ''), ...blocks].join('\n\n'));
  }

  private async addRow(element: Tag): Promise<void> {
    const sheet = await this.sheetOf(element);
    if (!sheet) return;
    const row = sheet.nextRow;
    const height = countOf(element.attributes['number-rows-repeated']);
    sheet.nextRow += height;
    let next = 1;
    for (const cell of elements(element)) {
      const { attributes } = cell;
      const column = next;
      const width = countOf(attributes['number-columns-repeated']);
      next += width;
      if (cell.name !== 'table-cell') continue;
      if (elements(cell).some(({ name }) => name !== 'p')) {
        for (const comment of elements(cell, 'annotation'))
          sheet.attached.push(`Comment on ${columnName(column)}${row}: ${this.linesOf(descendants(comment, 'p'))}`);
        await this.addDrawings(sheet, cell);
      }
      const text = this.shownValue(cell);
      // Empty cells are only counted, since a sheet often ends with a billion of them.
      if (!text.trim()) continue;
      this.budget.checkRoom(height * width, height * width * text.length);
      const isNumber = /^(float|percentage|currency)$/.test(attributes['value-type'] ?? '');
      const isBold = this.styles.get(attributes['style-name'])?.isBold ?? false;
      const [rows, columns] = [
        countOf(attributes['number-rows-spanned']),
        countOf(attributes['number-columns-spanned']),
      ];
      if (rows * columns > 1) sheet.cells.merge(row, column, rows, columns);
      for (let at = 0; at < height * width; at++) {
        if (at % 1024 === 1023) await yieldIfBusy();
        sheet.cells.add(row + Math.floor(at / width), {
          column: column + (at % width),
          text,
          isNumber,
          isBold,
          span: 1,
        });
      }
    }
  }

  private shownValue(cell: XmlElement): string {
    const lines = elements(cell).filter(({ name }) => name === 'p' || name === 'h');
    if (lines.length > 0) return this.linesOf(lines);
    // Some libraries write only the value.
    const { attributes } = cell;
    const value = attributes.value ?? attributes[`${attributes['value-type']}-value`];
    if (value === undefined && attributes.formula && !attributes['value-type']) this.uncalculated++;
    return value ?? '';
  }

  private linesOf(paragraphs: XmlElement[]): string {
    const inline = (node: XmlElement | string): string => {
      if (typeof node === 'string') return node;
      if (/^(s|tab|line-break)$/.test(node.name)) return ' ';
      const text = node.name === 'ruby-text' ? '' : node.children.map(inline).join('');
      return this.styles.get(node.attributes['style-name'])?.isRaised ? raisedMark(text) + text : text;
    };
    return paragraphs.map(inline).join('\n');
  }

  /** A chart gives only its titles, since its values are in the cells. */
  private async addDrawings({ attached }: OpenSheet, parent: XmlElement): Promise<void> {
    for (const drawing of elements(parent).filter(({ name }) => !/^(p|h|annotation)$/.test(name))) {
      attached.push(this.linesOf(descendants(drawing, 'p')));
      for (const { attributes } of descendants(drawing, 'object', 'object-ole')) {
        const part = embeddedPart(this.container, attributes.href);
        const root = part ? await readPart(this.container, part) : undefined;
        if (descendants(root, 'chart').length === 0) this.hasObjects = true;
        for (const title of descendants(root, 'title', 'subtitle')) attached.push(this.linesOf(elements(title, 'p')));
      }
    }
  }
}

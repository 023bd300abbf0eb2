// OpenDocument text: paragraphs, headings, lists, tables, notes and frames.

import { yieldIfBusy } from '../../support/event-loop.js';
import { formulaText } from '../mathml.js';
import { Counter, deepestLevel, type Level, unknownFormat } from './list-numbers.js';
import {
  type Block,
  bullet,
  type Cell,
  emptyCell,
  type Look,
  type MarkdownWriter,
  objectsNotice,
  Runs,
} from './writer.js';
import { child, deepest, descendants, elements, integer, localName, textOf, type XmlElement } from './xml-tree.js';

interface List {
  levels: (Level | undefined)[];
  counter: Counter;
  depth: number;
}

/** An item's number goes to its first paragraph. */
interface Item {
  list: List;
  isNumbered: boolean;
  start?: number | undefined;
}

interface Style extends Look {
  heading?: number | undefined;
}

// Deleted text is kept in `text:tracked-changes`, so leaving that out accepts the changes.
const leftOut =
  /^(text:(tracked-changes|number|ruby-text|script|[\w-]+-(decls|source))|office:(annotation|forms|binary-data|event-listeners))$/;

const formats = new Map(
  Object.entries({
    '': 'none',
    1: 'decimal',
    a: 'lowerLetter',
    A: 'upperLetter',
    i: 'lowerRoman',
    I: 'upperRoman',
    '01, 02, 03, ...': 'decimalZero',
    '一, 二, 三, ...': 'chineseCounting',
    '①, ②, ③, ...': 'decimalEnclosedCircle',
  }),
);

function levelsOf(style: XmlElement): (Level | undefined)[] {
  const levels: (Level | undefined)[] = [];
  for (const { name, attributes } of elements(style)) {
    const level = integer(attributes.level) ?? 0;
    if (level < 1 || level > deepestLevel + 1) continue;
    const given = attributes['num-format'] ?? '';
    const format = formats.get(given) ?? given;
    const shown = Math.min(level, integer(attributes['display-levels']) ?? 1);
    const places = Array.from({ length: shown }, (_, at) => level - shown + at + 1)
      .filter((place) => levels[place - 1]?.format !== 'none')
      .map((place) => `%${place}`);
    const text = `${attributes['num-prefix'] ?? ''}${places.join('.')}${attributes['num-suffix'] ?? ''}`;
    const isSequence = format.endsWith('Letter') && attributes['num-letter-sync'] !== 'true';
    levels[level - 1] = {
      start: integer(attributes['start-value']) ?? 1,
      format: /bullet$|image$/.test(name) ? 'bullet' : isSequence ? `${format}Sequence` : format,
      text: attributes['bullet-char'] ?? attributes['num-list-format']?.replace(/(%\d+)%/g, '$1') ?? text,
      legal: attributes['is-legal'] === 'true',
    };
  }
  return levels;
}

export class OdfText {
  private readonly styles = new Map<string, XmlElement>();
  private readonly resolved = new Map<XmlElement, Style & { listStyle?: string | undefined }>();
  private readonly listStyles = new Map<string | undefined, (Level | undefined)[]>();
  private readonly countersById = new Map<string | undefined, Counter>();
  private readonly countersByStyle = new Map<string | undefined, Counter>();
  private readonly objects = new Map<XmlElement, XmlElement | undefined>();
  private readonly outline: List = { levels: [], counter: new Counter(), depth: 0 };

  /** `parts` are the roots of styles.xml and content.xml, in that order. */
  constructor(
    parts: (XmlElement | undefined)[],
    private readonly writer: MarkdownWriter,
    private readonly onNotice: (message: string) => void,
    /** Gives the content of an embedded object, by its address. */
    private readonly embedded?: (address: string) => Promise<XmlElement | undefined>,
  ) {
    const groups = parts.flatMap((part) => elements(part).filter(({ name }) => name.endsWith('styles')));
    for (const style of groups.flatMap((group) => elements(group))) {
      const { name, family } = style.attributes;
      if (style.name === 'style:style') this.styles.set(`${family} ${name}`, style);
      else if (style.name === 'text:list-style') this.listStyles.set(name, levelsOf(style));
      else if (style.name === 'text:outline-style') this.outline.levels = levelsOf(style);
    }
  }

  /** Reads what an element holds, such as `office:text`, a text box or a cell. */
  async blocks(parent: XmlElement, into: Block[] = [], item?: Item): Promise<Block[]> {
    for (const element of elements(parent)) {
      await yieldIfBusy();
      const { name, attributes } = element;
      if (leftOut.test(name) || (name === 'text:section' && isHiddenSection(element))) continue;
      if (name === 'text:p' || name === 'text:h') await this.paragraph(element, into, item);
      else if (name === 'text:list') await this.list(element, into, item?.list);
      else if (name === 'table:table') into.push({ rows: await this.rows(element) });
      else if (name.startsWith('svg:')) into.push({ text: parent.name === 'draw:frame' ? plainText(element) : '' });
      else if (name === 'text:numbered-paragraph') {
        const counter = this.countersById.get(attributes['list-id']) ?? new Counter();
        this.countersById.set(attributes['list-id'] ?? '', counter);
        const levels = this.listStyles.get(attributes['style-name']) ?? [];
        const list = { levels, counter, depth: Math.max(0, (integer(attributes.level) ?? 1) - 1) };
        await this.blocks(element, into, { list, isNumbered: true, start: integer(attributes['start-value']) });
      } else if (name.startsWith('draw:object')) await this.object(element, into);
      else await this.blocks(element, into);
    }
    return into;
  }

  private async contentOf(object: XmlElement): Promise<XmlElement | undefined> {
    const { href } = object.attributes;
    if (!this.objects.has(object)) this.objects.set(object, href ? await this.embedded?.(href) : elements(object)[0]);
    return this.objects.get(object);
  }

  /** A chart keeps its data as a table, so it is read like any other document. */
  private async object(element: XmlElement, into: Block[]): Promise<void> {
    const content = await this.contentOf(element);
    const body = child(content, 'office:body');
    if (isFormula(content)) into.push({ text: formulaText(content).trim() });
    else if (body) await new OdfText([content], this.writer, this.onNotice).blocks(body, into);
    else this.onNotice(objectsNotice);
  }

  private style(family: string, name: string | undefined, depth = 0): Style & { listStyle?: string | undefined } {
    const element = this.styles.get(`${family} ${name}`);
    if (!element || depth > deepest) return {};
    const known = this.resolved.get(element);
    if (known) return known;
    const { attributes } = element;
    const style = { ...this.style(family, attributes['parent-style-name'], depth + 1) };
    const text = child(element, 'style:text-properties')?.attributes ?? {};
    if (text.display) style.hidden = text.display === 'none';
    if (text['text-line-through-style']) style.struck = text['text-line-through-style'] !== 'none';
    if (text['text-position']) style.raised = /^(super|[1-9])/.test(text['text-position']);
    if ('default-outline-level' in attributes) style.heading = integer(attributes['default-outline-level']);
    // A heading that came from Word may have only its style's name.
    else style.heading = integer(/^Heading_20_([1-9])$/.exec(name ?? '')?.[1]) ?? style.heading;
    if (name === 'Title') style.heading = 1;
    else if (name === 'Subtitle') style.heading = undefined;
    style.listStyle = attributes['list-style-name'] ?? style.listStyle;
    this.resolved.set(element, style);
    return style;
  }

  private async paragraph(element: XmlElement, into: Block[], item: Item | undefined): Promise<void> {
    const { attributes } = element;
    const style = this.style('paragraph', attributes['style-name']);
    if (descendants(element, 'text:hidden-paragraph').some((field) => field.attributes['is-hidden'] === 'true')) return;
    const runs = new Runs();
    // Frames and notes are read after the paragraph that they are anchored in.
    const anchored: [XmlElement, Block[]][] = [];
    const visit = (node: XmlElement | string, look: Look): void => {
      if (typeof node === 'string') runs.add(node.replace(/\s+/g, ' '), look);
      else if (leftOut.test(node.name) || node.attributes['is-hidden'] === 'true') return;
      else if (node.name === 'text:s' || node.name === 'text:tab') runs.add(' ', look);
      else if (node.name === 'text:line-break') runs.add('\n', look);
      else if (node.name === 'text:note') {
        const [body, blocks] = [child(node, 'text:note-body'), []];
        if (look.hidden || !body) return;
        anchored.push([body, blocks]);
        runs.add(this.writer.note(blocks));
      } else if (node.name.startsWith('draw:')) {
        const object = child(node, 'draw:object');
        const content = object && this.objects.get(object);
        if (isFormula(content)) runs.add(` ${formulaText(content)} `, look);
        else if (!look.hidden) anchored.push([node, into]);
      } else {
        const inner = { ...look, ...this.style('text', node.attributes['style-name']) };
        for (const next of node.children) visit(next, inner);
      }
    };
    for (const object of descendants(element, 'draw:object')) await this.contentOf(object);
    for (const node of element.children) visit(node, style);
    const level = element.name === 'text:h' ? Math.max(1, integer(attributes['outline-level']) ?? 1) : undefined;
    // A heading's style opts out of chapter numbers with an empty list style.
    if (level && !item && style.listStyle !== '' && this.outline.levels[level - 1]) {
      const start = attributes['restart-numbering'] === 'true' ? (integer(attributes['start-value']) ?? 1) : undefined;
      item = {
        list: { ...this.outline, depth: level - 1 },
        isNumbered: attributes['is-list-header'] !== 'true',
        start,
      };
    }
    let label: string | undefined;
    if (item?.isNumbered) {
      const { counter, levels, depth } = item.list;
      label = counter.next(levels, depth, (format) => this.onNotice(unknownFormat(format)), item.start);
      this.writer.spend(label.length);
      item.isNumbered = false;
    }
    const heading = level ?? style.heading;
    if (heading && label === bullet) label = undefined;
    into.push({ text: runs.take(), heading, label, depth: item?.list.depth });
    for (const [inner, blocks] of anchored) await this.blocks(inner, blocks);
  }

  private async list(element: XmlElement, into: Block[], outer: List | undefined): Promise<void> {
    const { attributes } = element;
    let name = attributes['style-name'];
    if (!outer) name ??= this.style('paragraph', firstParagraph(element)?.attributes['style-name']).listStyle;
    const counter =
      outer?.counter ??
      this.countersById.get(attributes['continue-list']) ??
      (attributes['continue-numbering'] === 'true' ? this.countersByStyle.get(name) : undefined) ??
      new Counter();
    if (!outer) this.countersByStyle.set(name, counter);
    if (attributes.id) this.countersById.set(attributes.id, counter);
    const levels = this.listStyles.get(name) ?? outer?.levels ?? [];
    for (const entry of elements(element)) {
      const override = this.listStyles.get(entry.attributes['style-override']);
      await this.blocks(entry, into, {
        list: { levels: override ?? levels, counter, depth: outer ? outer.depth + 1 : 0 },
        isNumbered: entry.name === 'text:list-item',
        start: integer(entry.attributes['start-value']),
      });
    }
  }

  private async rows(table: XmlElement): Promise<Cell[][]> {
    const rows: Cell[][] = [];
    // For each column, the first row that a merged cell no longer covers.
    const coveredUntil: number[] = [];
    const count = (value: string | undefined): number => Math.max(1, integer(value) ?? 1);
    for (const row of descendants(table, 'table:table-row')) {
      const cells: Cell[] = [];
      // Empty cells at the end of a row are never made, as there may be thousands.
      let skipped = 0;
      for (const cell of elements(row).filter(({ name }) => name.endsWith('table-cell'))) {
        const column = cells.length + skipped;
        const isCovered = cell.name === 'table:covered-table-cell';
        const continues = isCovered && rows.length < (coveredUntil[column] ?? 0);
        const blocks = isCovered ? [] : await this.blocks(cell);
        const repeats = count(cell.attributes['number-columns-repeated']);
        if (blocks.length === 0 && !continues) {
          skipped += repeats;
          continue;
        }
        if (!isCovered) coveredUntil[column] = rows.length + count(cell.attributes['number-rows-spanned']);
        this.writer.fill(cells, emptyCell, skipped);
        this.writer.fill(cells, { blocks, continues }, repeats);
        this.writer.spend((repeats - 1) * sizeOf(blocks));
        skipped = 0;
      }
      const repeats = cells.length > 0 ? count(row.attributes['number-rows-repeated']) : 1;
      if (repeats > 1) this.writer.spend((repeats - 1) * sizeOf([{ rows: [cells] }]));
      for (let at = 0; at < repeats; at++) rows.push(cells);
    }
    return rows;
  }
}

const sizeOf = (blocks: Block[]): number =>
  blocks.reduce(
    (size, block) =>
      size +
      16 +
      ('rows' in block
        ? block.rows.flat().reduce((sum, cell) => sum + 16 + sizeOf(cell.blocks), 0)
        : block.text.length),
    0,
  );

const isFormula = (content: XmlElement | undefined): content is XmlElement & { name: 'math' } =>
  content !== undefined && localName(content.name) === 'math';

const plainText = (element: XmlElement): string => textOf(element).replace(/\s+/g, ' ').trim();

const isHiddenSection = ({ attributes }: XmlElement): boolean =>
  attributes.display === 'none' || attributes['is-hidden'] === 'true';

const firstParagraph = (list: XmlElement): XmlElement | undefined => descendants(list, 'text:p', 'text:h')[0];

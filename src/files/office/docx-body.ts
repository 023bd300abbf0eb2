// The paragraphs and tables of a DOCX file, as Word shows them with tracked changes accepted.

import { yieldIfBusy } from '../../support/event-loop.js';
import { chartBlocks, lacksValues } from './chart.js';
import { diagramOutline } from './diagram.js';
import { isOn, type Numbering, type Style, type Styles, valueIn } from './docx-styles.js';
import { formulaMarks, isSymbolFont, symbol } from './symbols.js';
import {
  type Block,
  bullet,
  type Cell,
  emptyCell,
  type MarkdownWriter,
  objectsNotice,
  type Paragraph,
  Runs,
} from './writer.js';
import { child, descendants, elements, integer, localName, textOf, type XmlElement } from './xml-tree.js';

interface Context {
  styles: Styles;
  numbering: Numbering;
  /** By the name and the id of the element that refers to each. */
  notes: Map<string, XmlElement>;
  /** A chart or a diagram, with names that have no prefixes. */
  linked(id: string | undefined): Promise<XmlElement | undefined>;
  writer: MarkdownWriter;
  onNotice(message: string): void;
}

type Place = Omit<Paragraph, 'text'>;

/** The paragraph being read. */
interface Line {
  runs: Runs;
  /** Text boxes, diagrams and notes, which are read after it. */
  anchored: ((into: Block[]) => Promise<unknown>)[];
}

const leftOut = /^w:(del|moveFrom|rt|instrText|delText)$|^[wm]:\w+Pr$/;
const characters = new Map(
  Object.entries({ 'w:tab': ' ', 'w:ptab': ' ', 'w:br': '\n', 'w:cr': '\n', 'w:noBreakHyphen': '-' }),
);

/** Alternatives hold the same content twice. A drawing or a formula is better than its stand-in. */
function contentOf(element: XmlElement): XmlElement[] {
  if (element.name !== 'mc:AlternateContent') return elements(element);
  const choice = child(element, 'mc:Choice');
  const isKnown = descendants(choice, 'w:drawing', 'm:oMath').length > 0;
  return elements(isKnown ? choice : (child(element, 'mc:Fallback') ?? choice));
}

export class DocxBody {
  // For each open field, whether its code is being read rather than its result. Fields can span paragraphs.
  private readonly fields: boolean[] = [];
  private openCodes = 0;
  private readonly marks = new Map<XmlElement, string>();

  constructor(private readonly context: Context) {}

  async blocks(parent: XmlElement, into: Block[] = []): Promise<Block[]> {
    const line: Line = { runs: new Runs(), anchored: [] };
    const end = async (place: Place = {}): Promise<void> => {
      const text = line.runs.take();
      if (text) into.push({ ...place, text });
      for (const read of line.anchored.splice(0)) await read(into);
    };
    const visit = async (element: XmlElement): Promise<void> => {
      await yieldIfBusy();
      if (element.name === 'w:p') {
        const place = this.paragraph(element, line);
        if (place) await end(place);
      } else if (element.name === 'w:tbl') {
        await end();
        into.push({ rows: await this.rows(element) });
      } else if (element.name === 'w:altChunk')
        this.context.onNotice(
          'Part of it is another file, embedded whole, which was not read. Open it and save it again.',
        );
      else if (/^(w:r|m:oMath(Para)?)$/.test(element.name)) this.inline(element, {}, line);
      else if (!leftOut.test(element.name)) for (const inner of contentOf(element)) await visit(inner);
    };
    for (const element of elements(parent)) await visit(element);
    await end();
    return into;
  }

  /** Returns its place in the outline, or undefined if its mark is gone, so that it runs into the next paragraph. */
  private paragraph(element: XmlElement, line: Line): Place | undefined {
    const { styles, numbering, writer } = this.context;
    const properties = child(element, 'w:pPr');
    const style = styles.ofParagraph(properties);
    for (const inner of elements(element)) this.inline(inner, style, line);
    const mark = child(properties, 'w:rPr');
    if (child(mark, 'w:del') || child(mark, 'w:moveFrom')) return undefined;
    if (line.runs.isEmpty && styles.ofRun(mark, style).hidden) return {};
    // A drop cap is a paragraph of its own.
    if (/^(drop|margin)$/.test(child(properties, 'w:framePr')?.attributes.dropCap ?? '')) return undefined;
    const item = numbering.next(style);
    writer.spend(item?.label.length ?? 0);
    return { heading: style.heading, ...(!(style.heading && item?.label === bullet) && item) };
  }

  private inline(element: XmlElement, style: Style, line: Line): void {
    const { name, attributes } = element;
    const add = (text: string): void => line.runs.add(this.openCodes > 0 ? '' : text, style);
    if (leftOut.test(name)) return;
    if (name === 'w:t' || name === 'm:t') {
      const [text, font = ''] = [textOf(element).replaceAll('\n', ' '), style.font];
      // Word draws with a symbol font only the codes that the font has.
      add(isSymbolFont(font) ? text.replace(/[^\s]/g, (sign) => symbol(font, sign.charCodeAt(0))) : text);
    } else if (characters.has(name)) add(characters.get(name)!);
    else if (name === 'w:sym') add(symbol(attributes.font ?? '', Number.parseInt(attributes.char ?? '20', 16)));
    else if (name === 'w:fldChar') line.runs.add(this.field(element), style);
    else if (name === 'w:r' || name === 'm:r') {
      const look = this.context.styles.ofRun(child(element, 'w:rPr'), style);
      for (const inner of elements(element)) this.inline(inner, look, line);
    } else if (name.startsWith('m:')) {
      const [before, after] = marksOf(element);
      add(before);
      for (const inner of elements(element)) this.inline(inner, style, line);
      add(after);
    } else if (style.hidden && /^w:(drawing|pict|object|\w+noteReference)$/.test(name)) return;
    else if (/^w:(foot|end)noteReference$/.test(name)) line.runs.add(this.note(element, line));
    else if (name === 'w:txbxContent') line.anchored.push((into) => this.blocks(element, into));
    else if (localName(name) === 'relIds') this.drawing(attributes.dm, line, diagramOutline);
    else if (name === 'c:chart') this.drawing(attributes.id, line, chartBlocks);
    // Newer charts, such as waterfalls, have a namespace and a layout of their own.
    else if (/^(OLEObject|chart)$/.test(localName(name))) this.context.onNotice(objectsNotice);
    else if (localName(name) === 'docPr') add(attributes.descr ? ` ${attributes.descr.replace(/\s+/g, ' ')} ` : '');
    else if (localName(name) === 'textpath') add(` ${attributes.string ?? ''} `);
    else for (const inner of contentOf(element)) this.inline(inner, style, line);
  }

  /** Returns what a form field shows, as that is not stored as text. */
  private field(element: XmlElement): string {
    const type = element.attributes.fldCharType;
    if (type !== 'begin' && this.fields.pop()) this.openCodes--;
    if (type !== 'end') this.fields.push(type === 'begin');
    if (type === 'begin') this.openCodes++;
    const [box, menu] = ['w:checkBox', 'w:ddList'].map((name) => child(child(element, 'w:ffData'), name));
    if (box) return (isOn(box, 'w:checked') ?? isOn(box, 'w:default')) ? ' [x] ' : ' [ ] ';
    const chosen = integer(valueIn(menu, 'w:result') ?? valueIn(menu, 'w:default')) ?? 0;
    return elements(menu, 'w:listEntry')[chosen]?.attributes.val ?? '';
  }

  private note({ name, attributes }: XmlElement, line: Line): string {
    const note = this.context.notes.get(`${name} ${attributes.id}`);
    if (!note) return '';
    if (!this.marks.has(note)) {
      const blocks: Block[] = [];
      this.marks.set(note, this.context.writer.note(blocks));
      line.anchored.push(() => this.blocks(note, blocks));
    }
    return this.marks.get(note)!;
  }

  private drawing(id: string | undefined, line: Line, read: typeof chartBlocks): void {
    const { linked, writer, onNotice } = this.context;
    line.anchored.push(async (into) => {
      const root = await linked(id);
      if (!root || lacksValues(root)) onNotice(objectsNotice);
      for (const block of root ? read(root, writer) : []) into.push(block);
    });
  }

  private async rows(table: XmlElement): Promise<Cell[][]> {
    const { writer } = this.context;
    const rows: Cell[][] = [];
    for (const row of descendants(table, 'w:tr')) {
      const properties = child(row, 'w:trPr');
      if (child(properties, 'w:del')) continue;
      const cells: Cell[] = [];
      writer.fill(cells, emptyCell, integer(valueIn(properties, 'w:gridBefore')) ?? 0);
      for (const cell of descendants(row, 'w:tc')) {
        const own = child(cell, 'w:tcPr');
        const merge = child(own, 'w:vMerge');
        cells.push({ blocks: await this.blocks(cell), continues: merge && merge.attributes.val !== 'restart' });
        writer.fill(cells, emptyCell, (integer(valueIn(own, 'w:gridSpan')) ?? 1) - 1);
      }
      rows.push(cells);
    }
    return rows;
  }
}

function marksOf(element: XmlElement): [string, string] {
  const properties = child(element, `${element.name}Pr`);
  if (element.name === 'm:nary') return [valueIn(properties, 'm:chr') ?? '∫', ''];
  if (element.name === 'm:d') return [valueIn(properties, 'm:begChr') ?? '(', valueIn(properties, 'm:endChr') ?? ')'];
  const marks = formulaMarks.get(localName(element.name));
  return marks && textOf(element).trim() ? marks : ['', ''];
}

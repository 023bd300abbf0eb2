// PowerPoint presentations to pages: one for each slide, with its title as a heading.

import { isDeepStrictEqual } from 'node:util';
import { yieldIfBusy } from '../../support/event-loop.js';
import { invalid } from '../archive.js';
import type { Extracted } from '../extracted.js';
import { lacksValues, readChart } from './chart.js';
import { diagramOutline } from './diagram.js';
import { plainText, preferred, runText } from './drawing-text.js';
import { Counter, type Level } from './list-numbers.js';
import { type Links, linksOf, openOfficeFile, partsOfType } from './relationships.js';
import { paragraph } from './sheet-markdown.js';
import { type Box, inReadingOrder, noticeUnread, type Shape, type Slide, toPages } from './slides.js';
import { type Cell, emptyCell, MarkdownWriter, type Paragraph } from './writer.js';
import { type Container, child, isTrue, readPart } from './xml-scan.js';
import { descendants, elements, integer, type XmlElement } from './xml-tree.js';

/** A layout or a master, from which placeholders take their position and their bullets. */
interface Template {
  placeholders: XmlElement[];
  bodyStyle: XmlElement | undefined;
  links: Links;
}

interface Context {
  container: Container;
  writer: MarkdownWriter;
  links: Links;
  layout: Template | undefined;
  master: Template | undefined;
  titles: string[];
  onUnread(): void;
}

// These repeat on every slide. Only a slide's footer is read, because it may name a source.
const marginTypes = new Set(['sldNum', 'dt', 'ftr', 'hdr', 'sldImg']);

export async function readPptx(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const { container, main } = await openOfficeFile(bytes, 'pptx');
  const root = await readPart(container, main);
  if (root.name !== 'presentation') throw invalid('pptx');
  const slideLinks = await linksOf(container, main);
  const templates = new Map<string, Template>();
  const templateOf = async (links: Links | undefined, type: string): Promise<Template | undefined> => {
    const [part] = links ? partsOfType(links, type) : [];
    if (!part || !container.has(part)) return undefined;
    if (!templates.has(part)) templates.set(part, await readTemplate(container, part));
    return templates.get(part);
  };
  const writer = new MarkdownWriter();
  const slides: Slide[] = [];
  const unread = new Set<number>();
  for (const { attributes } of elements(child(root, 'sldIdLst'), 'sldId')) {
    const part = slideLinks.get(attributes['r:id'])?.part;
    if (!part) throw invalid('pptx');
    const links = await linksOf(container, part);
    const layout = await templateOf(links, 'slideLayout');
    const master = await templateOf(layout?.links, 'slideMaster');
    const onUnread = (): void => void unread.add(slides.length + 1);
    const context: Context = { container, writer, links, layout, master, titles: [], onUnread };
    const shapes = await readShapes(shapeTree(await readPart(container, part)), context);
    const [notesPart] = partsOfType(links, 'notesSlide');
    const notes = notesPart ? descendants(shapeTree(await readPart(container, notesPart)), 'sp') : [];
    const texts = notes
      .filter((shape) => !marginTypes.has(typeOf(shape)))
      .map((shape) => plainText(child(shape, 'txBody')));
    slides.push({ title: context.titles.join(' '), shapes, notes: paragraph(texts.join('\n')) });
  }
  noticeUnread(unread, onNotice);
  return toPages(slides, onNotice);
}

const shapeTree = (root: XmlElement): XmlElement | undefined => child(root, 'cSld', 'spTree');
const placeholderOf = (shape: XmlElement): XmlElement | undefined => child(elements(shape)[0], 'nvPr', 'ph');

/** The kind of placeholder, or an empty string for another shape. */
function typeOf(shape: XmlElement): string {
  const placeholder = placeholderOf(shape);
  return placeholder ? (placeholder.attributes.type ?? 'body').replace('ctrTitle', 'title').replace('obj', 'body') : '';
}

async function readTemplate(container: Container, part: string): Promise<Template> {
  const root = await readPart(container, part);
  return {
    placeholders: elements(shapeTree(root)).filter(placeholderOf),
    bodyStyle: child(root, 'txStyles', 'bodyStyle'),
    links: await linksOf(container, part),
  };
}

/** A shape, and then the placeholders that it inherits from. */
function lineage(shape: XmlElement, { layout, master }: Context): XmlElement[] {
  if (!placeholderOf(shape)) return [shape];
  const indexOf = (one: XmlElement): string => placeholderOf(one)!.attributes.idx ?? '0';
  const ofType = (template: Template | undefined): XmlElement | undefined =>
    template?.placeholders.find((one) => typeOf(one) === typeOf(shape));
  const inLayout = layout?.placeholders.find((one) => indexOf(one) === indexOf(shape)) ?? ofType(layout);
  return [shape, inLayout, ofType(master)].filter((one) => one !== undefined);
}

function boxOf(shape: XmlElement): Box | undefined {
  const transform = child(shape, 'xfrm') ?? child(shape, 'spPr', 'xfrm') ?? child(shape, 'grpSpPr', 'xfrm');
  const { x, y } = child(transform, 'off')?.attributes ?? {};
  const { cx = 0, cy = 0 } = child(transform, 'ext')?.attributes ?? {};
  return x && y ? { left: Number(x), top: Number(y), width: Number(cx), height: Number(cy) } : undefined;
}

async function readShapes(parent: XmlElement | undefined, context: Context): Promise<Shape[]> {
  const shapes: Shape[] = [];
  for (const shape of elements(parent)) {
    await yieldIfBusy();
    if (shape.name === 'AlternateContent') {
      for (const inner of await readShapes(preferred(shape), context)) shapes.push(inner);
    } else if (typeOf(shape) === 'title') context.titles.push(plainText(child(shape, 'txBody')));
    else if (!marginTypes.has(typeOf(shape)) || typeOf(shape) === 'ftr') {
      const inherited = lineage(shape, context);
      shapes.push({ text: await readShape(shape, inherited, context), box: inherited.map(boxOf).find(Boolean) });
    }
  }
  return shapes;
}

async function readShape(shape: XmlElement, inherited: XmlElement[], context: Context): Promise<string> {
  if (shape.name === 'grpSp') return inReadingOrder(await readShapes(shape, context));
  if (shape.name === 'graphicFrame') return readGraphic(child(shape, 'graphic', 'graphicData'), context);
  if (shape.name === 'pic') return paragraph(child(shape, 'nvPicPr', 'cNvPr')?.attributes.descr ?? '');
  const styles = inherited.map((one) => child(one, 'txBody', 'lstStyle'));
  if (typeOf(shape) === 'body') styles.push(context.master?.bodyStyle);
  return context.writer.write(paragraphsOf(child(shape, 'txBody'), styles));
}

const numberFormats = new Map(
  Object.entries({ alphaLc: 'lowerLetter', alphaUc: 'upperLetter', romanLc: 'lowerRoman', romanUc: 'upperRoman' }),
);

/** `styles` are the list styles that apply, the nearest first. */
function paragraphsOf(body: XmlElement | undefined, styles: (XmlElement | undefined)[] = []): Paragraph[] {
  const counter = new Counter();
  const levels: Level[] = [];
  return elements(body, 'p').map((item) => {
    const text = runText(item);
    if (!text) return { text };
    const own = child(item, 'pPr');
    const depth = Math.min(8, Math.max(0, integer(own?.attributes.lvl) ?? 0));
    const mark = [own, ...styles.map((style) => child(style, `lvl${depth + 1}pPr`))]
      .flatMap((properties) => elements(properties))
      .find(({ name }) => /^bu(None|AutoNum|Char|Blip)$/.test(name));
    const { type = '', startAt } = mark?.attributes ?? {};
    const level = {
      start: integer(startAt) ?? 1,
      format: mark?.name === 'buAutoNum' ? (numberFormats.get(type.slice(0, 7)) ?? 'decimal') : 'bullet',
      text: `${type.endsWith('Both') ? '(' : ''}%${depth + 1}${type.includes('Paren') ? ')' : '.'}`,
    };
    // A count goes on only while its level keeps the same kind of number.
    const restart = isDeepStrictEqual(levels[depth], level) ? undefined : level.start;
    levels[depth] = level;
    const label = counter.next(levels, depth, () => {}, restart);
    return { text, depth, label: mark && mark.name !== 'buNone' ? label : undefined };
  });
}

async function readGraphic(
  data: XmlElement | undefined,
  { container, links, writer, onUnread }: Context,
): Promise<string> {
  const [content] = elements(data);
  if (content?.name === 'tbl') return writer.write([{ rows: tableCells(content) }]);
  const link = links.get(content?.attributes.dm ?? content?.attributes['r:id']);
  if (link?.type === 'chart') {
    const chart = await readPart(container, link.part);
    if (lacksValues(chart)) onUnread();
    return readChart(chart, writer);
  }
  if (link?.type === 'diagramData') return writer.write(diagramOutline(await readPart(container, link.part)));
  onUnread();
  return '';
}

/** A merged cell of the header names each column that it covers. */
function tableCells(grid: XmlElement): Cell[][] {
  return elements(grid, 'tr').map((row, at) => {
    const cells: Cell[] = [];
    for (const cell of elements(row, 'tc')) {
      if (isTrue(cell.attributes.hMerge)) cells.push((at === 0 && cells.at(-1)) || emptyCell);
      else if (isTrue(cell.attributes.vMerge)) cells.push({ blocks: [], continues: true });
      else cells.push({ blocks: paragraphsOf(child(cell, 'txBody')) });
    }
    return cells;
  });
}

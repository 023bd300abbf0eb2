// PowerPoint presentations to pages: one for each slide, with its title as a heading.

import { yieldIfBusy } from '../support/event-loop.js';
import { invalid } from './archive.js';
import type { Extracted } from './extracted.js';
import { readChart } from './pptx-chart.js';
import { plainText, preferred, runText } from './pptx-text.js';
import { Budget, paragraph } from './sheet-markdown.js';
import { type Container, child, childrenOf, descendants, isTrue, readPart, type Tag } from './sheet-xml.js';
import {
  type Box,
  inReadingOrder,
  ListCounter,
  listItem,
  listNumber,
  noticeUnread,
  type Shape,
  type Slide,
  table,
  toPages,
} from './slides.js';
import { type Links, linksOf, openOfficeFile, partsOfType } from './xlsx-parts.js';

/** A layout or a master, from which placeholders take their position and their bullets. */
interface Template {
  placeholders: Tag[];
  bodyStyle: Tag | undefined;
  links: Links;
}

interface Context {
  container: Container;
  budget: Budget;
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
  const budget = new Budget();
  const slides: Slide[] = [];
  const unread = new Set<number>();
  for (const { attributes } of childrenOf(child(root, 'sldIdLst'), 'sldId')) {
    const part = slideLinks.get(attributes['r:id'])?.part;
    if (!part) throw invalid('pptx');
    const links = await linksOf(container, part);
    const layout = await templateOf(links, 'slideLayout');
    const master = await templateOf(layout?.links, 'slideMaster');
    const onUnread = (): void => void unread.add(slides.length + 1);
    const context: Context = { container, budget, links, layout, master, titles: [], onUnread };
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

const shapeTree = (root: Tag): Tag | undefined => child(root, 'cSld', 'spTree');
const placeholderOf = (shape: Tag): Tag | undefined => child(childrenOf(shape)[0], 'nvPr', 'ph');

/** The kind of placeholder, or an empty string for another shape. */
function typeOf(shape: Tag): string {
  const placeholder = placeholderOf(shape);
  return placeholder ? (placeholder.attributes.type ?? 'body').replace('ctrTitle', 'title').replace('obj', 'body') : '';
}

async function readTemplate(container: Container, part: string): Promise<Template> {
  const root = await readPart(container, part);
  return {
    placeholders: childrenOf(shapeTree(root)).filter(placeholderOf),
    bodyStyle: child(root, 'txStyles', 'bodyStyle'),
    links: await linksOf(container, part),
  };
}

/** A shape, and then the placeholders that it inherits from. */
function lineage(shape: Tag, { layout, master }: Context): Tag[] {
  if (!placeholderOf(shape)) return [shape];
  const indexOf = (one: Tag): string => placeholderOf(one)!.attributes.idx ?? '0';
  const ofType = (template: Template | undefined): Tag | undefined =>
    template?.placeholders.find((one) => typeOf(one) === typeOf(shape));
  const inLayout = layout?.placeholders.find((one) => indexOf(one) === indexOf(shape)) ?? ofType(layout);
  return [shape, inLayout, ofType(master)].filter((one) => one !== undefined);
}

function boxOf(shape: Tag): Box | undefined {
  const transform = child(shape, 'xfrm') ?? child(shape, 'spPr', 'xfrm') ?? child(shape, 'grpSpPr', 'xfrm');
  const { x, y } = child(transform, 'off')?.attributes ?? {};
  const { cx = 0, cy = 0 } = child(transform, 'ext')?.attributes ?? {};
  return x && y ? { left: Number(x), top: Number(y), width: Number(cx), height: Number(cy) } : undefined;
}

async function readShapes(parent: Tag | undefined, context: Context): Promise<Shape[]> {
  const shapes: Shape[] = [];
  for (const shape of childrenOf(parent)) {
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

async function readShape(shape: Tag, inherited: Tag[], context: Context): Promise<string> {
  if (shape.name === 'grpSp') return inReadingOrder(await readShapes(shape, context));
  if (shape.name === 'graphicFrame') return readGraphic(child(shape, 'graphic', 'graphicData'), context);
  if (shape.name === 'pic') return paragraph(child(shape, 'nvPicPr', 'cNvPr')?.attributes.descr ?? '');
  const styles = inherited.map((one) => child(one, 'txBody', 'lstStyle'));
  if (typeOf(shape) === 'body') styles.push(context.master?.bodyStyle);
  return readText(child(shape, 'txBody'), styles);
}

function readText(body: Tag | undefined, styles: (Tag | undefined)[]): string {
  const counter = new ListCounter();
  const lines = childrenOf(body, 'p').map((item) => {
    const text = runText(item);
    if (!text.trim()) return '';
    const own = child(item, 'pPr');
    const level = Math.min(8, Math.max(0, Number.parseInt(own?.attributes.lvl ?? '', 10) || 0));
    const bullet = [own, ...styles.map((style) => child(style, `lvl${level + 1}pPr`))]
      .flatMap((properties) => childrenOf(properties))
      .find(({ name }) => /^bu(None|AutoNum|Char|Blip)$/.test(name));
    const { type = '', startAt } = bullet?.attributes ?? {};
    const count = counter.next(level, bullet?.name === 'buAutoNum' ? Number(startAt) || 1 : undefined);
    if (count === undefined) return listItem(text, level, bullet && bullet.name !== 'buNone' ? '-' : undefined);
    const style = { alphaLc: 'a', alphaUc: 'A', romanLc: 'i', romanUc: 'I' }[type.slice(0, 7)] ?? '1';
    return listItem(text, level, listNumber(count, style) + (type.includes('Paren') ? ')' : '.'));
  });
  return lines.filter(Boolean).join('\n');
}

async function readGraphic(data: Tag | undefined, { container, links, budget, onUnread }: Context): Promise<string> {
  const [content] = childrenOf(data);
  if (content?.name === 'tbl') return table(tableCells(content), budget);
  const link = links.get(content?.attributes.dm ?? content?.attributes['r:id']);
  if (link?.type === 'chart') return readChart(await readPart(container, link.part), budget);
  if (link?.type === 'diagramData') {
    const points = childrenOf(child(await readPart(container, link.part), 'ptLst'), 'pt');
    const texts = points.map((point) => plainText(child(point, 't'))).filter((text) => text.trim());
    return texts.map((text) => listItem(text, 0, '-')).join('\n');
  }
  onUnread();
  return '';
}

/** A merged cell is repeated in each row that it covers, and in the header also in each column. */
function tableCells(grid: Tag): string[][] {
  const rows: string[][] = [];
  for (const row of childrenOf(grid, 'tr')) {
    const texts: string[] = [];
    for (const cell of childrenOf(row, 'tc')) {
      if (isTrue(cell.attributes.hMerge)) texts.push(rows.length === 0 ? (texts.at(-1) ?? '') : '');
      else if (isTrue(cell.attributes.vMerge)) texts.push(rows.at(-1)?.[texts.length] ?? '');
      else texts.push(plainText(child(cell, 'txBody')));
    }
    rows.push(texts);
  }
  return rows;
}

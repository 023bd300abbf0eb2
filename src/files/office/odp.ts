// OpenDocument presentations to pages: one for each slide, with its title as a heading.

import { invalid } from '../archive.js';
import type { Extracted } from '../extracted.js';
import { embeddedPart, openOdfFile } from './odf-archive.js';
import { OdfText } from './odf-text.js';
import { type Box, boxAround, inReadingOrder, noticeUnread, type Shape, type Slide, toPages } from './slides.js';
import { type Block, bullet, MarkdownWriter, objectsNotice } from './writer.js';
import { child, elements, readPart, type XmlElement } from './xml-tree.js';

// These repeat on every slide. Only a slide's footer is read, because it may name a source.
const marginClasses = new Set(['page-number', 'date-time', 'header', 'footer']);
const pointsPer = new Map(Object.entries({ cm: 72 / 2.54, mm: 7.2 / 2.54, in: 72, pc: 12, px: 0.75 }));

const points = (length = '0'): number => Number.parseFloat(length) * (pointsPer.get(length.slice(-2)) ?? 1);

function boxOf({ attributes }: XmlElement): Box | undefined {
  // A rotated shape has its position in its transform.
  const [, x = attributes.x, y = attributes.y] =
    /translate ?\(([^\s,)]+)[\s,]+([^\s)]+)/.exec(attributes.transform ?? '') ?? [];
  if (!x || !y) return undefined;
  return { left: points(x), top: points(y), width: points(attributes.width), height: points(attributes.height) };
}

/** Only a slide's title is a heading. Impress also turns imported cells into lists of one item, whose bullets are noise. */
function plain(block: Block, isWholeCell = false): Block {
  if (!('rows' in block))
    return { ...block, heading: undefined, label: isWholeCell && block.label === bullet ? undefined : block.label };
  const rows = block.rows.map((row) =>
    row.map((cell) => ({ ...cell, blocks: cell.blocks.map((inner) => plain(inner, cell.blocks.length === 1)) })),
  );
  return { rows };
}

export async function readOdp(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const container = await openOdfFile(bytes, 'odp');
  const content = await readPart(container, 'content.xml', 'odp');
  const body = child(child(content, 'office:body'), 'office:presentation');
  if (!body) throw invalid('odp');
  const writer = new MarkdownWriter();
  const notices = new Set<string>();
  const styles = await readPart(container, 'styles.xml', 'odp');
  const slides: Slide[] = [];
  const unread = new Set<number>();
  const reader = new OdfText(
    [styles, content],
    writer,
    (message) => (message === objectsNotice ? unread.add(slides.length + 1) : notices.add(message)),
    async (address) => readPart(container, embeddedPart(container, address) ?? '', 'odp'),
  );

  /** Titles go to `titles` if it is given, as it is for a slide but not for its notes. */
  const shapesOf = async (parent: XmlElement | undefined, titles?: string[]): Promise<Shape[]> => {
    const shapes: Shape[] = [];
    for (const shape of elements(parent).filter(({ name }) => name.startsWith('draw:'))) {
      const kind = shape.attributes.class ?? '';
      if (marginClasses.has(kind) && !(titles && kind === 'footer')) continue;
      if (shape.name === 'draw:g' || shape.name === 'draw:a') {
        const members = await shapesOf(shape, titles);
        shapes.push({ text: inReadingOrder(members), box: boxAround(members) });
      } else if (titles && kind === 'title') {
        for (const block of await reader.blocks(shape)) if ('text' in block) titles.push(block.text);
      } else
        shapes.push({
          text: await writer.write((await reader.blocks(shape)).map((block) => plain(block))),
          box: boxOf(shape),
        });
    }
    return shapes;
  };

  for (const page of elements(body, 'draw:page')) {
    const titles: string[] = [];
    const shapes = await shapesOf(page, titles);
    const notes = inReadingOrder(await shapesOf(child(page, 'presentation:notes')));
    slides.push({ title: titles.join(' '), shapes, notes });
  }
  for (const message of notices) onNotice(message);
  noticeUnread(unread, onNotice);
  return toPages(slides, onNotice);
}

// What the presentation formats share: the reading order of a slide, and a page of text for each.

import { longestHeading } from '../../chunk/structure.js';
import { squeeze } from '../as-markdown.js';
import { normalizeText } from '../decode.js';
import type { Extracted } from '../extracted.js';
import { heading, paragraph } from './sheet-markdown.js';

export interface Box {
  left: number;
  top: number;
  width: number;
  height: number;
}

/** A shape, or a group of shapes, with its Markdown. */
export interface Shape {
  text: string;
  box: Box | undefined;
}

export interface Slide {
  title: string;
  shapes: Shape[];
  notes: string;
}

// Bounds the work on a slide with thousands of shapes.
const mostCuts = 12;

/** Splits shapes wherever a straight line can pass between them. */
function cut(shapes: Shape[], start: 'left' | 'top', size: 'width' | 'height'): Shape[][] {
  const parts: Shape[][] = [];
  let end = -Infinity;
  for (const shape of shapes.toSorted((a, b) => a.box![start] - b.box![start])) {
    const box = shape.box!;
    // Boxes are drawn larger than their text, and often overlap a little.
    const margin = box[size] / 10;
    if (box[start] + margin >= end || parts.length === 0) parts.push([]);
    parts.at(-1)!.push(shape);
    end = Math.max(end, box[start] + box[size] - margin);
  }
  return parts;
}

const columnsOf = (shapes: Shape[]): Shape[][] => cut(shapes, 'left', 'width');

function order(shapes: Shape[], depth: number): Shape[] {
  if (shapes.length < 2) return shapes;
  const rows = cut(shapes, 'top', 'height');
  const bands: Shape[][] = [];
  for (const [at, row] of rows.entries()) {
    // A row of short captions is read with what stands under each, column by column.
    const above = rows[at - 1] ?? [];
    const count = columnsOf(above).length;
    const isCaptioned =
      count > 1 &&
      bands.at(-1) === above &&
      above.every(({ text }) => !text.includes('\n') && text.length < 60) &&
      row.some(({ text }) => text.includes('\n') || text.length >= 60) &&
      columnsOf(row).length === count &&
      columnsOf([...above, ...row]).length === count;
    if (isCaptioned) bands.splice(-1, 1, [...above, ...row]);
    else bands.push(row);
  }
  const parts = bands.length > 1 ? bands : columnsOf(shapes);
  return parts.length > 1 && depth < mostCuts ? parts.flatMap((part) => order(part, depth + 1)) : rows.flat();
}

/** From the top down, and each column whole. Shapes with no position come last, in the file's order. */
export function inReadingOrder(shapes: Shape[]): string {
  const filled = shapes.filter(({ text }) => text);
  return [
    ...order(
      filled.filter(({ box }) => box),
      0,
    ),
    ...filled.filter(({ box }) => !box),
  ]
    .map(({ text }) => text)
    .join('\n\n');
}

export function toPages(slides: Slide[], onNotice: (message: string) => void): Extracted {
  const empty: number[] = [];
  const pages = slides.map(({ title, shapes, notes }, at) => {
    const name = squeeze(title);
    const isHeading = name !== '' && name.length <= longestHeading;
    const blocks = [isHeading ? '' : paragraph(name), inReadingOrder(shapes), notes && `Notes:\n${notes}`].filter(
      Boolean,
    );
    if (!isHeading && blocks.length === 0) {
      empty.push(at + 1);
      return '';
    }
    // Without a heading of its own, a slide would fall under the title of the one before.
    return `${[heading(1, isHeading ? name : `Slide ${at + 1}`), ...blocks].join('\n\n')}\n`;
  });
  if (empty.length > 0 && empty.length < slides.length)
    onNotice(`These slides have no text, and pictures are not read: ${empty.join(', ')}.`);
  const title = squeeze(slides[0]?.title ?? '');
  return {
    text: normalizeText(pages.join('\f')).trimEnd(),
    format: 'paged',
    title: (title.length <= longestHeading && normalizeText(title)) || undefined,
  };
}

/** The box around some shapes. */
export function boxAround(shapes: Shape[]): Box | undefined {
  const boxes = shapes.flatMap(({ box }) => box ?? []);
  if (boxes.length === 0) return undefined;
  return boxes.reduce((a, b) => {
    const [left, top] = [Math.min(a.left, b.left), Math.min(a.top, b.top)];
    const width = Math.max(a.left + a.width, b.left + b.width) - left;
    return { left, top, width, height: Math.max(a.top + a.height, b.top + b.height) - top };
  });
}

export function noticeUnread(slides: Set<number>, onNotice: (message: string) => void): void {
  if (slides.size > 0) onNotice(`These slides hold an embedded object that was not read: ${[...slides].join(', ')}.`);
}

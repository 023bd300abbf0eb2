// The text of SmartArt, which Word, PowerPoint and Excel write alike.

import { plainText } from './drawing-text.js';
import { bullet, type Paragraph } from './writer.js';
import { child } from './xml-scan.js';
import { deepest, elements, type XmlElement } from './xml-tree.js';

/** SmartArt as the nested list in which it is edited. */
export function diagramOutline(model: XmlElement): Paragraph[] {
  const points = new Map(elements(child(model, 'ptLst'), 'pt').map((point) => [point.attributes.modelId, point]));
  const ties = elements(child(model, 'cxnLst'), 'cxn')
    .map(({ attributes }) => attributes)
    .filter(({ type = 'parOf' }) => type === 'parOf');
  const below = new Map<string | undefined, (string | undefined)[]>();
  for (const { srcId, destId } of ties.sort((a, b) => Number(a.srcOrd) - Number(b.srcOrd))) {
    if (!below.has(srcId)) below.set(srcId, []);
    below.get(srcId)!.push(destId);
  }
  const items: Paragraph[] = [];
  const visit = (id: string | undefined, depth: number): void => {
    const point = points.get(id);
    if (!point || depth > deepest) return;
    points.delete(id);
    items.push({ text: plainText(child(point, 't')).trim(), label: bullet, depth });
    for (const next of below.get(id) ?? []) visit(next, depth + 1);
  };
  // The root comes first, and what it does not reach follows.
  for (const id of points.keys()) visit(id, 0);
  return items;
}

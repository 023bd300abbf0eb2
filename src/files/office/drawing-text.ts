// The text of shapes, which PowerPoint and Excel write alike.

import { Runs } from './writer.js';
import { child } from './xml-scan.js';
import { elements, textOf, type XmlElement } from './xml-tree.js';

/** The first form of some content that has text. The other is often a picture of it. */
export const preferred = (alternatives: XmlElement): XmlElement | undefined =>
  elements(alternatives).find((one) => textOf(one).trim()) ?? elements(alternatives)[0];

/** An equation on one line. Its parts are kept apart, or one half would read as 12. */
function equationText(element: XmlElement): string {
  if (element.name === 't') return textOf(element);
  const text = elements(element)
    .map(equationText)
    .join(/^(d|m|mr|eqArr|func)$/.test(element.name) ? ' ' : '')
    .trim();
  const grouped = /^[\p{L}\p{N}]*$/u.test(text) ? text : `(${text})`;
  if (!text) return '';
  if (element.name === 'num') return ` ${grouped}/`;
  if (element.name === 'den') return grouped;
  if (element.name === 'sup' || element.name === 'sub') return `${element.name === 'sup' ? '^' : '_'}${grouped}`;
  if (element.name === 'rad') return `√${grouped}`;
  if (element.name === 'd') return `(${text})`;
  return element.name === 'f' ? ` ${text} ` : text;
}

export function runText(paragraph: XmlElement): string {
  const runs = new Runs();
  const visit = (parent: XmlElement | undefined): void => {
    for (const part of elements(parent)) {
      const { baseline = '0', strike = 'noStrike' } = child(part, 'rPr')?.attributes ?? {};
      const look = { struck: strike !== 'noStrike', raised: Number.parseInt(baseline, 10) > 0 };
      if (part.name === 'br') runs.add('\n');
      else if (part.name === 'AlternateContent') visit(preferred(part));
      else if (part.name === 'm') runs.add(` ${equationText(part)} `);
      else runs.add(textOf(child(part, 't')).replaceAll('_x000B_', '\n'), look);
    }
  };
  visit(paragraph);
  return runs.take();
}

export const plainText = (body: XmlElement | undefined): string => elements(body, 'p').map(runText).join('\n');

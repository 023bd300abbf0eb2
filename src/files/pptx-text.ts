// The text of shapes, which PowerPoint and Excel write alike.

import { Runs } from './docx-markdown.js';
import { descendants, elements, textOf, type XmlElement } from './docx-xml.js';
import { child } from './sheet-xml.js';

/** The first form of some content that has text. The other is often a picture of it. */
export const preferred = (alternatives: XmlElement): XmlElement | undefined =>
  elements(alternatives).find((one) => textOf(one).trim()) ?? elements(alternatives)[0];

export function runText(paragraph: XmlElement): string {
  const runs = new Runs();
  const visit = (parent: XmlElement | undefined): void => {
    for (const part of elements(parent)) {
      const { baseline = '0', strike = 'noStrike' } = child(part, 'rPr')?.attributes ?? {};
      const look = { struck: strike !== 'noStrike', raised: Number.parseInt(baseline, 10) > 0 };
      if (part.name === 'br') runs.add('\n');
      else if (part.name === 'AlternateContent') visit(preferred(part));
      // The parts of an equation are kept apart, or one half would read as 12.
      else if (part.name === 'm') runs.add(` ${descendants(part, 't').map(textOf).join(' ')} `);
      else runs.add(textOf(child(part, 't')).replaceAll('_x000B_', '\n'), look);
    }
  };
  visit(paragraph);
  return runs.take();
}

export const plainText = (body: XmlElement | undefined): string => elements(body, 'p').map(runText).join('\n');

// The text of shapes, which PowerPoint and Excel write alike.

import { child, childrenOf, descendants, type Tag, textOf } from './sheet-xml.js';
import { raisedMark } from './superscript.js';

/** The first form of some content that has text. The other is often a picture of it. */
export const preferred = (alternatives: Tag): Tag | undefined =>
  childrenOf(alternatives).find((one) => textOf(one).trim()) ?? childrenOf(alternatives)[0];

export function runText(tag: Tag | undefined): string {
  const texts = childrenOf(tag).map((part) => {
    if (part.name === 'br') return '\n';
    if (part.name === 'AlternateContent') return runText(preferred(part));
    // The parts of an equation are kept apart, or one half would read as 12.
    if (part.name === 'm') return ` ${descendants(part, 't').map(textOf).join(' ')} `;
    const text = textOf(child(part, 't')).replaceAll('_x000B_', '\n');
    const { baseline = '0', strike = 'noStrike' } = child(part, 'rPr')?.attributes ?? {};
    if (strike !== 'noStrike' && text.trim()) return ` ~~${text.trim()}~~ `;
    return Number.parseInt(baseline, 10) > 0 ? raisedMark(text) + text : text;
  });
  return texts.join('');
}

export const plainText = (body: Tag | undefined): string => childrenOf(body, 'p').map(runText).join('\n');

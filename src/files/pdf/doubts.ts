// Says which pages cannot be read reliably.

import { count, rightToLeft } from './lines.js';
import type { Page } from './page.js';

const indic = /[\u0900-\u0DFF]/g;

const doubts: [test: (text: string) => boolean, problem: string][] = [
  [(text) => text === '', 'have no text, and may be scans'],
  [
    (text) => count(text, /[\p{Co}\uFFFD]|[^\P{Cc}\s]/gu) > Math.max(3, text.length / 20),
    'use fonts that do not say which letters they show, so their text is garbled and needs OCR',
  ],
  [
    (text) => count(text, rightToLeft) > 1,
    'have text that runs from right to left, whose letters and words may come out in the wrong order',
  ],
  [(text) => count(text, indic) > 1, 'have text in an Indic script, whose letters may come out in the wrong order'],
];

export function noticesFor(pages: Page[]): string[] {
  const texts = pages.map(({ pieces, fields }) => [...pieces, ...fields].map(({ text }) => text).join(''));
  return doubts.flatMap(([test, problem]) => {
    const numbers = texts.flatMap((text, at) => (test(text) ? at + 1 : []));
    if (numbers.length === 0) return [];
    return `${numbers.length} of its pages ${problem}: ${numbers.slice(0, 20).join(', ')}${numbers.length > 20 ? ', …' : ''}.`;
  });
}

// A formula in MathML, on one line and with the marks that a formula in Word gets.

import { elements, localName, textOf, type XmlElement } from './xml-tree.js';

export function formulaText(element: XmlElement): string {
  const name = localName(element.name);
  if (name.startsWith('annotation')) return '';
  if (/^m([inos]|text)$/.test(name)) return ` ${textOf(element)} `;
  const parts = elements(element).map((part) => formulaText(part).trim());
  const [first = '', second = '', third = ''] = parts;
  if (name === 'mfrac') return `(${first})/(${second})`;
  if (name === 'msup' || name === 'mover') return `${first}^(${second})`;
  if (name === 'msub' || name === 'munder') return `${first}_(${second})`;
  if (name === 'msubsup' || name === 'munderover') return `${first}_(${second})^(${third})`;
  if (name === 'mroot') return `√(degree ${second} of ${first})`;
  if (name === 'msqrt') return `√(${parts.join(' ')})`;
  if (name === 'mfenced') return `(${parts.join(', ')})`;
  return parts.join(name === 'mtable' ? '; ' : ' ');
}

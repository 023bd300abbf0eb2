// A formula in MathML, on one line and with the marks that a formula in Word gets.

export interface MathElement {
  name: string;
  children: (MathElement | string)[];
}

const textOf = (node: MathElement | string): string =>
  typeof node === 'string' ? node : node.children.map(textOf).join('');

export function formulaText(element: MathElement): string {
  const name = element.name.replace(/^.*:/, '');
  if (name.startsWith('annotation')) return '';
  if (/^m([inos]|text)$/.test(name)) return ` ${textOf(element)} `;
  const parts = element.children
    .filter((part) => typeof part !== 'string' || part.trim())
    .map((part) => (typeof part === 'string' ? part : formulaText(part)).trim());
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

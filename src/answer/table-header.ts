import type { Hit } from '../search/options.js';

const delimiterRow = /^(?=.*\|)(?=.*-)[\s>|:-]+$/;

/** The header row of the table that an offset in a hit's text lies in, if that row is between `from` and the offset. */
export function tableHeaderBefore(
  { text, tableHeader }: Hit<unknown>,
  from: number,
  offset: number,
): string | undefined {
  const lineEnd = text.indexOf('\n', offset);
  if (!tableHeader && !text.includes('|')) return undefined;
  let below = '';
  for (let end = lineEnd === -1 ? text.length : lineEnd; end > 0; ) {
    const start = text.lastIndexOf('\n', end - 1) + 1;
    const line = text.slice(start, end).trim();
    if (line === '') return undefined;
    if (delimiterRow.test(below)) return line;
    if (end < from) return undefined;
    below = line;
    end = start - 1;
  }
  return from === 0 ? tableHeader : undefined;
}

// Texts whose shape, more than their size, makes work for a chunker.
import { zipfTexts } from './synthetic.js';

const prose = zipfTexts();

/** A text of about `bytes` bytes, from numbered pieces. */
export function fill(bytes: number, piece: (at: number) => string): string {
  const buffer = Buffer.alloc(bytes);
  let size = 0;
  for (let at = 0; ; at++) {
    const next = piece(at);
    if (size + Buffer.byteLength(next) > bytes) return buffer.toString('utf8', 0, size);
    size += buffer.write(next, size);
  }
}

type Shape = { format?: 'code' | 'paged'; piece(at: number): string };

export const shapes: Record<string, Shape> = {
  prose: { piece: (at) => `${prose.text(at)}\n\n` },
  list: { piece: (at) => `- item ${at % 1000}\n` },
  'nested-list': { piece: (at) => `${'  '.repeat(at % 40)}- item\n` },
  table: { piece: (at) => (at === 1 ? '|---|---|\n' : `| row | ${at % 1000} |\n`) },
  quote: { piece: (at) => `> line ${at % 1000}\n>\n` },
  'deep-quote': { piece: (at) => `${'> '.repeat(90)}line ${at % 1000}\n` },
  'blank-lines': { piece: (at) => (at % 1e5 === 0 ? 'word' : '\n') },
  headings: { piece: (at) => `# Part ${at}\n\nA short section, with just one sentence under its heading.\n\n` },
  'letter-lines': { piece: (at) => `${'bcdfg'[at % 5]}\n` },
  'letter-words': { piece: (at) => `${'bcdfg'[at % 5]} ` },
  'no-spaces': { piece: (at) => (Math.imul(at, 0x9e3779b1) >>> 0).toString(36) },
  chinese: { piece: () => '退款需要五个工作日才能到账' },
  code: { format: 'code', piece: (at) => `let a = ${at % 1000};\n` },
  paged: { format: 'paged', piece: (at) => `${prose.text(at)}\f\f\f` },
};

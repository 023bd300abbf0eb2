// The calls that bench/limits.ts measures.

import { loadFile } from '../dist/files/index.js';
import type { Collection, Rag } from '../dist/index.js';
import { docx, paragraph, pdf } from '../test/support/documents.js';
import { fill, shapes } from '../test/support/shapes.js';
import { seededRandom, zipfTexts } from '../test/support/synthetic.js';

const [KiB, MiB] = [1024, 1024 * 1024];
const prose = zipfTexts();

export interface Case {
  unit: string;
  /** Usually a size and ten times that size. */
  sizes: number[];
  /** The largest legal size, for `--full`. */
  full?: number;
  /** The stored collection that the call reads. */
  reads?: keyof typeof corpora;
  /** Past a limit, so it must be refused. */
  refused?: boolean;
  /** Makes the input, and returns the call to measure. */
  prepare(size: number, docs: Collection, rag: Rag): (() => Promise<unknown>) | Promise<() => Promise<unknown>>;
}

function vector(dimensions: number, seed: number) {
  const random = seededRandom(seed + 1);
  return new Float32Array(dimensions).map(() => random() - 0.5);
}

/** It costs next to nothing, so that the time and the stalls are the library's. */
export const embedder = (dimensions = 64) => ({
  id: 'random',
  dimensions,
  embed: async (texts: string[]) =>
    texts.map((text) => vector(dimensions, text.length * text.charCodeAt(text.length >> 1))),
});

const many = <Item>(length: number, make: (at: number) => Item) => Array.from({ length }, (_, at) => make(at));

export const corpora = {
  documents: () => many(10_000, (at) => ({ id: `${at}`, text: `Refunds. ${prose.text(at)}`, metadata: { at } })),
  book: () => [
    {
      id: 'book',
      metadata: { notes: 'x'.repeat(250_000) },
      chunks: many(20_000, (at) => ({ text: `Refund ${at} is due.${at % 40 === 0 ? ' See the landmark.' : ''}` })),
    },
  ],
};

const upsert = (unit: string, sizes: number[], make: (size: number) => object): Case => ({
  unit,
  sizes,
  prepare(size, docs) {
    const document = { id: 'one', ...make(size) };
    return () => docs.upsert([document as never]);
  },
});

const query = (
  call: 'search' | 'context',
  reads: Case['reads'],
  unit: string,
  sizes: number[],
  make: (size: number) => object,
): Case => ({
  unit,
  sizes,
  reads,
  prepare(size, docs) {
    const { text = 'refunds', ...options } = make(size) as { text?: string };
    return () => docs[call](text, options);
  },
});

const file = (
  name: string,
  sizes: number[],
  make: (bytes: number) => string | Buffer | Promise<Buffer>,
  full?: number,
): Case => ({
  unit: 'MiB',
  sizes,
  full,
  async prepare(size) {
    const bytes = Buffer.from(await make(Math.floor(size * MiB)));
    return () => loadFile({ name, bytes }, { onProblem() {} });
  },
});

const refused = (over: Case): Case => ({ ...over, refused: true });
const nested = (levels: number, key: string): object => (levels === 1 ? { at: 1 } : { [key]: nested(levels - 1, key) });
const html = (bytes: number) => fill(bytes, (at) => `<p>${prose.text(at)} <a href="/${at}">More</a></p>\n`);

export const cases: Record<string, Case> = {
  ...Object.fromEntries(
    Object.entries(shapes).map(([name, { piece, format }]) => [
      `upsert-${name}`,
      {
        ...upsert('MiB', name === 'prose' || name === 'list' ? [1, 10] : [0.3, 3], (size) => ({
          text: fill(Math.floor(size * MiB), piece),
          format,
        })),
        full: name === 'prose' || name === 'list' ? 100 : undefined,
      },
    ]),
  ),
  'upsert-html': { ...upsert('MiB', [0.5, 5], (size) => ({ text: html(size * MiB), format: 'html' })), full: 32 },
  'upsert-own-chunks': upsert('chunks of 128 KiB', [4, 40], (size) => ({
    chunks: many(size, (chunk) => ({ text: fill(128 * KiB, (at) => `${prose.text(chunk * 300 + at)} `) })),
  })),
  'upsert-all-limits': {
    unit: 'documents',
    sizes: [10, 100],
    prepare(size, _docs, rag) {
      const docs = rag
        .collection('n'.repeat(256), { chunking: { maxTokens: 8000 } })
        .namespace(`${size}`.padEnd(256, 't'));
      const metadata = { ...nested(32, 'in'), notes: 'x'.repeat(255 * KiB) };
      const text = fill(64 * KiB, shapes.prose.piece);
      return () =>
        docs.upsert(
          many(size, (at) => ({ id: `${at}`.padEnd(1024, 'i'), title: 'Word'.repeat(1024), metadata, text })),
        );
    },
  },
  'upsert-4-tokens': {
    unit: 'KiB',
    sizes: [30, 300],
    prepare(size, _docs, rag) {
      const text = fill(size * KiB, shapes.prose.piece);
      return () => rag.collection(`tiny-${size}`, { chunking: { maxTokens: 4 } }).upsert([{ id: 'one', text }]);
    },
  },
  'upsert-16000-dimensions': {
    unit: 'documents',
    sizes: [100, 1000],
    full: 10_000,
    prepare(size, _docs, rag) {
      const embedding = vector(16_000, 1);
      const documents = many(size, (at) => ({ id: `${at}`, chunks: [{ text: `Note ${at}`, embedding }] }));
      return () => rag.collection(`wide-${size}`, { embedder: embedder(16_000) }).upsert(documents);
    },
  },
  'search-limit': query('search', 'documents', 'hits', [1000, 10_000], (limit) => ({ limit })),
  'search-diversity': query('search', 'documents', 'hits', [100, 1000], (limit) => ({ limit, diversity: 0.5 })),
  'search-metadata': query('search', 'book', 'hits', [500, 5000], (limit) => ({ limit })),
  'search-neighbors': query('search', 'book', 'hits', [10, 100], (limit) => ({
    text: 'landmark',
    mode: 'keyword',
    limit,
    neighbors: 2,
  })),
  'search-long-query': query('search', 'documents', 'characters', [3200, 32_000], (size) => ({
    text: many(100, prose.text).join(' ').slice(0, size),
    mode: 'keyword',
  })),
  'search-filter-values': query('search', 'documents', 'values', [10_000, 100_000], (size) => ({
    filter: { at: { $in: many(size, (at) => at) } },
  })),
  'search-filter-conditions': query('search', 'documents', 'conditions', [99, 990], (size) => ({
    filter: { $or: many(size, (at) => ({ at })) },
  })),
  'search-filter-long-key': query('search', 'documents', 'characters and values', [4000, 40_000], (size) => ({
    filter: { ['k'.repeat(size)]: { $in: many(size, (at) => at % 10) } },
  })),
  context: query('context', 'documents', 'hits', [1000, 10_000], (limit) => ({ limit, maxTokens: limit * 200 })),
  'context-compress': query('context', 'documents', 'hits', [100, 1000], (limit) => ({
    limit,
    maxTokens: limit * 200,
    compress: true,
  })),
  'context-one-passage': query('context', 'book', 'hits', [50, 500], (limit) => ({
    text: 'landmark',
    mode: 'keyword',
    limit,
    neighbors: 20,
    maxTokens: limit * 100,
  })),
  'file-text': file('a.md', [1, 10], (bytes) => fill(bytes, (at) => `${prose.text(at)}\r\n\r\n`), 100),
  'file-csv': file(
    'a.csv',
    [1, 10],
    (bytes) => fill(bytes, (at) => (at ? `${at},Note ${at},${prose.text(at).slice(0, 80)}\n` : 'id,title,text\n')),
    100,
  ),
  'file-jsonl': file(
    'a.jsonl',
    [1, 10],
    (bytes) => fill(bytes, (id) => `${JSON.stringify({ id, text: prose.text(id).slice(0, 80) })}\n`),
    100,
  ),
  'file-json': file(
    'a.json',
    [1, 10],
    (bytes) => `[${fill(bytes - 4, (id) => `${JSON.stringify({ id, text: prose.text(id).slice(0, 80) })},`)}{}]`,
    100,
  ),
  'file-html-table': file(
    'a.html',
    [0.5, 5],
    (bytes) => `<table>${fill(bytes - 7, (at) => `<tr><td>row</td><td>${at}</td></tr>`)}`,
    32,
  ),
  'file-docx': file(
    'a.docx',
    [0.5, 5],
    (bytes) => docx(fill(bytes - 2000, (at) => paragraph(prose.text(at).slice(0, 80)))),
    32,
  ),
  'file-pdf': {
    ...file('a.pdf', [30, 300], (size) =>
      pdf(many(size / MiB, (page) => many(40, (at) => prose.text(page * 40 + at).slice(0, 70)))),
    ),
    unit: 'pages',
  },
  'over-text': refused(upsert('MiB', [101], (size) => ({ text: 'a'.repeat(size * MiB) }))),
  'over-chunks': refused(upsert('MiB of headings', [10], (size) => ({ text: '# a\n'.repeat((size * MiB) / 4) }))),
  'over-quote': refused(upsert('MiB', [1], (size) => ({ text: `${'>'.repeat(90)}${'a\n'.repeat((size * MiB) / 2)}` }))),
  'over-metadata': refused(
    upsert('MiB', [10], (size) => ({ text: 'a', metadata: { list: many((size * MiB) / 2, () => 1) } })),
  ),
  'over-query': refused(query('search', 'documents', 'MiB', [10], (size) => ({ text: 'a '.repeat((size * MiB) / 2) }))),
  'over-filter': refused(
    query('search', 'documents', 'values', [2e6], (size) => ({ filter: { at: { $in: many(size, (at) => at) } } })),
  ),
  'over-limit': refused(query('search', 'documents', 'hits', [10_001], (limit) => ({ limit }))),
  'over-file': refused(file('a.txt', [101], (bytes) => Buffer.alloc(bytes, 'a'))),
  'over-html': refused(file('a.html', [33], (bytes) => Buffer.alloc(bytes, '<p>a'))),
};

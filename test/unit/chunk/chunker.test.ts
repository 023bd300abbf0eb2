import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { loadTokenCounter } from '../../../src/chunk/tokens.js';
import { chunkText } from '../../../src/index.js';
import { failure } from '../../support/failure.js';
import { countTokens } from '../../support/openai.js';
import { seededRandom, zipfTexts } from '../../support/synthetic.js';

const pieces = [
  'word',
  'Refunds',
  ' ',
  ' ',
  ' ',
  '  ',
  '\t',
  '\n',
  '\n\n',
  '\r\n',
  '\r',
  '. ',
  '? ',
  '# ',
  '\n## Heading\n',
  '\n```\n',
  '\n- ',
  '\n> ',
  '\n| a | b |\n|---|---|\n',
  '| 1 | 2 |\n',
  '\n[x]: /y\n',
  '\n===\n',
  '👩‍👩‍👧',
  'e\u0301',
  '退款需要五天。',
  'ภาษาไทย',
  '12345',
  "'s",
  '\u00a0',
  '\u0085',
  '\ufeff',
  '\f',
  '<|endoftext|>',
  '<div>',
  '_'.repeat(70),
];
const texts = fc
  .array(fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...pieces) }, fc.string({ unit: 'grapheme' })), {
    maxLength: 300,
    size: 'max',
  })
  .map((parts) => parts.join(''));

function expectSound(text, chunks, maxTokens, format = 'text') {
  // In Markdown, a tag that would be a chunk by itself is left out.
  const lost = (gap) => (format === 'markdown' ? gap.replaceAll('<div>', '') : gap).trim();
  let covered = 0;
  let lastStart = -1;
  for (const chunk of chunks) {
    expect(text.slice(chunk.start, chunk.end)).toBe(chunk.text);
    expect(chunk.text.isWellFormed() && chunk.text.trim() !== '').toBe(true);
    expect(countTokens(chunk.text)).toBeLessThanOrEqual(maxTokens);
    expect(lost(text.slice(covered, Math.max(covered, chunk.start)))).toBe('');
    expect(chunk.start > lastStart && chunk.end > covered).toBe(true);
    [lastStart, covered] = [chunk.start, chunk.end];
  }
  expect(lost(text.slice(covered))).toBe('');
}

describe('guarantees', () => {
  test('any text: exact offsets, no chunk over the limit, nothing lost', async () => {
    const property = fc.asyncProperty(
      texts,
      fc.integer({ min: 4, max: 120 }),
      fc.nat(99),
      fc.constantFrom('markdown', 'text', 'code', 'paged'),
      async (text, maxTokens, percent, format) => {
        const overlapTokens = Math.floor((maxTokens * percent) / 100);
        expectSound(text, await chunkText(text, { maxTokens, overlapTokens, format }), maxTokens, format);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 400 });
  });

  test("the word cache gives tiktoken's own counts", async () => {
    const count = await loadTokenCounter();
    fc.assert(
      fc.property(texts, (text) => text.includes('_'.repeat(210)) || count(text) === countTokens(text)),
      { seed: 2, numRuns: 500 },
    );
  });

  // Chunk ids are stored, so these digests, which version 0.1.0 gave, must never change. Each text takes several parser steps.
  test.each([
    ['- item @\n', 'markdown', '2e0933fdff69e0d8'],
    ['1. item @\r\n\r\n   - inner\r\n', 'markdown', '438023c280b9960c'],
    ['- a @ | b\n--|--\n', 'markdown', '0506ffa7e9cda5c1'],
    ['> quote @\nlazy\n\n\n\n\n\n\n[x@]: /y\n', 'markdown', '6316d0d2a2b83398'],
    ['# A@\n## B\n\na|b\n-|-\n1|2\n3|4\n5|6\n7|8\n9|0\n', 'markdown', '27373114b55215f1'],
    ['w@\n', 'text', 'f23b317fbf65e480'],
    ['if (a) {\n  b(@);\n}\n', 'code', '34bca2543eddf2c3'],
    ['# A\f\fPage @.\n## B\n', 'paged', '66821661be3114fa'],
  ])('the chunks of 700 times %j stay the same', async (piece, format, digest) => {
    const text = Array.from({ length: 700 }, (_, at) => piece.replaceAll('@', String(at))).join('');
    const chunks = await chunkText(text, { format: format as never, maxTokens: 24 });
    expect(createHash('sha256').update(JSON.stringify(chunks)).digest('hex').slice(0, 16)).toBe(digest);
  });

  test('an edit changes only the chunks near it', async () => {
    const { text } = zipfTexts({ words: 40 });
    const random = seededRandom(3);
    const paragraphs = Array.from({ length: 400 }, (_, at) => text(at));
    const before = new Set((await chunkText(paragraphs.join('\n\n'))).map((chunk) => chunk.text));
    expect(before.size).toBeGreaterThan(60);
    for (let edit = 0; edit < 40; edit++) {
      const edited = paragraphs.toSpliced(Math.floor(random() * 400), edit % 3, text(1000 + edit));
      const changed = (await chunkText(edited.join('\n\n'))).filter((chunk) => !before.has(chunk.text));
      expect(changed.length).toBeGreaterThan(0);
      expect(changed.length).toBeLessThanOrEqual(6);
    }
  });
});

describe('boundaries', () => {
  test('headings start chunks and give the path', async () => {
    const text =
      'Intro.\n\n# Guide\n\n## *Refunds* and `fees`\n\nFive days.\n\n### Cards\n\nTwo days.\n\nShipping\n--------\n\nA week.';
    expect((await chunkText(text)).map((chunk) => [chunk.headings, chunk.text])).toEqual([
      [[], 'Intro.'],
      [['Guide', 'Refunds and fees'], '# Guide\n\n## *Refunds* and `fees`\n\nFive days.'],
      [['Guide', 'Refunds and fees', 'Cards'], '### Cards\n\nTwo days.'],
      [['Guide', 'Shipping'], 'Shipping\n--------\n\nA week.'],
    ]);
  });

  test('a long paragraph breaks between sentences, and overlaps by whole ones', async () => {
    const text = Array.from({ length: 60 }, (_, at) => `Dr. Smith wrote note number ${at} here.`).join(' ');
    const chunks = await chunkText(text, { maxTokens: 60, overlapTokens: 15 });
    for (const [at, chunk] of chunks.entries()) {
      expect(chunk.text).toMatch(/^Dr\. Smith.*here\.$/);
      if (at > 0)
        expect(countTokens(text.slice(chunk.start, chunks[at - 1].end))).toSatisfy(
          (tokens) => tokens > 0 && tokens <= 15,
        );
    }
  });

  test('a text that fits is one chunk', async () => {
    const text = 'One sentence here.\n\n'.repeat(20).trim();
    expect(await chunkText(text, { maxTokens: countTokens(text), overlapTokens: 30 })).toHaveLength(1);
  });

  test('emoji and combining marks are not cut', async () => {
    const text = '👍🏽e\u0301\u0323'.repeat(200);
    const chunks = await chunkText(text, { maxTokens: 20, overlapTokens: 5 });
    expectSound(text, chunks, 20);
    for (const chunk of chunks) expect(chunk.text).toMatch(/^(👍🏽|e\u0301\u0323)+$/u);
  });
});

describe('hard input', () => {
  test('an overlap as large as the size is refused, and a large one holds the limit', async () => {
    await failure(chunkText('a', { maxTokens: 50, overlapTokens: 50 }), 'INVALID_ARGUMENT', /less than maxTokens/);
    const text = zipfTexts({ words: 800 }).text(1);
    expectSound(text, await chunkText(text, { maxTokens: 50, overlapTokens: 49 }), 50);
  });

  const random = seededRandom(4);
  test.each([
    ['underscores', '_'.repeat(100_000)],
    ['one letter', 'a'.repeat(100_000)],
    ['spaces', `a${' '.repeat(100_000)}b`],
    ['combining marks', `e${'\u0301'.repeat(20_000)}`],
    ['quotes in quotes', `${'> '.repeat(20_000)}deep`],
    ['base64', Buffer.from(Array.from({ length: 100_000 }, () => random() * 256)).toString('base64')],
    ['a special token', 'before <|endoftext|> after'],
  ])('%s', async (_name, text) => expectSound(text, await chunkText(text), 512));
});

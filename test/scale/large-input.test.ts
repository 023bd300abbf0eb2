import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { loadFile } from '../../src/files/index.js';
import { chunkText, createRag } from '../../src/index.js';
import { countTokens } from '../support/openai.js';
import { failure, useDatabase } from '../support/rag.js';
import { fill, shapes } from '../support/shapes.js';
import { zipfTexts } from '../support/synthetic.js';

/** How often the event loop came round while the work ran. */
async function turnsDuring(work: () => Promise<unknown>) {
  let turns = 0;
  const timer = setInterval(() => turns++, 0);
  await work().finally(() => clearInterval(timer));
  return turns;
}

describe('a large text', () => {
  test.each([
    ['a list', '', '- a\n', 'markdown'],
    ['a table', 'a|b\n-|-\n', 'a|b\n', 'markdown'],
    ['a quote', '', '> a\n>\n', 'markdown'],
    ['blank lines', 'a', '\n\n\n\n', 'markdown'],
    ['words of one letter', '', 'a ', 'text'],
    ['code', '', 'a\n', 'code'],
    ['empty pages', 'a', '\f\f', 'paged'],
  ])('%s is chunked to its end on a heap of 64 MB', async (_name, head, piece, format) => {
    const script = `
      import { chunkText } from ${JSON.stringify(new URL('../../dist/chunk/chunk.js', import.meta.url))};
      const text = ${JSON.stringify(head)} + ${JSON.stringify(piece)}.repeat(500_000) + 'end';
      console.log((await chunkText(text, { format: '${format}' })).at(-1).end === text.length);`;
    const options = ['--max-old-space-size=64', '--input-type=module', '--eval', script];
    expect((await promisify(execFile)(process.execPath, options)).stdout).toBe('true\n');
  });

  test('chunking lets timers run, and stops at its signal', async () => {
    await chunkText('Loads the parser.');
    const text = fill(2 ** 21, shapes.list.piece);
    expect(await turnsDuring(() => chunkText(text))).toBeGreaterThan(1);
    await failure(chunkText(text, { signal: AbortSignal.timeout(1) }), 'TIMEOUT');
    await failure(chunkText('a', { signal: AbortSignal.abort() }), 'ABORTED');
  });

  test('too many chunks, or too many quoted lines, are refused', async () => {
    await failure(chunkText('a\f'.repeat(500_001), { format: 'paged' }), 'LIMIT_EXCEEDED', /500,000 chunks/);
    await failure(chunkText('>'.repeat(90) + 'a\n'.repeat(50_000)), 'LIMIT_EXCEEDED', /4,000,000 lines/);
  });

  test.each([
    ['a.csv', (at) => `${at},Note ${at}\n`, 49_999],
    ['a.jsonl', (at) => `{"text":"Note ${at}"}\n`, 50_000],
  ])('reading %s lets timers run', async (name, line, count) => {
    const read = (length) =>
      loadFile({ name, bytes: Buffer.from(Array.from({ length }, (_, at) => line(at)).join('')) });
    await read(3);
    expect(await turnsDuring(async () => expect(await read(50_000)).toHaveLength(count))).toBeGreaterThan(1);
  });
});

const database = useDatabase();

describe('a large document', () => {
  test('megabytes of quotes and backslashes are stored as given, beside a small document', async () => {
    const docs = database.collection({});
    const text = fill(1.1e6, (at) => `Say "${at % 100}" to C:\\{a,NULL}.\n\n`);
    await docs.upsert([
      { id: 'small', text: 'NULL' },
      { id: 'large', text },
    ]);
    expect((await docs.get('large'))?.text === text).toBe(true);
    expect((await docs.get('small'))?.text).toBe('NULL');
  });

  test('metadata is refused without being read to its end', async () => {
    const metadata = { list: Array(300_000).fill(1), last: () => {} };
    await failure(
      database.collection({}).upsert([{ id: 'a', text: 'a', metadata }]),
      'LIMIT_EXCEEDED',
      /262,144 bytes/,
    );
  });
});

describe('a large context', () => {
  const { text } = zipfTexts();

  test('its count is exact, and its signal stops it', async () => {
    const docs = database.collection({});
    const endings = ['', ' ', '\n\n退款', '  .', ' \u00a0x'];
    await docs.upsert(
      Array.from({ length: 300 }, (_, at) => ({ id: `${at}`, text: `Refunds. ${text(at)}${endings[at % 5]}` })),
    );
    const options = { limit: 300, maxTokens: 5000 };
    const context = await docs.context('refunds', options);
    expect(context.tokens).toBe(countTokens(context.text));
    expect(context.tokens).toSatisfy((tokens) => tokens > 4900 && tokens <= 5000);

    // The search has ended when its event comes, so only the building of the context can notice this abort.
    const controller = new AbortController();
    const watched = createRag({ db: database.db, onEvent: ({ type }) => type === 'search' && controller.abort() });
    await failure(
      watched.collection(docs.name).context('refunds', { ...options, signal: controller.signal }),
      'ABORTED',
    );
  });

  test('a passage of thousands of sentences is cut to its weightiest', async () => {
    const docs = database.collection({});
    const sentences = Array.from({ length: 5000 }, (_, at) =>
      at === 4000 ? 'Refunds take days.' : `Note ${at} is here.`,
    );
    await docs.upsert([{ id: 'book', chunks: [{ text: sentences.join(' ') }] }]);
    const context = await docs.context('refunds', { maxTokens: 20_000 });
    expect(context.text).toContain('Note 3999 is here. Refunds take days. Note 4001 is here.');
    expect(context.tokens).toBe(countTokens(context.text));
    expect(context.tokens).toSatisfy((tokens) => tokens > 19_980 && tokens <= 20_000);
  });
});

import { describe, expect, test } from 'vitest';
import { loadFile } from '../../../src/files/index.js';
import { pdf } from '../../support/documents.js';
import { recordingEmbedder, useDatabase } from '../../support/rag.js';

const context = useDatabase();

const load = (name: string, content: string | Uint8Array, options = {}) =>
  loadFile({ name, bytes: Buffer.from(content) }, { id: 'f', onProblem: () => {}, ...options });

const one = async (name: string, content: string | Uint8Array) => (await load(name, content))[0];

describe('Markdown', () => {
  test('a split table keeps its header in what is embedded', async () => {
    const embedder = recordingEmbedder();
    const rows = Array.from({ length: 60 }, (_, at) => `| item ${at} | ${at} |`);
    const docs = context.collection({ embedder, chunking: { maxTokens: 60 } });
    await docs.upsert({ id: 'a', text: ['| product | stock |', '|---|---|', ...rows].join('\n') });
    expect(embedder.texts.length).toBeGreaterThan(5);
    for (const text of embedder.texts) expect(text).toMatch(/^\| product \| stock \|\n[\s\S]*\|$/);
  });
});

describe('HTML', () => {
  const page = `<html><head><title>Fees &amp; more</title><style>p{}</style></head><body><header><a>Home</a></header><nav>Menu</nav>
    <h1>Fees<a class="headerlink">¶</a></h1><p>Pay <b>now</b>,\n or&nbsp;later.<script>alert(1)</script><p># not a heading
    <h2>Plans</h2><table><tr><th>Plan<th>Price<tr><td rowspan=2>a|b<td>1<tr><td>2</table>
    <ol><li>One<ul><li>Inner</ul><li>Two</ol><pre>if (a &lt; b)\n  go()</pre><div hidden>Secret</div><footer>©</footer>`;

  const markdown = [
    '# Fees',
    'Pay now, or later.',
    '\\# not a heading',
    '## Plans',
    '| Plan | Price |\n| --- | --- |\n| a\\|b | 1 |\n|  | 2 |',
    '1. One\n   - Inner\n2. Two',
    '```\nif (a < b)\n  go()\n```',
  ].join('\n\n');

  test('keeps content, headings, lists, tables and code', async () => {
    expect(await one('a.html', page)).toMatchObject({ title: 'Fees & more', text: markdown });
  });

  test('given to upsert, its offsets refer to the stored text', async () => {
    const docs = context.collection();
    await docs.upsert({ id: 'a', text: page, format: 'html' });
    const [hit] = await docs.search('plan price');
    expect([(await docs.get('a'))!.text, hit.headings, markdown.slice(hit.start, hit.end)]).toEqual([
      markdown,
      ['Fees', 'Plans'],
      hit.text,
    ]);
  });
});

describe('PDF', () => {
  test('every hit has its page; hyphenated words are joined and running footers dropped', async () => {
    const pages = [
      ['A read-only intro.', 'More.'],
      ['Our reim-', 'bursement rules are read-', 'only and inter-'],
      ['national too.', 'Yes.'],
      ['Shipping is slow.', 'Very.'],
    ];
    const [document] = await load('a.pdf', await pdf(pages, { footer: true, info: { Title: 'Handbook' } }));
    expect(document.text.split('\f')).toEqual([
      'A read-only intro.\nMore.',
      'Our reimbursement rules are read-only and international',
      'too.\nYes.',
      'Shipping is slow.\nVery.',
    ]);
    const docs = context.collection({});
    await docs.upsert(document);
    expect([...(await docs.search('reimbursement')), ...(await docs.search('shipping'))]).toMatchObject([
      { page: 2, title: 'Handbook' },
      { page: 4 },
    ]);
  });
});

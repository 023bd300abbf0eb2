// Structure that must survive reading and chunking: tags, lists, tables and numbers.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { chunkText } from '../../../src/index.js';
import { failure } from '../../support/failure.js';
import { guide, load } from '../../support/structure.js';

const outline = async (text: string) => (await chunkText(text)).map(({ headings }) => headings.join(' > '));
const fence = '```sh\nnpm install\n\n# a comment\nnpm test\n```';

describe('tags in Markdown', () => {
  test.each([
    ['a component', `<Tabs>\n${fence}\n</Tabs>`],
    ['attributes in braces', `<Tabs items={['a', 'b']} on={() => 1}>\n${fence}\n</Tabs>`],
    ['a tag of several lines', `<Tabs\n  group="os">\n${fence}\n</Tabs>`],
    ['HTML with text', `<details>\n<summary>More</summary>\n${fence}\n</details>`],
    ['an indented end', `<Tabs>\n  <Tab>\n${fence.replace(/```$/, '    ```')}\n  </Tab>\n</Tabs>`],
    ['an indented start', `<Tabs>\n  <Tab>\n    ${fence}\n  </Tab>\n</Tabs>`],
    ['a component named like raw HTML', '<Textarea rows="2" />'],
    ['preformatted HTML', '<div>\n<pre>\n# a comment\n</pre>\n</div>\n\n<div><pre>\n# another\n</pre></div>'],
    ['an HTML comment', '<div>\n<!--\n# not shown\n-->\n</div>\n\nWords.'],
  ])('%s neither hides a heading nor makes one', async (_name, body) => {
    expect(await outline(guide(body))).toEqual(['Guide > Install', 'Guide > Billing']);
  });

  test('a heading directly under a tag is one', async () => {
    const text = '<Steps>\n## One\nFirst.\n<Step>\n    ## Two\n    Second.\n</Step>\n</Steps>\n## Three\nThird.';
    expect(await outline(text)).toEqual(['One', 'Two', 'Three']);
  });

  test('an MDX file has comments, and no indented code', async () => {
    const body = '{/* ```sql\n# hidden\n``` */}\n```js\n    a();\n    ```\n\n    ### Deep\n    Words.';
    const { text } = await load('a.mdx', guide(body));
    expect(await outline(text)).toEqual(['Guide > Install', 'Guide > Install > Deep', 'Guide > Billing']);
    expect(text).not.toContain('hidden');
  });

  test('no chunk holds only tags, and no word is lost', async () => {
    const tags = ['<Tabs>', '</Tabs>', '<Tab value="a">', '</Tab>\n</Tabs>', '<br />'];
    const parts = fc.array(fc.constantFrom(...tags, fence, '## Part', 'Some words stand here. '.repeat(6)));
    const property = fc.asyncProperty(parts, fc.integer({ min: 16, max: 60 }), async (some, maxTokens) => {
      const text = ['Start.', ...some].join('\n\n');
      const chunks = await chunkText(text, { maxTokens, overlapTokens: 0 });
      const words = (part: string) => part.replace(/<[^>]*>|\s/g, '');
      for (const chunk of chunks) expect(words(chunk.text)).not.toBe('');
      expect(chunks.map((chunk) => words(chunk.text)).join('')).toBe(words(text));
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test.each(['<Card title="Refunds take five days" />', '<item sku="A-17"/>', '<your name here>'])(
    '%s is content',
    async (text) => expect(await chunkText(text)).toMatchObject([{ text }]),
  );
});

test.each([
  ['<ol><li>One</li><ol><li>Sub</li></ol><li>Two</li></ol>', '1. One\n   1. Sub\n2. Two'],
  ['<ol start="0"><li>A<li><li>C<li value="7">D<li hidden>x<li>E</ol>', '0. A\n2. C\n7. D\n8. E'],
  ['<ol reversed><li>A</li><p>Note</p><li>B</li></ol>', '2. A\n   Note\n1. B'],
  ['<p>Price <span style="display:none">99</span>10</p>', 'Price 10'],
  ['<p>Price <b style="color:red; VISIBILITY: hidden !important">99</b>10</p>', 'Price 10'],
  ['<div role="tabpanel" style="display:none">Second tab</div>', 'Second tab'],
])('HTML %s reads as it is shown', async (html, text) => expect((await load('a.html', html)).text).toBe(text));

describe('numbers', () => {
  test.each(['a.json', 'a.jsonl'])('in %s are exact, or there is a notice', async (name) => {
    const json = '{"id":9007199254740995,"text":"a \\" 12345678901234567890","o":{"n":[9007199254740993,1e999,0.5]}}';
    expect(await load(name, json)).toMatchObject({
      id: `${name}#9007199254740995`,
      text: 'a " 12345678901234567890',
      metadata: { o: { n: ['9007199254740993', '1e999', 0.5] } },
      notices: [expect.stringContaining('kept as strings')],
    });
    expect((await load(name, '{"text":"a","n":0.1234567890123456789}')).notices).toEqual([
      expect.stringContaining('rounded'),
    ]);
    expect((await load(name, '{"text":"a","n":[0.30000000000000004,9007199254740991]}')).notices).toEqual([]);
  });

  test('a CSV number that is rounded gets a notice', async () => {
    const { notices } = await load('a.csv', 'text,n\na,1\nb,9007199254740993\n', { fields: { numbers: ['n'] } });
    expect(notices).toEqual(['Line 3 has a number in "n" that was rounded.']);
  });

  test('in front matter are exact', async () => {
    const yaml = '---\ntitle: 1.10\nzip: 01234\no: {ids: [9007199254740993]}\nn: [0, 0.5, -12, 1.50]\n---\nBody.';
    expect(await load('a.md', yaml)).toMatchObject({
      title: '1.10',
      metadata: { zip: '01234', o: { ids: ['9007199254740993'] }, n: [0, 0.5, -12, 1.5] },
    });
    const { metadata } = await load('a.md', '+++\nids = [9007199254740993, 1]\n+++\nBody.');
    expect(metadata).toEqual({ ids: ['9007199254740993', 1] });
  });
});

test.each([
  ['[\n{"a": 1},\n{"a": 2},\n]', /line 3\. Remove the comma/],
  ['{\n"a": ",]",\n"b": 2,\n}', /line 3\. Remove the comma/],
  ['[\n1,\nNaN,\n2\n]', /line 3\./],
  ['{\n"a": 1\n"b": 2\n}', /line 3\./],
  ['[\n[],\n{"a":', /line 3\./],
])('broken JSON %j is refused by line', (json, message) =>
  failure(load('a.json', json), 'FILE_UNREADABLE', message).then(() => {}),
);

test.each([
  [['City | 2024 |  | 2025 | ', 'City | Q1 | Q2 | Q1 | Q2'], 'City | 2024 Q1 | 2024 Q2 | 2025 Q1 | 2025 Q2'],
  [['City | 2024 | 2024 | Mean', 'City | Q1 | Q2 | Mean'], 'City | 2024 Q1 | 2024 Q2 | Mean'],
  [[' | Rain |  | ', ' | Days | Depth | ', ' | Days | mm | in'], ' | Rain Days | Rain Depth mm | Rain Depth in'],
  // These second rows are data.
  [['City | Q1 | ', 'Oslo | wet | dry'], 'City | Q1 | '],
  [[' | Q1 | Q2', ' | wet | dry'], ' | Q1 | Q2'],
  [[' |  | ', ' | wet | dry'], ' |  | '],
  [[' | Price | Price', ' | 12 | 13', ' | 14 | 15'], ' | Price | Price'],
])('the header of a table whose columns are grouped names each column: %j', async ([first, ...others], expected) => {
  const row = (cell: (at: number) => string) =>
    first
      .split('|')
      .map((_, at) => cell(at))
      .join(' | ');
  const data = Array.from({ length: 40 }, (_, at) => row((column) => `${at}.${column}`));
  const text = [first, row(() => '---'), ...others, ...data].map((line) => `| ${line} |`).join('\n');
  for (const format of ['markdown', 'paged'] as const) {
    const chunks = await chunkText(text, { format, maxTokens: 120, overlapTokens: 0 });
    expect(chunks.at(-1)!.tableHeader).toBe(`| ${expected} |`);
  }
});

test.each([
  ['a quote', '> ', '> ', '\n'],
  ['a list', '1. ', '   ', '\n'],
  ['a text with CRLF', '', '', '\r\n'],
  ['a text with CR', '', '', '\r'],
])('the header of a table in %s is joined with names and not with data', async (_name, opening, indent, newline) => {
  const headerWith = async (second: string) => {
    const rows = ['| City | Rain | |', '| - | - | - |', second, ...Array(60).fill('| Lima | 1 | 2 |')];
    const text = opening + rows.join(newline + indent);
    return (await chunkText(text, { format: 'markdown', maxTokens: 120, overlapTokens: 0 })).at(-1)!.tableHeader;
  };
  expect(await headerWith('| City | Q1 | Q2 |')).toBe('| City | Rain Q1 | Rain Q2 |');
  expect(await headerWith('| Oslo | wet | dry |')).toBe(`${opening}| City | Rain | |`);
});

test('a long table on a page is cut between its rows, and each piece knows the header', async () => {
  const rows = Array.from({ length: 60 }, (_, at) => `| Item ${at}. Sold out. | ${at}.50 |`);
  const text = `Cover.\f# Prices\n\n| Name | Price |\n| --- | --- |\n${rows.join('\n')}\n\n${'After the table. '.repeat(30)}\f| A |\n| - |\n| b |`;
  const chunks = await chunkText(text, { format: 'paged', maxTokens: 80, overlapTokens: 0 });
  const middle = chunks.filter((chunk) => chunk.text.startsWith('| Item'));
  expect(middle.length).toBeGreaterThan(5);
  for (const chunk of middle)
    expect(chunk).toMatchObject({ page: 2, headings: ['Prices'], tableHeader: '| Name | Price |' });
  expect(chunks.flatMap((chunk) => chunk.text.split('\n')).filter((line) => line.includes('Item'))).toEqual(rows);
  expect(chunks.slice(-2)).toMatchObject([
    { page: 2, tableHeader: null },
    { page: 3, tableHeader: null },
  ]);
});

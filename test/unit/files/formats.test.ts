import { deflateSync } from 'node:zlib';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { loadFile } from '../../../src/files/index.js';
import { chunkText } from '../../../src/index.js';
import { docx, drawnPdf, paragraph, pdf, wordTable } from '../../support/documents.js';
import { failure } from '../../support/failure.js';
import { countTokens } from '../../support/openai.js';

const load = (name: string, content: string | Uint8Array, options = {}) =>
  loadFile({ name, bytes: Buffer.from(content) }, { id: 'f', onProblem: () => {}, ...options });
const one = async (name: string, content: string | Uint8Array) => (await load(name, content))[0];

describe('Markdown', () => {
  test.each([
    ['YAML', '---\ntitle: "Refunds: how"\ntags: [a, b]\nyear: 2026\n---\n\nBody.'],
    ['TOML', '+++\ntitle = "Refunds: how"\ntags = ["a", "b"]\nyear = 2026\n+++\nBody.'],
  ])('%s front matter becomes title and metadata', async (_kind, text) => {
    expect(await one('a.md', text)).toEqual({
      id: 'f',
      title: 'Refunds: how',
      text: 'Body.',
      format: 'markdown',
      metadata: { tags: ['a', 'b'], year: 2026 },
    });
  });

  test('rules around prose are no front matter, and broken front matter is named', async () => {
    expect((await one('a.md', '---\nJust words.\n---\nMore.')).text).toContain('Just words.');
    await failure(load('a.md', '---\nok: 1\ntitle: a: b\n---\n'), 'FILE_UNREADABLE', /"a.md".*YAML, at line 3/);
  });

  test('MDX loses its imports, but not those in a fence', async () => {
    const fence = '```js\n\nimport b from "b";\n```';
    expect(
      await one('a.mdx', `import A from './a';\nexport const x = {\n  y: 1 };\n\n# Title\n\n${fence}`),
    ).toMatchObject({ title: 'Title', text: `# Title\n\n${fence}` });
  });

  test('fences, tables and list items stay whole when they fit, and a # in a fence is no heading', async () => {
    const fence = '```sh\n# a comment\n\nnpm install some-package --save\n\nnpm test -- --watch --verbose\n```';
    const table = '| plan | price |\n|---|---|\n| free | 0 |\n| team | 20 |\n| large | 90 |';
    const item = '- An item. It has several sentences.\n\n  It also has a second paragraph, which belongs to it.';
    const prose = 'Some words stand here. '.repeat(12);
    const maxTokens = Math.max(countTokens(fence), countTokens(table));
    const chunks = await chunkText(['# Real', prose, fence, prose, table, prose, item, item, item].join('\n\n'), {
      maxTokens,
      overlapTokens: 10,
    });
    const holding = (block: string) => chunks.filter((chunk) => chunk.text.includes(block)).length;
    expect([holding(fence), holding('```'), holding(table), holding('|'), holding(item)]).toEqual([1, 1, 1, 1, 3]);
    expect(new Set(chunks.flatMap((chunk) => chunk.headings))).toEqual(new Set(['Real']));
  });
});

describe('HTML', () => {
  test("a call-out's title is no heading, and a term stays with its definition", async () => {
    const html = '<div class="note"><h3>Note</h3><p>Careful.</div><dl><dt>fsync</dt><dd><p>Syncs.<p>Always.</dd></dl>';
    expect((await one('a.html', html)).text).toBe('Note\n\nCareful.\n\nfsync\nSyncs.\n\nAlways.');
  });

  test('tags that are never closed lose no text', async () => {
    expect((await one('a.html', `${'<div><font>'.repeat(5000)}deep`)).text).toBe('deep');
  });
});

describe('PDF', () => {
  test('larger type is a heading, which carries on over the page', async () => {
    const [{ text, format }] = await load(
      'a.pdf',
      await pdf([
        ['Refunds:', '', 'They take five days.'],
        ['# not a heading', 'And cards are quicker.'],
      ]),
    );
    expect(await chunkText(text, { format })).toMatchObject([
      { page: 1, headings: ['Refunds:'] },
      { page: 2, headings: ['Refunds:'] },
    ]);
  });

  test.each([
    ['numbered questions', (page: number) => `Question ${page + 1}: ${['who', 'what', 'when', 'why'][page]}?`],
    ['invoice numbers', (page: number) => `Invoice ${1040 + page}`],
  ])('%s at the top of each page are no running header', async (_name, top) => {
    const pages = [0, 1, 2, 3].map((page) => [top(page), '', '', `Body ${'abcd'[page]}`, 'More.']);
    const { text } = await one('a.pdf', await pdf(pages));
    expect(text.split('\f').map((page) => page.split('\n')[0])).toEqual(pages.map(([first]) => first));
  });

  test("a raised number, turned text and a form's values are read", async () => {
    const bytes = await drawnPdf((page) => {
      const at = (text: string, x: number, y: number, size = 12) =>
        page.fontSize(size).text(text, x, y, { lineBreak: false });
      at('Up to 10', 72, 100);
      at('6', 72 + page.widthOfString('Up to 10'), 98, 8);
      at('Applicant', 72, 130);
      page.initForm().formText('name', 200, 128, 100, 14, { value: 'Jane' });
      page.formText('pin', 400, 128, 100, 14, { value: 'secret', password: true });
      page.rotate(-90, { origin: [300, 400] });
      at('North', 300, 400);
      at('Oslo', 400, 400);
    });
    expect((await one('a.pdf', bytes)).text.split(/\n+/)).toEqual([
      'Up to 10^6',
      'Applicant',
      'name: Jane',
      'North Oslo',
    ]);
  });

  test('text that needs character maps is not left out in silence', async () => {
    const bytes = await drawnPdf((page) => {
      const CIDSystemInfo = { Registry: Object('Adobe'), Ordering: Object('Japan1'), Supplement: 2 };
      const FontDescriptor = { Type: 'FontDescriptor', FontName: 'HeiseiMin-W3', Flags: 6 };
      const DescendantFonts = [
        { Type: 'Font', Subtype: 'CIDFontType0', BaseFont: 'HeiseiMin-W3', CIDSystemInfo, FontDescriptor },
      ];
      page.page.fonts.J = {
        Type: 'Font',
        Subtype: 'Type0',
        BaseFont: 'HeiseiMin-W3',
        Encoding: 'UniJIS-UCS2-H',
        DescendantFonts,
      };
      page.addContent('BT /J 12 Tf 72 100 Td <67714EAC> Tj ET');
    });
    await failure(load('a.pdf', bytes), 'FILE_UNREADABLE', /npm install pdfjs-dist/);
  });

  test('a scan, an encrypted file and a broken one are each reported as that', async () => {
    await failure(load('a.pdf', await pdf([[]])), 'FILE_UNREADABLE', /scan.*OCR/);
    await failure(load('a.pdf', await pdf([['x']], { userPassword: 'secret' })), 'FILE_UNREADABLE', /encrypted/);
    await failure(load('a.pdf', 'plain text'), 'FILE_UNREADABLE', /not a valid PDF/);
    const problems = [];
    await load('a.pdf', await pdf([['x'], []]), { onProblem: (problem) => problems.push(problem) });
    expect(problems).toMatchObject([{ kind: 'notice', message: expect.stringMatching(/scans: 2/) }]);
  });

  test('a small file that unpacks past the limit is refused', async () => {
    const stream = deflateSync(Buffer.alloc(300 * 2 ** 20), { level: 1 });
    await failure(
      load('a.pdf', Buffer.concat([Buffer.from('%PDF-1.4\n1 0 obj << /Filter /FlateDecode >>\nstream\n'), stream])),
      'LIMIT_EXCEEDED',
      /unpacked/,
    );
  });
});

describe('DOCX', () => {
  test('keeps headings and tables', async () => {
    const body =
      paragraph('Guide', 'H1') +
      paragraph('Prices', 'H2') +
      paragraph('As follows.') +
      wordTable([
        ['Plan', 'Price'],
        ['Team', '20'],
      ]);
    expect(await one('a.docx', docx(body))).toMatchObject({
      title: 'Guide',
      text: '# Guide\n\n## Prices\n\nAs follows.\n\n| Plan | Price |\n| --- | --- |\n| Team | 20 |',
    });
  });

  const run = (text: string, properties = '') => `<w:r><w:rPr>${properties}</w:rPr><w:t>${text}</w:t></w:r>`;
  const math = (tag: string, text: string) => `<m:${tag}><m:r><m:t>${text}</m:t></m:r></m:${tag}>`;
  test.each([
    [`<w:fldSimple w:instr="MERGEFIELD Name">${run('Acme')}</w:fldSimple>`, 'Acme'],
    [
      `<w:r><w:ruby><w:rubyPr/><w:rt>${run('とうきょう')}</w:rt><w:rubyBase>${run('東京')}</w:rubyBase></w:ruby></w:r>`,
      '東京',
    ],
    [`<m:oMath><m:f><m:fPr/>${math('num', '1')}${math('den', '2')}</m:f></m:oMath>`, '(1)/(2)'],
    [`<m:oMath><m:rad>${math('deg', '3')}${math('e', '27')}</m:rad></m:oMath>`, '√(degree 3 of 27 )'],
    [run('10') + run('6', '<w:vertAlign w:val="superscript"/>'), '10^6'],
    [run('30', '<w:strike/>') + run('60 days'), '~~30~~ 60 days'],
    ['<w:r><w:t>one</w:t><w:br w:type="page"/><w:t>two</w:t></w:r>', 'one\ntwo'],
  ])('%s is read', async (runs, text) => {
    expect((await one('a.docx', docx(`<w:p>${runs}</w:p>`))).text).toBe(text);
  });

  test('one that is encrypted, broken, too large unpacked or false about its size is refused', async () => {
    await failure(load('a.docx', Buffer.from('d0cf11e0a1b11ae1', 'hex')), 'FILE_UNREADABLE', /encrypted/);
    await failure(load('a.docx', 'text'), 'FILE_UNREADABLE', /not a valid/);
    const large = docx(' '.repeat(33 * 2 ** 20));
    await failure(load('a.docx', large), 'LIMIT_EXCEEDED', /unpacked/);
    large.writeUInt32LE(100, large.indexOf('PK\x01\x02') + 24);
    await failure(load('a.docx', large), 'FILE_UNREADABLE', /not a valid/);
  });
});

describe('source code', () => {
  const body = (indent: string, end = '') =>
    Array.from({ length: 3 }, (_, at) => `${indent}total += compute(${at})${end}\n`).join('\n');
  test.each([
    [
      'a.ts',
      (name) => `/** About ${name}. */\nexport function ${name}() {\n${body('  ', ';')}}\n`,
      '',
      /^\/\*\* About[\s\S]*\n}$/,
    ],
    [
      'a.py',
      (name) => `@cached\ndef ${name}():\n${body('    ')}    return total\n`,
      '',
      /^@cached[\s\S]*return total$/,
    ],
    [
      'A.java',
      (name) => `  // About ${name}.\n  void ${name}()\n  {\n${body('    ', ';')}  }\n`,
      'class A {\n',
      /^(class A {|(class A {\n {2})?\/\/ About[\s\S]*\n {2}})$/,
    ],
  ])('%s is split between definitions, each with its comment', async (name, define, opening, shape) => {
    const { text, format } = await one(name, opening + [...'abcdefgh'].map(define).join('\n'));
    const chunks = await chunkText(text, { format, maxTokens: 90 });
    expect(chunks.length).toBeGreaterThan(3);
    for (const chunk of chunks) expect(chunk.text).toMatch(shape);
  });
});

describe('records', () => {
  const clean = 'id,title,text,city\n007,Café,"Größe, ""XL""\nzweite Zeile",Zürich\n8,Tee,Grün,Köln\n';
  const expected = [
    { id: 'f#007', title: 'Café', text: 'Größe, "XL"\nzweite Zeile', format: 'text', metadata: { city: 'Zürich' } },
    { id: 'f#8', title: 'Tee', text: 'Grün', format: 'text', metadata: { city: 'Köln' } },
  ];
  const delimitedBy = (mark: string) => clean.replace(/,(?! )/g, mark);
  const objects = expected.map(({ id, title, text, metadata }) => ({ id: id.slice(2), title, text, ...metadata }));

  test.each([
    ['a.csv', 'clean', clean],
    ['a.CSV', 'a byte-order mark and CRLF', `\ufeff${clean.replaceAll('\n', '\r\n')}`],
    ['a.csv', 'UTF-16', iconv.encode(clean, 'utf-16le', { addBOM: true })],
    ['a.csv', 'UTF-16 with no mark', iconv.encode(clean, 'utf-16be')],
    ['a.csv', 'windows-1252', iconv.encode(clean, 'windows-1252')],
    ['a.csv', 'decomposed accents', clean.normalize('NFD')],
    ['a.csv', 'semicolons', delimitedBy(';')],
    ['a.csv', 'a sep line', `sep=;\n${delimitedBy(';')}`],
    ['a.csv', 'a title and empty rows', `Our menu, 2026\n,,,\n\n${clean},,,\n\n`],
    ['a.csv', 'a code fence and colour codes', `\`\`\`csv\n${clean.replace('Grün', '\x1b[32mGrün\x1b[0m')}\`\`\`\n`],
    ['a.jsonl', 'an array', JSON.stringify(objects, null, 2)],
    ['a.tsv', 'tabs', delimitedBy('\t')],
    ['a.json', 'an array', JSON.stringify(objects)],
    ['a.json', 'a wrapped array', JSON.stringify({ count: 2, data: objects })],
    ['a.jsonl', 'blank lines', objects.map((object) => `${JSON.stringify(object)}\r\n\r\n`).join('')],
  ])('%s with %s', async (name, _how, content) => expect(await load(name, content)).toEqual(expected));

  test('without a text field, every field is text; fields can be chosen', async () => {
    const csv = 'SKU,Name,Price\nA1,Lamp,12.5\n';
    expect(await load('a.csv', csv)).toMatchObject([
      { id: 'f#1', text: 'SKU: A1\nName: Lamp\nPrice: 12.5', metadata: { Price: '12.5' } },
    ]);
    const fields = { id: 'sku', text: ['name'], metadata: ['price'], numbers: ['price'] };
    expect(await load('a.csv', csv, { fields })).toEqual([
      { id: 'f#A1', text: 'Lamp', format: 'text', metadata: { Price: 12.5 } },
    ]);
  });

  test.each([
    ['a.csv', 'a,b\n1,2\n3,4,5\n6,7\n', {}, /Line 3 has more fields/],
    ['a.csv', 'a,b\n1,"2\n', {}, /quote is never closed/],
    ['a.csv', 'k,b\n1,2\n1,3\n', { id: 'k' }, /Line 3 repeats/],
    ['a.csv', 'a;b\n1;2,5\n', { numbers: ['b'] }, /Line 2 has "2,5"/],
    ['a.csv', 'a,b\n1,2\n', { text: ['c'] }, /No record has the field "c"/],
    ['a.csv', '\n', {}, /empty/],
    ['a.jsonl', '{}\n{oops\n', {}, /Line 2 is not valid JSON/],
  ])('%s %j is refused by line', async (name, content, fields, message) => {
    await failure(load(name, content, { fields }), 'FILE_UNREADABLE', message);
  });
});

describe('code pages', () => {
  const samples = {
    'windows-1251':
      'Возврат средств занимает пять рабочих дней. Если деньги не пришли, пожалуйста, напишите в службу поддержки и укажите номер заказа.',
    shift_jis: '返金には五営業日かかります。入金が確認できない場合は、注文番号を添えてサポートまでご連絡ください。',
    'windows-1250':
      'Vrácení peněz trvá pět pracovních dnů. Pokud částka nepřišla, napište nám prosím číslo objednávky.',
    macintosh: 'Die Rückerstattung dauert fünf Tage, für größere Beträge etwas länger.',
    'windows-1252': 'Le remboursement – déjà prévu – coûte 5 €. “Voilà”, c’est ça.',
  };

  test.each(Object.entries(samples))('%s is read rightly or refused, and always when named', async (encoding, text) => {
    const bytes = iconv.encode(text, encoding);
    const guessed = await load('a.txt', bytes).then(
      ([document]) => document.text,
      (error) => error.message,
    );
    expect(guessed).toSatisfy(
      (result) => result === text || (encoding !== 'windows-1252' && /code page is unclear/.test(result)),
    );
    expect((await load('a.txt', bytes, { encoding }))[0].text).toBe(text);
  });

  test('HTML may declare its own; binary data and damaged UTF-8 are refused', async () => {
    expect((await one('a.html', iconv.encode('<meta charset="windows-1250"><p>Příliš', 'windows-1250'))).text).toBe(
      'Příliš',
    );
    await failure(
      load('a.txt', Buffer.from(Array.from({ length: 999 }, (_, at) => at % 256))),
      'FILE_UNREADABLE',
      /binary/,
    );
    await failure(
      load('a.txt', Buffer.concat([Buffer.from('größe\n'), Buffer.of(0xe9)])),
      'FILE_UNREADABLE',
      /mostly UTF-8, but line 2/,
    );
  });
});

test.each([
  [
    'a.html',
    '<h2><button>How long?</button></h2><div hidden="until-found">Five days.</div><button>Share</button>',
    ['## How long?\n\nFive days.'],
  ],
  [
    'a.html',
    '<div class="content toc"><p>This paragraph is long enough to be prose.</div>',
    ['This paragraph is long enough to be prose.'],
  ],
  ['a.html', '<pre><div>one</div><div>two</div></pre>', ['```\none\ntwo\n```']],
  [
    'a.html',
    '<li><input type=checkbox checked>1<sup>st</sup> <del>$30</del>$20 m<sup>2</sup>',
    ['[x] 1st ~~$30~~ $20 m^2'],
  ],
  ['a.csv', 'size,text\n5" nail,"two\nlines"', ['two\nlines']],
  ['a.csv', 'size,text\n"The "Best" pipe","a ""b""\nc"', ['a "b"\nc']],
  ['a.tsv', 'size\ttext\n"Best" pipe\t"two\nlines"\nb\tc', ['two\nlines', 'c']],
  ['a.jsonl', '{"text":"one"}\n{"content":"two"}\n{"question":"three"}', ['one', 'two', 'question: three']],
  ['a.json', '{"title":"退款","text":"退款需要五天。","comments":[{"by":"a"}]}', ['退款需要五天。']],
  ['a.tsv', 'id\ttext\n1\t"Open\n2\tsecond\n3\t6 ft 2"\n4\tlast', ['"Open', 'second', '6 ft 2"', 'last']],
  ['a.csv', ',text\n0,one\n1,two\n2,three', ['one', 'two', 'three']],
  ['a.csv', 'text\none; really\ntwo; too\nthree; also', ['one; really', 'two; too', 'three; also']],
])('%s loses no content: %j', async (name, content, texts) => {
  expect((await load(name, content)).map(({ text }) => text)).toEqual(texts);
});

test('an empty column can be named, and neither many blocks nor a giant table header do harm', async () => {
  expect(await load('a.csv', 'id,text,price\n1,a,\n', { fields: { numbers: ['price'] } })).toMatchObject([
    { text: 'a' },
  ]);
  expect((await one('a.html', `<aside>${'<p>a'.repeat(140_000)}`)).text).toHaveLength(3 * 140_000 - 2);
  const chunks = await chunkText(`| ${'word '.repeat(5000)} |\n|---|\n${'| row |\n'.repeat(1000)}`);
  expect(chunks.at(-1)!.tableHeader).toHaveLength(1000);
});

test('a web File is read, and one that is too large is refused unread', async () => {
  expect(await loadFile(new File(['# Hello'], 'a.md'))).toMatchObject([{ id: 'a.md', text: '# Hello' }]);
  const huge = { name: 'a.txt', size: 2 ** 30, arrayBuffer: () => expect.fail('it was read') };
  await failure(loadFile(huge), 'LIMIT_EXCEEDED');
  await failure(loadFile({ name: 'a.txt', bytes: new ArrayBuffer(1) as never }), 'INVALID_ARGUMENT', /Uint8Array/);
});

test('rows that an open quote would swallow, and a number that would be rounded, are reported', async () => {
  await failure(load('a.csv', 'id,text\n1,"Open\n2,"Second"\n3,Third'), 'FILE_UNREADABLE', /never closed.*line 3/);
  await failure(load('a.csv', 'a,b,c\n1,12" pipe,"open\n2,b,c\n3,d,"e" f'), 'FILE_UNREADABLE', /never closed/);
  const problems = [];
  await load('a.json', '[{"text":"a","post":1234567890123456789}]', { onProblem: (problem) => problems.push(problem) });
  expect(problems).toMatchObject([{ kind: 'notice', message: expect.stringContaining('"post"') }]);
});

import { strToU8, zipSync } from 'fflate';
import { describe, expect, test } from 'vitest';
import { chunkText } from '../../../src/chunk/chunk.js';
import { loadFile } from '../../../src/files/index.js';

const zip = (parts: Record<string, string | Uint8Array>) =>
  zipSync(
    Object.fromEntries(
      Object.entries(parts).map(([name, xml]) => [name, typeof xml === 'string' ? strToU8(xml) : xml]),
    ),
  );

const links = (...targets: string[][]) =>
  `<Relationships>${targets.map(([type, target], at) => `<Relationship Id="r${at}" Type="http://example.com/${type}" Target="${target}"/>`).join('')}</Relationships>`;

function xlsx(
  sheets: Record<string, string>,
  { strings = '', patterns = [] as (string | number)[], is1904 = false, parts = {} } = {},
) {
  const names = Object.keys(sheets);
  const custom = patterns.map((pattern, at) => `<numFmt numFmtId="${164 + at}" formatCode='${pattern}'/>`);
  const styles = patterns.map((pattern, at) => `<xf numFmtId="${typeof pattern === 'number' ? pattern : 164 + at}"/>`);
  const list = names.map(
    (name, at) => `<sheet name="${name}" r:id="r${at}"${name === 'Secret' ? ' state="hidden"' : ''}/>`,
  );
  return zip({
    '_rels/.rels': links(['officeDocument', 'xl/workbook.xml']),
    'xl/workbook.xml': `<x:workbook><x:workbookPr date1904="${is1904}"/><x:sheets>${list.join('')}</x:sheets></x:workbook>`,
    'xl/_rels/workbook.xml.rels': links(
      ...names.map((name) => ['worksheet', `${name}.xml`]),
      ['styles', '/xl/styles.xml'],
      ['sharedStrings', 'strings.xml'],
    ),
    'xl/strings.xml': `<sst>${strings}</sst>`,
    'xl/styles.xml': `<styleSheet><numFmts>${custom.join('')}</numFmts><cellXfs><xf/>${styles.join('')}</cellXfs></styleSheet>`,
    ...Object.fromEntries(names.map((name) => [`xl/${name}.xml`, `<worksheet>${sheets[name]}</worksheet>`])),
    ...parts,
  });
}

type Rows = (string | number)[][];
const data = (...rows: string[]) => `<sheetData>${rows.map((row) => `<row>${row}</row>`).join('')}</sheetData>`;
const cell = (value: string | number) =>
  typeof value === 'number' ? `<c><v>${value}</v></c>` : `<c t="inlineStr"><is><t>${value}</t></is></c>`;
const grid = (rows: Rows, ...merges: string[]) =>
  `${data(...rows.map((row) => row.map(cell).join('')))}<mergeCells>${merges.map((ref) => `<mergeCell ref="${ref}"/>`).join('')}</mergeCells>`;

const ods = (tables: string, parts = {}) =>
  zip({
    'content.xml': `<office:document-content><office:automatic-styles><number:date-style><number:text>/</number:text></number:date-style><style:style style:name="off"><style:table-properties table:display="false"/></style:style></office:automatic-styles><office:body><office:spreadsheet>${tables}</office:spreadsheet></office:body></office:document-content>`,
    ...parts,
  });
const odsSheet = (rows: string, attributes = 'table:name="S"') => `<table:table ${attributes}>${rows}</table:table>`;
const odsRow = (cells: string, repeats = 1) =>
  `<table:table-row table:number-rows-repeated="${repeats}">${cells}</table:table-row>`;
const odsCell = (text: string | number, attributes = '') =>
  `<table:table-cell ${typeof text === 'number' ? 'office:value-type="float"' : ''} ${attributes}><text:p>${text}</text:p></table:table-cell>`;

async function read(name: string, bytes: Uint8Array) {
  const notices: string[] = [];
  const [document] = await loadFile({ name, bytes }, { onProblem: ({ message }) => notices.push(message) });
  return { text: document!.text, notices };
}

describe.each([
  ['a.xlsx', (rows: Rows) => xlsx({ S: grid(rows) })],
  [
    'a.ods',
    (rows: Rows) => ods(odsSheet(rows.map((row) => odsRow(row.map((value) => odsCell(value)).join(''))).join(''))),
  ],
])('the layout of %s', (name, make) => {
  test.each<[string, Rows, string]>([
    [
      'a title above the header',
      [['Stock'], ['Item', 'Count'], ['Nut', 4]],
      'Stock\n\n| Item | Count |\n| --- | --- |\n| Nut | 4 |',
    ],
    [
      'a title and a date above the header',
      [
        ['Stock', 'May'],
        ['A', 'B', 'C', 'D', 'E'],
        [1, 2, 3, 4, 5],
      ],
      'Stock May\n\n| A | B | C | D | E |\n| --- | --- | --- | --- | --- |\n| 1 | 2 | 3 | 4 | 5 |',
    ],
    [
      'one table under another',
      [['Item', 'Count'], ['Nut', 4], [], ['Town', 2024], ['Oslo', 7]],
      '| Item | Count |\n| --- | --- |\n| Nut | 4 |\n\n| Town | 2024 |\n| --- | --- |\n| Oslo | 7 |',
    ],
    [
      'tables side by side',
      [
        ['Item', 'Count', '', 'Town', 'Shops'],
        ['Nut', 4, '', 'Oslo', 7],
      ],
      '| Item | Count |\n| --- | --- |\n| Nut | 4 |\n\n| Town | Shops |\n| --- | --- |\n| Oslo | 7 |',
    ],
    [
      'spacers within one table',
      [['Item', 'Unit', '', 'In', 'Out'], ['Nut', 'kg', '', 4, 5], [], ['Bolt', 'kg', '', 6, 7]],
      '| Item | Unit | In | Out |\n| --- | --- | --- | --- |\n| Nut | kg | 4 | 5 |\n| Bolt | kg | 6 | 7 |',
    ],
    [
      'labels and values with no header',
      [
        ['Rent', 900],
        ['Food', 300],
      ],
      '|  |  |\n| --- | --- |\n| Rent | 900 |\n| Food | 300 |',
    ],
    [
      'text that looks like Markdown',
      [['# one'], ['```'], ['a|b', 'c\nd'], ['e', 'f']],
      '\\# one\n\\```\n\n| a\\|b | c d |\n| --- | --- |\n| e | f |',
    ],
  ])('%s', async (_, rows, expected) => {
    expect(await read(name, make(rows))).toEqual({ text: `# S\n\n${expected}`, notices: [] });
  });

  test('every chunk of a long table has its column names', async () => {
    const { text } = await read(
      name,
      make([['Item', 'Count'], ...Array.from({ length: 2000 }, (_, at) => [`Größe ${at}`, at])]),
    );
    expect(text.match(/^\| Größe (\d+) \| \1 \|$/gm)).toHaveLength(2000);
    const [, ...rest] = await chunkText(text);
    expect(new Set(rest.map(({ headings, tableHeader }) => `${headings} ${tableHeader}`))).toEqual(
      new Set(['S | Item | Count |']),
    );
  });

  test('a file that is cut short is refused', async () => {
    await expect(read(name, make([['a']]).subarray(0, 200))).rejects.toThrow('cut short');
  });
});

describe('XLSX', () => {
  test.each<[string | number, number, string, boolean?]>([
    [0, 0.1 + 0.2, '0.3'],
    [0, 4006381333931, '4006381333931'],
    [10, 0.256, '25.60%'],
    ['00000', 501, '00501'],
    ['#,##0.00 [$€-407]', 1234.5, '1,234.50 €'],
    ['#,##0;(#,##0)', -1200, '(1,200)'],
    [14, 45366, '2024-03-15'],
    [14, 43904, '2024-03-15', true],
    ['d mmm yyyy h:mm', 45366.75, '15 Mar 2024 18:00'],
    ['[h]:mm', 1.5, '36:00', true],
  ])('the format %s shows %d as %s', async (pattern, value, shown, is1904 = false) => {
    const bytes = xlsx({ S: data(`<c s="1"><v>${value}</v></c>`) }, { patterns: [pattern], is1904 });
    expect(await read('a.xlsm', bytes)).toEqual({ text: `# S\n\n${shown}`, notices: [] });
  });

  test.each([
    ['<c t="s"><v>0</v></c>', 'Area 10^6'],
    ['<c t="str"><f>A2</f><v>one_x000D_two</v></c>', 'one\ntwo'],
    ['<c><f>1+2</f><v>3</v></c>', '3'],
    ['<c t="b"><v>0</v></c>', 'FALSE'],
    ['<c t="e"><v>#N/A</v></c>', '#N/A'],
    ['<c t="d" s="1"><v>2024-03-15T00:00:00</v></c>', '15-Mar-24'],
  ])('%s is read', async (xml, shown) => {
    const strings =
      '<si><r><t>Ar</t></r><r><t>ea 10</t></r><r><rPr><vertAlign val="superscript"/></rPr><t>6</t></r><rPh><t>guide</t></rPh></si>';
    expect((await read('a.xlsx', xlsx({ S: data(xml) }, { strings, patterns: [15] }))).text).toBe(`# S\n\n${shown}`);
  });

  test('merged cells name each of their columns and rows', async () => {
    const sheet = grid(
      [
        ['Region', 2024, ''],
        ['', 'Q1', 'Q2'],
        ['North', 1, 2],
        ['', 3, 4],
      ],
      'A1:A2',
      'B1:C1',
      'A3:A1048576',
    );
    expect((await read('a.xlsx', xlsx({ S: sheet }))).text).toBe(
      '# S\n\n| Region | 2024 Q1 | 2024 Q2 |\n| --- | --- | --- |\n| North | 1 | 2 |\n| North | 3 | 4 |',
    );
  });

  test('hidden sheets, formulas with no result and unknown formats get a notice', async () => {
    const S = data('<c s="1"><v>5</v></c><c><f>1+2</f><v/></c><c t="str"><f>""</f><v></v></c>');
    expect(
      await read('a.xlsx', xlsx({ S, Secret: grid([['pay']]), T: grid([['last']]) }, { patterns: ['0;0;0;0;0'] })),
    ).toEqual({
      text: '# S\n\n5\n\n# T\n\nlast',
      notices: [
        expect.stringContaining('left out: "Secret"'),
        expect.stringContaining('for 1 of its formulas'),
        expect.stringContaining('0;0;0;0;0'),
      ],
    });
  });

  test('text boxes and comments follow the cells, also from a part in UTF-16', async () => {
    const parts = {
      'xl/_rels/S.xml.rels': links(['drawing', 'drawing.xml'], ['comments', 'comments.xml']),
      'xl/drawing.xml': '<wsDr><sp><txBody><a:p><a:r><a:t>Draft</a:t></a:r></a:p></txBody></sp></wsDr>',
      'xl/comments.xml': Buffer.from(
        '\ufeff<comments><comment ref="A1"><text><t>Prüfen</t></text></comment></comments>',
        'utf16le',
      ),
    };
    expect((await read('a.xlsx', xlsx({ S: grid([['Total']]) }, { parts }))).text).toBe(
      '# S\n\nTotal\n\nDraft\n\nComment on A1: Prüfen',
    );
  });

  test.each([
    ['an encrypted file', Buffer.from('d0cf11e0a1b11ae1', 'hex'), 'encrypted'],
    ['a sheet that ends early', xlsx({ S: '' }, { parts: { 'xl/S.xml': '<worksheet><sheetData><row>' } }), 'cut short'],
    ['a missing string', xlsx({ S: data('<c t="s"><v>3</v></c>') }), 'not a valid'],
    ['deep nesting', xlsx({ S: '<a>'.repeat(1000) }), 'nested'],
    [
      'a long string in many cells',
      xlsx({ S: data('<c t="s"><v>0</v></c>'.repeat(4000)) }, { strings: `<si><t>${'a'.repeat(30_000)}</t></si>` }),
      'over the limit',
    ],
  ])('%s is refused', async (_, bytes, message) => {
    await expect(read('a.xlsx', bytes)).rejects.toThrow(message);
  });
});

describe('ODS', () => {
  const blank = (columns: number) => `<table:table-cell table:number-columns-repeated="${columns}"/>`;

  test('cells are read as shown, with repeats and merges', async () => {
    const rows = [
      odsRow(odsCell('Town') + odsCell('Price', 'table:number-columns-repeated="2"') + blank(16_000)),
      odsRow(odsCell('New<text:s/>York', 'table:number-rows-spanned="3"') + odsCell('1,50 €', 'office:value="1.5"')),
      odsRow('<table:covered-table-cell/><table:table-cell office:value-type="float" office:value="2"/>', 2),
      odsRow(blank(2e9), 2e9),
      odsRow(odsCell('End')),
    ];
    expect((await read('a.ods', ods(odsSheet(rows.join(''))))).text).toBe(
      '# S\n\n| Town | Price | Price |\n| --- | --- | --- |\n| New York | 1,50 € |  |\n| New York | 2 |  |\n| New York | 2 |  |\n\nEnd',
    );
  });

  test('hidden sheets and formulas with no result get a notice', async () => {
    const shown = odsSheet(odsRow(`${odsCell('Sum')}<table:table-cell table:formula="of:=1+2"/>`));
    expect(
      await read('a.ods', ods(shown + odsSheet(odsRow(odsCell('pay')), 'table:name="Secret" table:style-name="off"'))),
    ).toEqual({
      text: '# S\n\nSum',
      notices: [expect.stringContaining('"Secret"'), expect.stringContaining('for 1 of its formulas')],
    });
  });

  test('a filled cell that repeats past the limit is refused', async () => {
    const bytes = ods(odsSheet(odsRow(odsCell('a', 'table:number-columns-repeated="16000"'), 1e6)));
    await expect(read('a.ods', bytes)).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  });

  test('an encrypted file is refused', async () => {
    const manifest =
      '<manifest:manifest><manifest:file-entry><manifest:encryption-data/></manifest:file-entry></manifest:manifest>';
    await expect(read('a.ods', ods('', { 'META-INF/manifest.xml': manifest }))).rejects.toThrow('encrypted');
  });
});

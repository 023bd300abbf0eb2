import { strToU8, zipSync } from 'fflate';
import { expect, test } from 'vitest';
import { loadFile } from '../../../src/files/index.js';

async function read(name: string, content: string | Uint8Array) {
  const notices: string[] = [];
  const onProblem = ({ message }) => notices.push(message);
  const [{ text }] = await loadFile({ name, bytes: Buffer.from(content) }, { onProblem });
  return { text, notices };
}
const zip = (parts: Record<string, string>) =>
  zipSync(Object.fromEntries(Object.entries(parts).map(([name, xml]) => [name, strToU8(xml)])));
const links = (...targets: string[][]) =>
  `<Relationships>${targets.map(([type, target], at) => `<Relationship Id="r${at}" Type="http://example.com/${type}" Target="${target}"/>`).join('')}</Relationships>`;
const docx = (paragraph: string, parts = {}) =>
  zip({ 'word/document.xml': `<w:document><w:body><w:p>${paragraph}</w:p></w:body></w:document>`, ...parts });
const run = (text: string, look = '') => `<w:r><w:rPr>${look}</w:rPr><w:t>${text}</w:t></w:r>`;
const xlsx = (cell: string, parts = {}) =>
  zip({
    '_rels/.rels': links(['officeDocument', 'b.xml']),
    'b.xml': '<workbook><workbookPr date1904="1"/><sheets><sheet name="S" r:id="r0"/></sheets></workbook>',
    '_rels/b.xml.rels': links(['worksheet', 's.xml'], ['styles', 'y.xml']),
    'y.xml': '<styleSheet><cellXfs><xf/><xf numFmtId="20"/><xf numFmtId="46"/></cellXfs></styleSheet>',
    's.xml': `<worksheet><sheetData><row>${cell}</row></sheetData></worksheet>`,
    ...parts,
  });
const objects = [expect.stringMatching(/embeds objects/)];

test.each(['\n', '\0'.repeat(70_000), '<html>Done</html>'])('bytes after a container are ignored: %#', async (end) => {
  const bytes = Buffer.concat([docx(run('Fee')), Buffer.from(end)]);
  expect(await read('a.docx', bytes)).toEqual({ text: 'Fee', notices: [] });
});

test('a file that is cut after an embedded one is not read as that one', async () => {
  const outer = zipSync({ 'inner.docx': docx(run('Inner')) }, { level: 0 });
  await expect(read('a.docx', outer.subarray(0, -30))).rejects.toThrow(/cut short/);
});

test('SmartArt is a nested list in a workbook and in a document', async () => {
  const point = (id: string) => `<pt modelId="${id}"><t><p><r><t>${id}</t></r></p></t></pt>`;
  const diagram = `<dataModel><ptLst>${point('Chief')}${point('Clerk')}</ptLst><cxnLst><cxn srcId="Chief" destId="Clerk"/></cxnLst></dataModel>`;
  const book = xlsx('', {
    '_rels/s.xml.rels': links(['drawing', 'd.xml']),
    'd.xml': '<wsDr/>',
    '_rels/d.xml.rels': links(['diagramData', 'g.xml']),
    'g.xml': diagram,
  });
  const report = docx('<dgm:relIds r:dm="r0"/>', {
    'word/_rels/document.xml.rels': links(['diagramData', 'g.xml']),
    'word/g.xml': diagram,
  });
  expect((await read('a.xlsx', book)).text).toBe('# S\n\n- Chief\n  - Clerk');
  expect((await read('a.docx', report)).text).toBe('- Chief\n  - Clerk');
});

test('a newer kind of chart gives its title in a workbook, and a notice in a document', async () => {
  const book = xlsx('', {
    '_rels/s.xml.rels': links(['drawing', 'd.xml']),
    'd.xml': '<wsDr/>',
    '_rels/d.xml.rels': links(['chartEx', 'c.xml']),
    'c.xml': '<chartSpace><chart><title><tx><txData><v>Cash flow</v></txData></tx></title></chart></chartSpace>',
  });
  expect((await read('a.xlsx', book)).text).toBe('# S\n\nCash flow');
  expect((await read('a.docx', docx(`${run('Fee')}<cx:chart r:id="r0"/>`))).notices).toEqual(objects);
});

test.each(['oleObject', 'package'])('an embedded %s in XLSX gets a notice', async (type) => {
  const book = xlsx('<c><v>1</v></c>', { '_rels/s.xml.rels': links([type, 'o.bin']) });
  expect((await read('a.xlsx', book)).notices).toEqual(objects);
});

test.each([
  ['<object-ole href="./Blob"/>', objects],
  ['<object href="./Letter"/>', objects],
  ['<object href="./Chart"/>', []],
])('an object in ODS gets a notice unless it is a chart: %s', async (object, notices) => {
  const cell = `<table-cell><p>Fee</p><frame>${object}</frame></table-cell>`;
  const book = zip({
    'content.xml': `<spreadsheet><table name="S"><table-row>${cell}</table-row></table></spreadsheet>`,
    'Letter/content.xml': '<document-content><body><text><p>Dear Ann</p></text></body></document-content>',
    'Chart/content.xml': '<document-content><body><chart/></body></document-content>',
  });
  expect((await read('a.ods', book)).notices).toEqual(notices);
});

test.each([
  [1, '-1:30'],
  [2, '-1:30:00'],
])('a negative time keeps its sign in the 1904 date system: %i', async (style, shown) => {
  expect((await read('a.xlsx', xlsx(`<c s="${style}"><v>-0.0625</v></c>`))).text).toBe(`# S\n\n${shown}`);
});

test.each([
  ['decimalZero', '00'],
  ['ordinal', '0th'],
])('a DOCX list in %s that names no start begins at zero', async (format, label) => {
  const level = `<w:lvl w:ilvl="0"><w:numFmt w:val="${format}"/><w:lvlText w:val="%1"/></w:lvl>`;
  const numbering = `<w:numbering><w:abstractNum w:abstractNumId="0">${level}</w:abstractNum><w:num w:numId="1"><w:abstractNumId w:val="0"/></w:num></w:numbering>`;
  const item = `<w:pPr><w:numPr><w:numId w:val="1"/></w:numPr></w:pPr>${run('Scope')}`;
  expect((await read('a.docx', docx(item, { 'word/numbering.xml': numbering }))).text).toBe(`- ${label} Scope`);
});

test.each([
  [8, '10^6'],
  [1, '106'],
])('a number that is raised by %i half points reads as %s', async (by, text) => {
  expect((await read('a.docx', docx(run('10') + run('6', `<w:position w:val="${by}"/>`)))).text).toBe(text);
  expect((await read('a.rtf', `{\\rtf1 10\\up${by} 6\\up0 5}`)).text).toBe(`${text}5`);
});

const form = (code: string, data: string) => String.raw`${code} {\*\formfield{${data}}}`;
test.each([
  [String.raw`SYMBOL 109 \\f "Symbol" \\s 10`, '', '5μg'],
  [String.raw`SYMBOL 0x2265 \\u`, '', '5≥g'],
  [String.raw`SYMBOL 150 \\f "Arial"`, '', '5–g'],
  [String.raw`SYMBOL 109 \\f "Symbol"`, String.raw`\u956?`, '5μg'],
  [form('FORMCHECKBOX', String.raw`\fftype1\ffres1\ffdefres0`), '', '5 [x] g'],
  [form('FORMCHECKBOX', String.raw`\fftype1\ffres25\ffdefres0`), '', '5 [ ] g'],
  [form('FORMDROPDOWN', String.raw`\fftype2\ffres1{\*\ffl k}{\*\ffl m}`), '', '5mg'],
  ['PAGE', '', '5g'],
])('an RTF field shows what Word draws for it: %s', async (code, result, text) => {
  const field = String.raw`{\field{\*\fldinst {${code}}}{\fldrslt\fs20 ${result}}}`;
  expect((await read('a.rtf', `{\\rtf1 5${field}g}`)).text).toBe(text);
});

test('an RTF picture gives its description once, and WordArt its text', async () => {
  const property = (name: string, value: string) => String.raw`{\sp{\sn ${name}}{\sv ${value}}}`;
  const picture = String.raw`{\pict{\*\picprop${property('wzName', 'Picture 1')}${property('wzDescription', "Caf\\'e9")}}\pngblip 89504e}`;
  const art = String.raw`{\shp{\*\shpinst${property('gtextUNICODE', 'Sale')}}}`;
  const rtf = String.raw`{\rtf1 See{\*\shppict${picture}}{\nonshppict${picture}}and${art}}`;
  expect((await read('a.rtf', rtf)).text).toBe('See Café and Sale');
});

test("LibreOffice's RTF bullets are no lost characters", async () => {
  const rtf = String.raw`{\rtf1{\fonttbl{\f3\fcharset128 OpenSymbol;}}{\listtext\f3 \'96\tab}Fee\par}`;
  expect(await read('a.rtf', rtf)).toEqual({ text: '- Fee', notices: [] });
});

test.each([
  ['a.docx', docx('', { 'docProps/core.xml': '<core><dc:title>Scan</dc:title></core>' }), ['It has no text.']],
  ['a.html', '<title>App</title><script>start()</script>', ['It has no text.']],
  ['a.xml', '', ['It has no text.']],
  ['__init__.py', '', []],
  ['a.eml', 'From: ann@example.com\r\nSubject: Quarterly rep', [expect.stringMatching(/may be cut short/)]],
  ['a.eml', 'From: ann@example.com\r\nSubject: Call me\r\n\r\n', []],
])('a missing body gets a notice where one is expected: %s', async (name, content, notices) => {
  expect((await read(name, content)).notices).toEqual(notices);
});

test('XML that is cut before its root is refused', async () => {
  await expect(read('a.xml', '<?xml version="1.0"?>\n<!-- Expor')).rejects.toThrow(/cut short/);
});

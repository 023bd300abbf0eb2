import { strToU8, zipSync } from 'fflate';
import { expect, test } from 'vitest';
import { loadFile } from '../../../src/files/index.js';

async function read(name: string, content: string | Uint8Array) {
  const notices: string[] = [];
  const onProblem = ({ message }) => notices.push(message);
  const [document] = await loadFile({ name, bytes: Buffer.from(content) }, { onProblem });
  return { ...document, notices };
}
const textOf = async (name: string, content: string | Uint8Array) => (await read(name, content)).text;
const zip = (parts: Record<string, string>) =>
  zipSync(Object.fromEntries(Object.entries(parts).map(([name, xml]) => [name, strToU8(xml)])));
const link = (type: string, target: string) =>
  `<Relationships><Relationship Id="r" Type="http://example.com/${type}" Target="${target}"/></Relationships>`;

test('empty RTF cells past the layout of a row shift no column', async () => {
  const header = String.raw`\trowd\cellx200\cellx300\intbl Plan\cell Sum\cell\row`;
  const row = String.raw`\trowd\cellx100\cellx200\cellx300\intbl 1\cell 2\cell 3\cell\cell\cell\row`;
  expect(await textOf('a.rtf', `{\\rtf1${header}${row}}`)).toBe(
    '| Plan |  | Sum |\n| --- | --- | --- |\n| 1 | 2 | 3 |',
  );
});

test('an ODT heading is known by the name of its style', async () => {
  const content = `<office:document-content><office:styles><style:style style:name="Heading_20_2" style:family="paragraph"/></office:styles><office:body><office:text><text:p text:style-name="Heading_20_2">Term</text:p></office:text></office:body></office:document-content>`;
  expect(await textOf('a.odt', zip({ 'content.xml': content }))).toBe('## Term');
});

test.each([
  ['in 2019<a epub:type="noteref">1</a>', 'in 2019^1'],
  ['in 2019<a role="doc-noteref"><sup>1</sup></a>', 'in 2019^1'],
  ['in 2019<sup><a role="doc-noteref">1</a></sup>', 'in 2019^1'],
  ['<math><semantics><mfrac><mn>1</mn> <mn>2</mn></mfrac><annotation>1/2</annotation></semantics></math>', '(1)/(2)'],
  ['<ol type="a" start="2"><li>Fee<ol type="I"><li>Due</li></ol></li></ol>', '- b. Fee\n  - I. Due'],
])('HTML keeps its numbers: %s', async (html, text) => {
  expect(await textOf('a.html', html)).toBe(text);
});

test('a number of 16 digits keeps them all, and a cell starts no quote', async () => {
  const cells = '<row r="1"><c t="str"><v>&gt; 5</v></c></row><row r="3"><c><v>1234567890123456</v></c></row>';
  const book = zip({
    '_rels/.rels': link('officeDocument', 'b.xml'),
    'b.xml': '<workbook><sheets><sheet name="S" r:id="r"/></sheets></workbook>',
    '_rels/b.xml.rels': link('worksheet', 's.xml'),
    's.xml': `<worksheet><sheetData>${cells}</sheetData></worksheet>`,
  });
  expect(await textOf('a.xlsx', book)).toBe('# S\n\n\\> 5\n\n1234567890123456');
});

test('a chart with no saved values gets a notice', async () => {
  const chart = { 'c.xml': '<chartSpace><ser><val><numRef><f>S!A1:A2</f></numRef></val></ser></chartSpace>' };
  const main = { '_rels/.rels': link('officeDocument', 'm.xml') };
  const deck = zip({
    ...chart,
    ...main,
    'm.xml': '<presentation><sldIdLst><sldId r:id="r"/></sldIdLst></presentation>',
    '_rels/m.xml.rels': link('slide', 's.xml'),
    's.xml':
      '<sld><cSld><spTree><graphicFrame><graphic><graphicData><chart r:id="r"/></graphicData></graphic></graphicFrame></spTree></cSld></sld>',
    '_rels/s.xml.rels': link('chart', 'c.xml'),
  });
  const report = zip({
    ...chart,
    ...main,
    'm.xml':
      '<w:document><w:body><w:p><w:r><w:drawing><c:chart r:id="r"/></w:drawing></w:r></w:p></w:body></w:document>',
    '_rels/m.xml.rels': link('chart', 'c.xml'),
  });
  expect((await read('a.pptx', deck)).notices[0]).toMatch(/not read: 1/);
  expect((await read('a.docx', report)).notices[0]).toMatch(/not read/);
});

test('XML that is cut short is refused', async () => {
  const xml = `<?xml version="1.0"?><!-- <x> --><a b="/>"><a/><a>${'x'.repeat(70_000)}</a><![CDATA[</a>]]><br></a>`;
  expect(await textOf('a.xml', xml)).toBe(xml);
  for (const end of [45, 1000, -8, -1]) await expect(read('a.xml', xml.slice(0, end))).rejects.toThrow(/cut short/);
});

test.each([
  ['a.docx', '{\\rtf1 Hello}', 'rtf'],
  ['a.rtf', '<!DOCTYPE html><p>Hello', 'html'],
  ['a.xlsx', '\uFEFF<table><tr><td>1', 'html'],
  ['a.xlsx', 'name,size\nbolt,2\n', 'csv'],
])('%s in another format is refused with the name of that format', async (name, content, real) => {
  await expect(read(name, content)).rejects.toThrow(`rename it to .${real}`);
});

import { strToU8, zipSync } from 'fflate';
import { describe, expect, test } from 'vitest';
import { loadFile } from '../../../src/files/index.js';
import { chunkText } from '../../../src/index.js';

async function read(name: string, bytes: Uint8Array) {
  const notices: string[] = [];
  const [document] = await loadFile({ name, bytes }, { onProblem: ({ message }) => notices.push(message) });
  return { ...document, notices };
}
const refused = (reading: Promise<unknown>, code: string, message: RegExp) =>
  expect(reading).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
const zip = (parts: Record<string, string | Uint8Array>) =>
  zipSync(
    Object.fromEntries(
      Object.entries(parts).map(([name, part]) => [name, typeof part === 'string' ? strToU8(part) : part]),
    ),
  );

describe('DOCX', () => {
  const namespace = 'http://schemas.openxmlformats.org/wordprocessingml/2006/main';
  const root = (name: string, xml: string) => `<w:${name} xmlns:w="${namespace}">${xml}</w:${name}>`;
  const docx = (body: string, parts: Record<string, string> = {}, raw = {}) =>
    read(
      'a.docx',
      zip({
        'word/document.xml': root('document', `<w:body>${body}</w:body>`),
        ...Object.fromEntries(Object.entries(parts).map(([name, xml]) => [`word/${name}.xml`, root(name, xml)])),
        ...raw,
      }),
    );
  const set = (name: string, value: string | number) => `<w:${name} w:val="${value}"/>`;
  const run = (text: string, look = '') => `<w:r><w:rPr>${look}</w:rPr><w:t>${text}</w:t></w:r>`;
  const p = (text: string, properties = '') => `<w:p><w:pPr>${properties}</w:pPr>${run(text)}</w:p>`;
  const item = (text: string, depth = 0, list = 1) =>
    p(text, `<w:numPr>${set('ilvl', depth)}${set('numId', list)}</w:numPr>`);
  const level = (depth: number, format: string, text: string, start = 1, more = '') =>
    `<w:lvl w:ilvl="${depth}">${set('start', start)}${set('numFmt', format)}${set('lvlText', text)}${more}</w:lvl>`;
  const instance = (id: number, overrides = '', definition = 0) =>
    `<w:num w:numId="${id}">${set('abstractNumId', definition)}${overrides}</w:num>`;
  const list = (...levels: string[]) =>
    `<w:abstractNum w:abstractNumId="0">${levels.join('')}</w:abstractNum>${instance(1)}`;
  const style = (id: string, xml: string) => `<w:style w:styleId="${id}">${xml}</w:style>`;
  const cell = (text: string, properties = '') => `<w:tc><w:tcPr>${properties}</w:tcPr>${p(text)}</w:tc>`;
  const table = (...rows: string[]) => `<w:tbl>${rows.map((row) => `<w:tr>${row}</w:tr>`).join('')}</w:tbl>`;

  test('clauses keep their numbers, also after a paragraph', async () => {
    const numbering = list(level(0, 'decimal', '%1.', 7), level(1, 'lowerLetter', '(%2)'));
    const body = item('End') + item('notice', 1) + item('breach', 1) + p('Aside') + item('Pay') + item('late', 1);
    expect((await docx(body, { numbering })).text).toBe(
      '7. End\n   - (a) notice\n   - (b) breach\n\nAside\n\n8. Pay\n   - (a) late',
    );
  });

  test.each([
    ['upperRoman', 1994, 'MCMXCIV'],
    ['lowerLetter', 28, 'bb'],
    ['decimalZero', 3, '03'],
    ['ordinal', 112, '112th'],
    ['ordinalText', 2, 'Second'],
    ['chineseCounting', 21, '二十一'],
    ['upperLetter', 2_000_000_000, '2000000000'],
  ])('%s shows %d as %s', async (format, start, shown) => {
    expect(await docx(item('x'), { numbering: list(level(0, format, 'Part %1:', start)) })).toMatchObject({
      text: `- Part ${shown}: x`,
      notices: [],
    });
  });

  test('an unknown number format gets one notice', async () => {
    const { notices } = await docx(item('x') + item('y'), { numbering: list(level(0, 'thaiLetters', '%1.')) });
    expect(notices).toEqual([expect.stringContaining('thaiLetters')]);
  });

  test('lists of one definition share a count, unless one overrides it', async () => {
    const override = (xml: string) => `<w:lvlOverride w:ilvl="0">${xml}</w:lvlOverride>`;
    const numbering =
      list(level(0, 'decimal', '%1.')) +
      instance(2) +
      instance(3, override(set('startOverride', 1))) +
      instance(4, override(level(0, 'upperRoman', '%1)')));
    const body = [1, 2, 3, 3, 4, 0].map((id) => item('x', 0, id)).join('');
    expect((await docx(body, { numbering })).text).toBe('1. x\n2. x\n1. x\n2. x\n- III) x\n\nx');
  });

  test('headings are numbered through their styles, with legal numbers that never restart', async () => {
    const numbering = list(
      level(0, 'upperRoman', 'Article %1', 1, set('pStyle', 'A')),
      level(1, 'decimal', '%1.%2', 1, `${set('pStyle', 'B')}<w:isLgl/>${set('lvlRestart', 0)}`),
    );
    const listed = `<w:pPr><w:numPr>${set('numId', 1)}</w:numPr></w:pPr>`;
    const styles =
      style('A', set('name', 'heading 1') + listed) +
      style('B', set('name', 'Überschrift 2') + listed) +
      style('C', set('basedOn', 'B'));
    const body = [...'ABAC'].map((id) => p('x', set('pStyle', id))).join('');
    expect((await docx(body, { numbering, styles })).text).toBe(
      '# Article I x\n\n## 1.1 x\n\n# Article II x\n\n## 2.2 x',
    );
  });

  test('a list style leads to its definition', async () => {
    const linking = `<w:abstractNum w:abstractNumId="1">${set('numStyleLink', 'L')}</w:abstractNum>`;
    const numbering = list(level(0, 'decimal', '%1.', 4)) + linking + instance(2, '', 1);
    const styles = style('L', `<w:pPr><w:numPr>${set('numId', 1)}</w:numPr></w:pPr>`);
    expect((await docx(item('x', 0, 2), { numbering, styles })).text).toBe('4. x');
  });

  test('the outline level makes a heading, and text that looks like one does not', async () => {
    const styles = style('Loop', set('basedOn', 'Loop'));
    const body = p('a', set('outlineLvl', 2)) + p('# b', set('outlineLvl', 9)) + p('```', set('pStyle', 'Loop'));
    expect((await docx(body, { styles })).text).toBe('### a\n\n\\# b\n\n\\```');
  });

  test('cells stay in their columns, and a merged cell labels each of its rows', async () => {
    const body = table(
      cell('Item') + cell('Debit') + cell('Credit'),
      `<w:trPr>${set('gridBefore', 1)}</w:trPr>${cell('5')}${cell('7')}`,
      cell('a|b', set('gridSpan', 2)) + cell('9'),
      `<w:trPr><w:del/></w:trPr>${cell('gone')}`,
      cell('Rent', set('vMerge', 'restart')) + cell('1'),
      `${cell('', '<w:vMerge/>')}<w:sdt><w:sdtContent>${cell('2')}</w:sdtContent></w:sdt>`,
    );
    expect((await docx(body)).text.split('\n').slice(2)).toEqual([
      '|  | 5 | 7 |',
      '| a\\|b |  | 9 |',
      '| Rent | 1 |  |',
      '| Rent | 2 |  |',
    ]);
  });

  test('hidden text, deleted text and field codes are left out', async () => {
    const styles = style('Secret', '<w:rPr><w:vanish/></w:rPr>');
    const field = (type: string) => `<w:r><w:fldChar w:fldCharType="${type}"/></w:r>`;
    const runs = [
      run('no', '<w:vanish/>') + run('no', set('rStyle', 'Secret')),
      run('a', set('rStyle', 'Secret') + set('vanish', 0)),
      `<w:del>${run('no')}</w:del><w:ins>${run('b')}</w:ins><w:moveFrom>${run('no')}</w:moveFrom>`,
      field('begin') + field('begin') + field('separate') + run('no') + field('end'),
      field('separate') + run('c') + field('end'),
    ];
    const body = `<w:p>${runs.join('')}</w:p>${p('no', set('pStyle', 'Secret'))}`;
    expect((await docx(body + p('jo', '<w:rPr><w:del/></w:rPr>') + p('ined'), { styles })).text).toBe('abc\n\njoined');
  });

  test('a note ends its section and is chunked, and a text box is read once', async () => {
    const box = `<w:txbxContent>${p('Box')}</w:txbxContent>`;
    const twice = `<mc:AlternateContent><mc:Choice><w:drawing>${box}</w:drawing></mc:Choice><mc:Fallback>${box}</mc:Fallback></mc:AlternateContent>`;
    const body = `<w:p>${run('Fee')}<w:r><w:footnoteReference w:id="2"/>${twice}</w:r></w:p>`;
    const footnotes = `<w:footnote w:id="2">${p('Yearly')}</w:footnote>`;
    const { text } = await docx(body + p('Next', set('outlineLvl', 0)), { footnotes });
    expect(text).toBe('Fee[^1]\n\nBox\n\n[^1]: Yearly\n\n# Next');
    expect((await chunkText(text, { format: 'markdown' }))[0].text).toContain('Yearly');
  });

  test('symbol fonts give the signs that they draw', async () => {
    const sign = (font: string, code: string) => `<w:r><w:sym w:font="${font}" w:char="${code}"/></w:r>`;
    const runs = sign('Symbol', 'F0B3') + run('5') + run('m', '<w:rFonts w:ascii="Symbol"/>') + run('g');
    expect((await docx(`<w:p>${runs}${sign('Wingdings', 'F0FC')}</w:p>`)).text).toBe('≥5μg✓');
  });

  test('a chart becomes a table', async () => {
    const cache = (format: string, value: number) =>
      `<c:numCache><c:formatCode>${format}</c:formatCode><c:pt idx="0"><c:v>${value}</c:v></c:pt></c:numCache>`;
    const { text } = await docx('<w:p><w:r><w:drawing><c:chart r:id="r1"/></w:drawing></w:r></w:p>', undefined, {
      'word/_rels/document.xml.rels': '<Relationships><Relationship Id="r1" Target="c.xml"/></Relationships>',
      'word/c.xml': `<c:chartSpace><c:ser><c:tx><c:v>Share</c:v></c:tx><c:cat>${cache('m/d/yy', 45292)}</c:cat><c:val>${cache('0%', 0.07)}</c:val></c:ser></c:chartSpace>`,
    });
    expect(text).toBe('|  | Share |\n| --- | --- |\n| 1/1/24 | 7% |');
  });

  test('the main part may have any name, any prefix and UTF-16', async () => {
    const xml = `\ufeff<document xmlns="${namespace}"><body><p><r><t>Größe</t></r></p></body></document>`;
    const parts = {
      '_rels/.rels': '<Relationships><Relationship Type="x/officeDocument" Target="/b/main.xml"/></Relationships>',
      'b/main.xml': Buffer.from(xml, 'utf16le'),
    };
    expect((await read('a.docx', zip(parts))).text).toBe('Größe');
  });

  test('one that is cut short, too deep or too wide is refused', async () => {
    const cut = root('document', `<w:body>${p('a')}</w:body>`).slice(0, -25);
    await refused(read('a.docx', zip({ 'word/document.xml': cut })), 'FILE_UNREADABLE', /cut short/);
    await refused(docx('<w:sdt>'.repeat(5000)), 'LIMIT_EXCEEDED', /nested/);
    await refused(docx(table(cell('a', set('gridSpan', 2e9)))), 'LIMIT_EXCEEDED', /unpacked/);
  });
});

describe('ODT', () => {
  const content = (body: string, styles = '') =>
    `<office:document-content><office:automatic-styles>${styles}</office:automatic-styles><office:body><office:text>${body}</office:text></office:body></office:document-content>`;
  const odt = (body: string, styles = '', parts = {}) =>
    read('a.odt', zip({ 'content.xml': content(body, styles), ...parts }));
  const p = (text: string) => `<text:p>${text}</text:p>`;
  const h = (level: number, text: string) => `<text:h text:outline-level="${level}">${text}</text:h>`;
  const item = (xml: string, attributes = '') => `<text:list-item ${attributes}>${xml}</text:list-item>`;
  const list = (xml: string, attributes = '') => `<text:list ${attributes}>${xml}</text:list>`;
  const cell = (text: string, attributes = '') =>
    `<table:table-cell ${attributes}>${text && p(text)}</table:table-cell>`;
  const row = (cells: string, attributes = '') => `<table:table-row ${attributes}>${cells}</table:table-row>`;

  test('headings have their chapter numbers, and the stored title is the title', async () => {
    const levels = [1, 2].map(
      (level) => `<text:outline-level-style text:level="${level}" style:num-format="1" text:display-levels="2"/>`,
    );
    const found = await odt(h(1, 'A') + h(2, 'B') + h(1, 'C') + p('a<text:s/>b<text:line-break/># c'), '', {
      'styles.xml': `<s><office:styles><text:outline-style>${levels.join('')}</text:outline-style></office:styles></s>`,
      'meta.xml': '<m><office:meta><dc:title>Lease</dc:title></office:meta></m>',
    });
    expect(found).toMatchObject({ title: 'Lease', text: '# 1 A\n\n## 1.1 B\n\n# 2 C\n\na b\n\\# c' });
  });

  test('lists start, go on and restart as they are shown', async () => {
    const styles =
      '<text:list-style style:name="L"><text:list-level-style-number text:level="1" style:num-format="1" style:num-suffix="." text:start-value="7"/><text:list-level-style-number text:level="2" style:num-format="a" style:num-prefix="(" style:num-suffix=")"/></text:list-style>';
    const named = 'text:style-name="L"';
    const body = [
      list(item(p('a') + list(item(p('b')) + item(p('c'), 'text:start-value="28"'))), `${named} xml:id="one"`),
      list(item(p('d')), `${named} text:continue-numbering="true"`),
      list(item(p('e')), named),
      list(item(p('f')), `${named} text:continue-list="one"`),
    ];
    expect((await odt(body.join(''), styles)).text).toBe('7. a\n   - (a) b\n   - (ab) c\n8. d\n7. e\n9. f');
  });

  test('merged and repeated cells keep their columns', async () => {
    const covered = '<table:covered-table-cell/>';
    const rows = [
      `<table:table-header-rows>${row(cell('A', 'table:number-columns-spanned="2"') + covered + cell('C'))}</table:table-header-rows>`,
      row(cell('x', 'table:number-rows-spanned="2"') + cell('1', 'table:number-columns-repeated="2"')),
      row(covered + cell('') + cell('2') + cell('', 'table:number-columns-repeated="16000"')),
      row(cell(''), 'table:number-rows-repeated="1000000"'),
    ];
    expect((await odt(`<table:table>${rows.join('')}</table:table>`)).text).toBe(
      '| A |  | C |\n| --- | --- | --- |\n| x | 1 | 1 |\n| x |  | 2 |',
    );
  });

  test('notes, frames and formulas are read, but not comments, deleted text or hidden text', async () => {
    const styles =
      '<style:style style:name="H" style:family="text"><style:text-properties text:display="none"/></style:style>';
    const inline = [
      `a<office:annotation>${p('no')}</office:annotation><text:span text:style-name="H">no</text:span>`,
      `<text:note><text:note-citation>1</text:note-citation><text:note-body>${p('Note')}</text:note-body></text:note>`,
      `<draw:frame><draw:text-box>${p('Box')}</draw:text-box></draw:frame>`,
      '<draw:frame><draw:object xlink:href="./F"/></draw:frame><draw:frame><draw:object-ole/></draw:frame>',
    ];
    const body = `<text:tracked-changes><text:deletion>${p('no')}</text:deletion></text:tracked-changes>${p(inline.join(''))}`;
    const formula = { 'F/content.xml': '<math><mfrac><mn>1</mn><mn>2</mn></mfrac></math>' };
    expect(await odt(body, styles, formula)).toMatchObject({
      text: 'a[^1] (1)/(2)\n\nBox\n\n[^1]: Note',
      notices: [expect.stringContaining('objects')],
    });
  });

  test('one that is encrypted, cut short or repeats without end is refused', async () => {
    const manifest = { 'META-INF/manifest.xml': '<m><e><manifest:encryption-data/></e></m>' };
    await refused(odt('', '', manifest), 'FILE_UNREADABLE', /encrypted/);
    await refused(read('a.odt', zip({ 'content.xml': content(p('a')) }).slice(0, -30)), 'FILE_UNREADABLE', /cut short/);
    const repeated = row(cell('x', 'table:number-columns-repeated="999"'), 'table:number-rows-repeated="999999"');
    await refused(odt(`<table:table>${repeated}</table:table>`), 'LIMIT_EXCEEDED', /unpacked/);
  });
});

describe('RTF', () => {
  const raw = String.raw;
  const rtf = (body: string) => read('a.rtf', Buffer.from(`{\\rtf1\\ansi ${body}}`, 'latin1'));

  test.each([
    [raw`caf\'e9 \{\\\} a\emdash b`, 'café {\\} a—b'],
    [raw`\ansicpg1251 \'e4\'e0`, 'да'],
    [raw`{\fonttbl{\f1\fcharset128 M;}{\f2\fcharset2 Symbol;}}{\f1\'93\'8c\'95\\}{\f2 m}\'e9`, '東表μé'],
    ["\\u8364?5 {\\uc2\\u26481\\'93\\'8c}\\uc0\\u-10179\\u-8704 !", '€5 東😀!'],
    [raw`10{\super 6} {\strike 30}60{\v no}{\deleted no}`, '10^6 ~~30~~ 60'],
    [raw`{\field{\*\fldinst HYPERLINK "no"}{\fldrslt a}}{\*\other no}{\header no}{\pict\bin3 }}{ 00}b`, 'ab'],
    [raw`a{\super\chftn}{\footnote\pard\chftn Note\par}b\par`, 'a[^1]b\n\n[^1]: Note'],
    [raw`a{\shp{\*\shpinst{\sp{\sn no}}{\shptxt Box\par}}{\shprslt Box}}\par`, 'a\n\nBox'],
    [raw`{\*\pn\pnlvlbody\pnstart3\pndec{\pntxta .}}a\par b\par\pard c`, '3. a\n4. b\n\nc'],
    ['one\\\n# two', 'one\n\n\\# two'],
  ])('%s is read', async (body, text) => {
    expect(await rtf(body)).toMatchObject({ text, notices: [] });
  });

  test('headings come from styles and outline levels', async () => {
    const head = raw`{\stylesheet{Normal;}{\s1 heading 1;}{\s2\outlinelevel1 Mine;}}{\info{\title Lease}{\author no}}`;
    expect(await rtf(raw`${head}\s1 A\par\pard\s2 B\par\pard\outlinelevel2 C\par\pard D`)).toMatchObject({
      title: 'Lease',
      text: '# A\n\n## B\n\n### C\n\nD',
    });
  });

  test('a style inherits its level where no style states one', async () => {
    expect((await rtf(raw`{\stylesheet{\s1 Heading 2;}{\s7\sbasedon1 Mine;}}\s7 A\par`)).text).toBe('## A');
  });

  test('list labels are those stored, or are counted', async () => {
    const stored = raw`{\listtext 7.\tab}a\par{\listtext (a)\tab}\ilvl1 b\par\pard{\pntext\'b7\tab}c\par`;
    expect((await rtf(stored)).text).toBe('7. a\n   - (a) b\n- c');
    const lists = raw`{\*\listtable{\list{\listlevel\levelnfc1\levelstartat4{\leveltext\'02\'00.;}}\listid5}}{\*\listoverridetable{\listoverride\listid5\ls1}}`;
    expect((await rtf(raw`${lists}\ls1 a\par b\par`)).text).toBe('- IV. a\n- V. b');
  });

  test('cells find their columns by their edges', async () => {
    const rows = [
      raw`\trowd\cellx1000\cellx2000\cellx3000\intbl Item\cell Debit\cell Credit\cell\row`,
      raw`\trowd\trleft1000\cellx2000\cellx3000 5\cell 7\par 8\cell\row`,
      raw`Sum\cell 9\cell\trowd\cellx2010\cellx3000\row`,
      raw`\trowd\clvmrg\cellx1000\cellx2000\cell\itap2 a\nestcell b\nestcell{\*\nesttableprops\trowd\cellx5\cellx9\nestrow}\itap1\cell\row`,
    ];
    expect((await rtf(raw`${rows.join('\n')}\pard After`)).text).toBe(
      '| Item | Debit | Credit |\n| --- | --- | --- |\n|  | 5 | 7 8 |\n| Sum |  | 9 |\n| Sum | a, b |  |\n\nAfter',
    );
  });

  test('one that is no RTF, cut short, closed early, too deep or in an unknown code page is refused', async () => {
    await refused(read('a.rtf', Buffer.from('text')), 'FILE_UNREADABLE', /not a valid/);
    await refused(rtf('{a'), 'FILE_UNREADABLE', /cut short/);
    await refused(rtf(raw`a}b\par`), 'FILE_UNREADABLE', /not a valid/);
    await refused(rtf('{'.repeat(5000)), 'LIMIT_EXCEEDED', /nested/);
    await refused(rtf(raw`\ansicpg77777 \'e4`), 'FILE_UNREADABLE', /cp77777/);
  });
});

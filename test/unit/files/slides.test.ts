import { strToU8, zipSync } from 'fflate';
import { describe, expect, test } from 'vitest';
import { chunkText } from '../../../src/chunk/chunk.js';
import { loadFile } from '../../../src/files/index.js';

const zip = (parts: Record<string, string>) =>
  zipSync(Object.fromEntries(Object.entries(parts).map(([name, xml]) => [name, strToU8(xml)])));

const links = (...targets: string[][]) =>
  `<Relationships>${targets.map(([type, target], at) => `<Relationship Id="r${at}" Type="http://example.com/${type}" Target="${target}"/>`).join('')}</Relationships>`;

const tree = (shapes: string, rest = '') => `<p:sld><p:cSld><p:spTree>${shapes}</p:spTree></p:cSld>${rest}</p:sld>`;
const line = (text: string, properties = '') => `<a:p>${properties}<a:r><a:t>${text}</a:t></a:r></a:p>`;
const place = (x: number, y: number) => `<a:xfrm><a:off x="${x}" y="${y}"/><a:ext cx="10" cy="10"/></a:xfrm>`;
const shape = (lines: string, placeholder = '', position = '') =>
  `<p:sp><p:nvSpPr><p:nvPr>${placeholder && `<p:ph ${placeholder}/>`}</p:nvPr></p:nvSpPr><p:spPr>${position}</p:spPr><p:txBody>${lines}</p:txBody></p:sp>`;
const graphic = (content: string) =>
  `<p:graphicFrame><a:graphic><a:graphicData>${content}</a:graphicData></a:graphic></p:graphicFrame>`;

/** The slides' parts are named in reverse, as after a user has reordered them. */
function pptx(slides: string[], parts = {}) {
  const names = slides.map((_, at) => `slide${slides.length - at}.xml`);
  return zip({
    '_rels/.rels': links(['officeDocument', 'ppt/presentation.xml']),
    'ppt/presentation.xml': `<p:presentation><p:sldIdLst>${slides.map((_, at) => `<p:sldId id="${256 + at}" r:id="r${at}"/>`).join('')}</p:sldIdLst></p:presentation>`,
    'ppt/_rels/presentation.xml.rels': links(...names.map((name) => ['slide', name])),
    ...Object.fromEntries(slides.map((shapes, at) => [`ppt/${names[at]}`, tree(shapes)])),
    ...parts,
  });
}

const odp = (slides: string[], parts = {}) =>
  zip({
    'content.xml': `<office:document-content><office:body><office:presentation>${slides.map((shapes) => `<draw:page>${shapes}</draw:page>`).join('')}</office:presentation></office:body></office:document-content>`,
    ...parts,
  });
const frame = (text: string, attributes = '') =>
  `<draw:frame ${attributes}><draw:text-box><text:p>${text}</text:p></draw:text-box></draw:frame>`;

async function read(name: string, bytes: Uint8Array) {
  const notices: string[] = [];
  const [document] = await loadFile({ name, bytes }, { onProblem: ({ message }) => notices.push(message) });
  return { ...document!, notices };
}

describe.each([
  {
    name: 'a.pptx',
    make: pptx,
    title: (text: string) => shape(line(text), 'type="ctrTitle"'),
    box: (text: string, x = 0, y = 0) => shape(line(text), '', place(x, y)),
    group: (shapes: string) => `<p:grpSp><p:grpSpPr>${place(0, 0)}</p:grpSpPr>${shapes}</p:grpSp>`,
    object: graphic('<p:oleObj/>'),
  },
  {
    name: 'a.odp',
    make: odp,
    title: (text: string) => frame(text, 'presentation:class="title"'),
    box: (text: string, x = 0, y = 0) => frame(text, `svg:x="${x}mm" svg:y="${y}mm" svg:width="1cm" svg:height="1cm"`),
    group: (shapes: string) => `<draw:g>${shapes}</draw:g>`,
    object: '<draw:frame><draw:object-ole xlink:href="./Object 1"/></draw:frame>',
  },
])('$name', ({ name, make, title, box, group, object }) => {
  test('each slide is a page under its own heading', async () => {
    const document = await read(name, make([box('Hello') + title('Plan'), '', box('# of seats')]));
    const chunks = await chunkText(document.text, { format: document.format });
    expect(chunks.map(({ page, headings, text }) => [page, headings, text])).toEqual([
      [1, ['Plan'], '# Plan\n\nHello'],
      [3, ['Slide 3'], '# Slide 3\n\n\\# of seats'],
    ]);
    expect(document).toMatchObject({ title: 'Plan', notices: [expect.stringMatching(/no text.*: 2\./)] });
  });

  test('shapes are read by position, and a caption stays with its column', async () => {
    const [good, bad] = ['good '.repeat(15).trim(), 'bad '.repeat(20).trim()];
    const shapes = [
      box(bad, 20, 40),
      box('Cons', 20, 20),
      box(good, 0, 40),
      box('Pros', 0, 20),
      group(box('b', 15, 0) + box('a', 0, 0)),
    ];
    expect((await read(name, make([shapes.join('')]))).text.split('\n\n')).toEqual([
      '# Slide 1',
      'a',
      'b',
      'Pros',
      good,
      'Cons',
      bad,
    ]);
  });

  test('an embedded object gets a notice', async () => {
    expect((await read(name, make([title('One'), title('Two') + object]))).notices).toEqual([
      expect.stringMatching(/embedded object.*: 2\./),
    ]);
  });

  test('a file that is cut short is refused', async () => {
    await expect(read(name, make([title('One')]).subarray(0, 150))).rejects.toThrow('cut short');
  });
});

describe('PPTX', () => {
  test('placeholders inherit position and bullets, and notes come last', async () => {
    const numbered = (text: string) =>
      line(text, '<a:pPr lvl="1"><a:buAutoNum type="arabicPeriod" startAt="3"/></a:pPr>');
    const body = line('Steps') + numbered('Mix') + numbered('Bake') + line('Enjoy', '<a:pPr><a:buNone/></a:pPr>');
    const bytes = pptx(
      [shape(line('Below'), '', place(0, 50)) + shape(body, 'idx="1"') + shape(line('1'), 'type="sldNum"')],
      {
        'ppt/_rels/slide1.xml.rels': links(['slideLayout', 'layout.xml'], ['notesSlide', 'notes.xml']),
        'ppt/layout.xml': tree(shape(line('Click to edit'), 'idx="1"', place(0, 0))),
        'ppt/_rels/layout.xml.rels': links(['slideMaster', 'master.xml']),
        'ppt/master.xml': tree(
          '',
          '<p:txStyles><p:bodyStyle><a:lvl1pPr><a:buChar/></a:lvl1pPr></p:bodyStyle></p:txStyles>',
        ),
        'ppt/notes.xml': tree(shape(line('Smile'), 'type="body"') + shape(line('1'), 'type="sldNum"')),
      },
    );
    expect((await read('a.pptx', bytes)).text).toBe(
      '# Slide 1\n\n- Steps\n  3. Mix\n  4. Bake\n\nEnjoy\n\nBelow\n\nNotes:\nSmile',
    );
  });

  test('an equation keeps its fractions and powers', async () => {
    const run = (text: string) => `<m:r><m:t>${text}</m:t></m:r>`;
    const math = `<m:f><m:num>${run('a+1')}</m:num><m:den>${run('2')}</m:den></m:f><m:sSup><m:e>${run('x')}</m:e><m:sup>${run('3')}</m:sup></m:sSup>`;
    const bytes = pptx([shape(`<a:p><a14:m><m:oMath>${math}</m:oMath></a14:m></a:p>`)]);
    expect((await read('a.pptx', bytes)).text).toBe('# Slide 1\n\n(a+1)/2 x^3');
  });

  test('tables, charts and SmartArt are read', async () => {
    const cell = (text: string, attributes = '') => `<a:tc ${attributes}><a:txBody>${line(text)}</a:txBody></a:tc>`;
    const rows = [
      cell('Sales') + cell('', 'hMerge="1"'),
      cell('North') + cell('1'),
      cell('', 'vMerge="1"') + cell('2'),
    ];
    const point = (value: string) => `<c:pt idx="0"><c:v>${value}</c:v></c:pt>`;
    const contents = [
      `<a:tbl><a:tr>${rows.join('</a:tr><a:tr>')}</a:tr></a:tbl>`,
      '<c:chart r:id="r0"/>',
      '<dgm:relIds r:dm="r1"/>',
    ];
    const bytes = pptx([contents.map(graphic).join('')], {
      'ppt/_rels/slide1.xml.rels': links(['chart', 'chart.xml'], ['diagramData', 'data.xml']),
      'ppt/chart.xml': `<c:chartSpace><c:title><c:tx><c:rich>${line('Growth')}</c:rich></c:tx></c:title><c:ser><c:tx>${point('Share')}</c:tx><c:cat>${point('May')}</c:cat><c:val><c:formatCode>0%</c:formatCode>${point('0.25')}</c:val></c:ser></c:chartSpace>`,
      'ppt/data.xml': `<dgm:dataModel><dgm:ptLst><dgm:pt modelId="0"/><dgm:pt modelId="1"><dgm:t>${line('Sketch')}</dgm:t></dgm:pt><dgm:pt modelId="2"><dgm:t>${line('Design')}</dgm:t></dgm:pt></dgm:ptLst><dgm:cxnLst><dgm:cxn srcId="0" destId="2"/><dgm:cxn srcId="2" destId="1"/></dgm:cxnLst></dgm:dataModel>`,
    });
    expect((await read('a.pptx', bytes)).text.split('\n\n')).toEqual([
      '# Slide 1',
      '| Sales | Sales |\n| --- | --- |\n| North | 1 |\n| North | 2 |',
      'Growth',
      '|  | Share |\n| --- | --- |\n| May | 25% |',
      '- Design\n  - Sketch',
    ]);
  });
});

test('ODP charts and notes are read', async () => {
  const row = (...texts: string[]) =>
    `<table:table-row>${texts.map((text) => `<table:table-cell><text:p>${text}</text:p></table:table-cell>`).join('')}</table:table-row>`;
  const notes = `<presentation:notes>${frame('Smile')}${frame('1', 'presentation:class="page-number"')}</presentation:notes>`;
  const bytes = odp([`<draw:frame><draw:object xlink:href="./Object 1"/></draw:frame>${notes}`], {
    'Object 1/content.xml': `<office:document-content><office:body><office:chart><table:table>${row('Month', 'Share')}${row('May', '25')}</table:table></office:chart></office:body></office:document-content>`,
  });
  expect((await read('a.odp', bytes)).text).toBe(
    '# Slide 1\n\n| Month | Share |\n| --- | --- |\n| May | 25 |\n\nNotes:\nSmile',
  );
});

import { zipSync } from 'fflate';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { loadFile } from '../../../src/files/index.js';
import { chunkText } from '../../../src/index.js';

async function read(name: string, content: string | Uint8Array, options = {}) {
  const notices: string[] = [];
  const onProblem = ({ message }) => notices.push(message);
  const [document] = await loadFile({ name, bytes: Buffer.from(content) }, { onProblem, ...options });
  return { ...document, notices };
}
const refused = (reading: Promise<unknown>, message: RegExp, code = 'FILE_UNREADABLE') =>
  expect(reading).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
const outline = async ({ text, format }) =>
  (await chunkText(text, { format })).map(({ headings }) => headings.join(' > '));

describe('EPUB', () => {
  const page = (body: string) =>
    `<html xmlns="http://www.w3.org/1999/xhtml"><head><title/><script src="a.js"/></head><body>${body}</body></html>`;
  const item = (id: string, href: string, type = 'application/xhtml+xml') =>
    `<o:item id="${id}" href="${href}" media-type="${type}"/>`;
  const book = (parts = {}, items = '') =>
    zipSync(
      Object.fromEntries(
        Object.entries({
          'META-INF/container.xml': '<container><rootfile full-path="B/book.opf"/></container>',
          'B/book.opf': `<o:package><dc:title>Tides &amp; Ports</dc:title>${item('a', 'a.xhtml')}${item('z', 't/z%20z.xhtml')}${items}<o:itemref idref="z"/><o:itemref idref="a"/></o:package>`,
          'B/a.xhtml': page('<p>Ebb<span epub:type="pagebreak">12</span> follows.</p>'),
          'B/t/z z.xhtml': page('<header><h2>Flood</h2></header><p>Water rises.</p>'),
          ...parts,
        }).flatMap(([name, content]) => (content ? [[name, Buffer.from(content)]] : [])),
      ),
    );
  const encrypting = (path: string) => ({
    'META-INF/encryption.xml': `<encryption><e:CipherReference URI="${path}"/></encryption>`,
  });

  test('chapters come in spine order, and an obfuscated font is no obstacle', async () => {
    expect(await read('a.epub', book(encrypting('B/font.otf')))).toMatchObject({
      title: 'Tides & Ports',
      text: '## Flood\n\nWater rises.\n\nEbb follows.',
      notices: [],
    });
  });

  test.each([
    [item('c', 'toc', 'application/x-dtbncx+xml'), '<navMap><text>Ebb</text><content src="a.xhtml#x"/></navMap>'],
    [
      '<o:item id="c" href="toc" properties="nav"/>',
      '<nav epub:type="page-list"><a href="a.xhtml">12</a></nav><nav epub:type="toc"><a href="a.xhtml"><b>Ebb</b></a></nav>',
    ],
  ])('the table of contents names a chapter without headings: %s', async (items, contents) => {
    const parts = { 'B/toc': contents, 'B/a.xhtml': page('<p>Ebb</p><p>It falls.</p>') };
    expect((await read('a.epub', book(parts, items))).text).toBe('## Flood\n\nWater rises.\n\n# Ebb\n\nIt falls.');
  });

  test('DRM, a cut file and an oversized one are refused, and a missing chapter is named', async () => {
    await refused(read('a.epub', book(encrypting('B/t/z%20z.xhtml'))), /DRM/);
    await refused(read('a.epub', book({ 'rights.xml': '<a/>', 'B/a.xhtml': '\x01\x02\x03\x04' })), /DRM/);
    await refused(read('a.epub', book().subarray(0, 400)), /cut short/);
    await refused(read('a.epub', book({ 'B/a.xhtml': Buffer.alloc(33 * 2 ** 20) })), /32 MiB/, 'LIMIT_EXCEEDED');
    expect((await read('a.epub', book({ 'B/a.xhtml': '' }))).notices).toEqual([expect.stringContaining('B/a.xhtml')]);
  });
});

describe('mail', () => {
  const head = 'From: Ann Lee <Ann@example.com>\r\nSubject: =?iso-8859-1?Q?Gr=FC=DFe?=\r\n';
  const multipart = (...parts: string[]) =>
    `${head}Content-Type: multipart/mixed; boundary="b"\r\n\r\n${parts.map((part) => `--b\r\n${part}\r\n`).join('')}--b--\r\n`;

  test('sender, date and subject are metadata, and plain text stays plain', async () => {
    const mail = await read(
      'a.eml',
      `${head}Date: Tue, 3 Mar 2026 10:00:00 +0100 (CET)\r\n\r\n# of seats\r\n-- \r\nAnn`,
    );
    expect(mail.title).toBe('Grüße');
    expect(mail.metadata).toEqual({
      sender: 'ann@example.com',
      senderName: 'Ann Lee',
      date: '2026-03-03T09:00:00.000Z',
      subject: 'Grüße',
    });
    expect(mail.text).toContain('# of seats');
    expect(await outline(mail)).toEqual(['']);
  });

  test('a date that is none is noticed', async () => {
    const { metadata, notices } = await read('a.eml', `${head}Date: week 3\r\n\r\nHi`);
    expect([metadata.date, notices]).toEqual([undefined, ['Its date, "week 3", could not be read.']]);
  });

  test('charsets are followed, whether declared, given or changed by an editor', async () => {
    const declared = `${head}Content-Type: text/plain; charset=koi8-r\r\n\r\nПривет`;
    for (const mail of [
      await read('a.eml', iconv.encode(declared, 'koi8-r')),
      await read('a.eml', iconv.encode(declared, 'utf-16')),
      await read('a.eml', declared.replaceAll('\n', '')),
      await read('a.eml', iconv.encode(declared.replace('koi8-r', 'utf-8'), 'koi8-r'), { encoding: 'koi8-r' }),
      await read('a.eml', iconv.encode(`${head}\r\nПривет`, 'koi8-r'), { encoding: 'koi8-r' }),
    ])
      expect(mail.text).toMatch(/\n\nПривет$/);
  });

  test('HTML and forwarded messages are read, and other attachments are named', async () => {
    const mail = await read(
      'a.eml',
      multipart(
        'Content-Type: text/html\r\n\r\n<h1>Plan</h1><p>See below.</p>',
        'Content-Type: message/rfc822\r\nContent-Disposition: attachment\r\n\r\nFrom: bo@example.com\r\n\r\nShips Friday.',
        'Content-Type: application/pdf; name="offer.pdf"\r\n\r\n%PDF',
      ),
    );
    expect(mail.text).toContain('# Plan\n\nSee below.\n\n# Forwarded message\n\nFrom: bo@example.com\n\nShips Friday.');
    expect(mail.notices).toEqual(['Its attachments were not read: "offer.pdf".']);
  });

  test('a forwarded message that is encrypted is named', async () => {
    const inner = `Content-Type: message/rfc822; name=old.eml\r\n\r\n${head}\r\n-----BEGIN PGP MESSAGE-----`;
    expect((await read('a.eml', multipart(inner))).notices).toEqual(['Its attachments were not read: "old.eml".']);
  });

  test('cut, encrypted and other files are refused', async () => {
    await refused(read('a.eml', multipart('\r\nHello there').slice(0, -12)), /cut short/);
    await refused(read('a.eml', `${head}Content-Type: application/pkcs7-mime\r\n\r\nMIAG`), /encrypted/);
    await refused(read('a.eml', `${head}wrapped\r\nContent-Type: text/html\r\n\r\nHi`), /Line 3/);
    await refused(read('a.eml', 'Just words.'), /not a mail message/);
    await refused(read('a.eml', multipart(...Array(10_001).fill('\r\na'))), /too complex/, 'LIMIT_EXCEEDED');
  });
});

describe('notebooks', () => {
  test('cells and text outputs are kept, without pictures and terminal codes', async () => {
    const outputs = [
      { output_type: 'stream', text: ['10%\r', '\x1b[2K100%\r\n', '# done'] },
      { output_type: 'display_data', data: { 'image/png': 'iVBOR', 'text/plain': ['<Figure size 640x480>'] } },
      { output_type: 'error', ename: 'KeyError', evalue: '\x1b[31mx\x1b[0m', traceback: [] },
    ];
    const cells = [
      { cell_type: 'markdown', source: ['# Sales\n', '![plot](data:image/png;base64,iVBOR=)\n~~~\nopen'] },
      { cell_type: 'code', source: '# fit\nfit()', outputs },
    ];
    const metadata = { language_info: { name: 'python' } };
    expect(await read('a.ipynb', JSON.stringify({ cells, metadata }))).toMatchObject({
      title: 'Sales',
      text: '# Sales\n![plot]()\n~~~\nopen\n~~~\n\n```python\n# fit\nfit()\n```\n\n```\n100%\n# done\n```\n\n```\nKeyError: x\n```',
    });
  });

  test('the title may follow a cell of badges', async () => {
    const cells = ['[Open](a.html)', '# Sales'].map((source) => ({ cell_type: 'markdown', source }));
    expect((await read('a.ipynb', JSON.stringify({ cells }))).title).toBe('Sales');
  });

  test('version 3 is read, and what is no notebook is refused', async () => {
    const cells = [
      { cell_type: 'heading', level: 2, source: ['Old'] },
      { cell_type: 'code', input: ['1 + 1'], outputs: [{ output_type: 'pyout', text: ['2'] }] },
    ];
    const source = JSON.stringify({ worksheets: [{ cells }] });
    expect((await read('a.ipynb', source)).text).toBe('## Old\n\n```\n1 + 1\n```\n\n```\n2\n```');
    for (const bad of [source.slice(0, 50), '{}', '']) await refused(read('a.ipynb', bad), /not a valid Jupyter/);
  });
});

describe('subtitles', () => {
  const srt = (...cues: [string, string][]) =>
    cues.map(([at, text], n) => `${n + 1}\r\n${at},000 --> ${at},900\r\n${text}\r\n`).join('\r\n');

  test('SRT loses numbers and tags, and keeps what was said twice', async () => {
    const source = srt(
      ['00:00:01', '{\\an8}<i>Is a < b</i>\r\nin'],
      ['00:00:02', '1984'],
      ['00:00:03', 'No!'],
      ['00:00:04', 'No!'],
      ['01:02:03', '<font color="red">Later.</font>'],
    );
    expect((await read('a.srt', source)).text).toBe('[00:00:01] Is a < b in 1984 No! No!\n\n[01:02:03] Later.');
  });

  test('VTT keeps speakers, and drops notes, styles and cue names', async () => {
    const source =
      'WEBVTT\n\nSTYLE\n::cue {}\n\nintro\n00:01.000 --> 00:02.000 align:left\n<v.loud Ann>R&amp;D\nis here.</v>\n\nNOTE check\nthis\n\n00:02.000 --> 00:03.000\n<v Bo>Good.';
    expect((await read('a.vtt', source)).text).toBe('[00:00:01] Ann: R&D is here.\n\n[00:00:02] Bo: Good.');
  });

  test('rolling captions give each word once', async () => {
    const screens = [
      ' \nwe<00:00:00.500><c> sail</c>',
      'we sail\n ',
      'we sail\nat',
      'we sail\nat dawn',
      'at dawn\ntoday',
    ];
    const cues = screens.map((text, at) => `00:0${at}.000 --> 00:0${at + 1}.000\n${text}`);
    expect((await read('a.vtt', `WEBVTT\n\n${cues.join('\n\n')}`)).text).toBe('[00:00:00] we sail at dawn today');
  });

  test('a cut timing and other text are refused', async () => {
    await refused(read('a.srt', `${srt(['00:00:01', 'Hi'])}\r\n2\r\n00:00:02,000 --> 00`), /Line 6/);
    await refused(read('a.srt', 'Just words.'), /not a subtitle file/);
  });
});

describe('headings', () => {
  test('in reStructuredText, styles rank as they come, and code holds none', async () => {
    const document = await read(
      'a.rst',
      '=======\n Guide\n=======\n\nRun::\n\n  # install\n  Fake\n  ====\n\n:mod:`os` and __init__\n======================\n\n.. code-block:: sh\n\n   # more\n\n----\n\n# of items\n\nDeep\n~~~~\n\n== ==\na  b\n== ==\n\nBack\n====\n\nEnd.',
    );
    expect(document.title).toBe('Guide');
    expect(document.text).toContain('```\n# install\nFake\n====\n```');
    expect(await outline(document)).toEqual([
      'Guide',
      'Guide > os and __init__',
      'Guide > os and __init__ > Deep',
      'Guide > Back',
    ]);
  });

  test('in AsciiDoc, both forms count, and blocks and comments hold none', async () => {
    const document = await read(
      'a.adoc',
      '= Guide\n:app: Tide\n\nHi.\n\n[[use]]\n== Use {app}\n\n[source,sh]\n----\n# install\n\n== Fake\n----\n\n////\n== Gone\n////\n\n====\nExample\n====\n\n # literal\n\nOlder\n~~~~~\nEnd.',
    );
    expect(document).toMatchObject({ title: 'Guide', notices: [] });
    expect(document.text).toContain('```sh\n# install\n\n== Fake\n```');
    expect(document.text).not.toContain('Gone');
    expect(await outline(document)).toEqual(['Guide', 'Guide > Use Tide', 'Guide > Use Tide > Older']);
    expect((await read('a.adoc', 'Hi.\n\n----\ncode')).notices).toEqual([expect.stringContaining('line 3')]);
  });
});

describe('other text files', () => {
  test.each(['a.ini', 'a.cfg', 'a.conf', 'Dockerfile', 'Dockerfile.dev', 'Containerfile', 'GNUmakefile', 'a.mk'])(
    '%s is code',
    async (name) => expect(await read(name, '# note')).toMatchObject({ format: 'code', text: '# note', title: name }),
  );

  test.each(['a.mkd', 'a.mdwn', 'a.Rmd', 'a.qmd', 'a.mdoc', 'Dockerfile.md'])('%s is Markdown', async (name) =>
    expect(await read(name, '# Note')).toMatchObject({ format: 'markdown', title: 'Note' }),
  );

  test.each(['.env', 'prod.env', 'Dockerfile.env'])('%s is not read', (name) =>
    refused(read(name, 'A=1'), /not supported/, 'FILE_UNSUPPORTED'),
  );

  test("XML's declared encoding and the escapes of properties are followed", async () => {
    const xml = '<?xml version="1.0" encoding="ISO-8859-2"?><a>Łódź</a>';
    expect(await read('a.xml', iconv.encode(xml, 'iso-8859-2'))).toMatchObject({ text: xml, notices: [] });
    expect((await read('a.properties', 'a=Gr\\u00fcn C:\\\\ucafe')).text).toBe('a=Grün C:\\\\ucafe');
  });
});

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { chunkText } from '../../../src/chunk/chunk.js';
import { readPdf } from '../../../src/files/pdf/read.js';
import { drawnPdf, pdf } from '../../support/documents.js';

type Text = [text: string, x: number, y: number, size?: number, font?: string];

function write(page: PDFKit.PDFDocument, texts: Text[]) {
  for (const [text, x, y, size = 11, font = 'Helvetica'] of texts)
    page.font(font).fontSize(size).text(text, x, y, { lineBreak: false, baseline: 'alphabetic' });
}

async function read(draw: Text[] | ((page: PDFKit.PDFDocument) => unknown)) {
  const notices: string[] = [];
  const bytes = await drawnPdf(Array.isArray(draw) ? (page) => write(page, draw) : draw);
  return { ...(await readPdf(bytes, (notice) => notices.push(notice))), notices };
}

const textOf = async (draw: Parameters<typeof read>[0]) => (await read(draw)).text;
const cells = (rows: string[][], xs: number[], top = 100, step = 14): Text[] =>
  rows.flatMap((row, at) =>
    row.flatMap((text, column): Text[] => (text ? [[text, xs[column]!, top + at * step]] : [])),
  );
const markdown = ([header, ...rows]: string[][]) =>
  [header!, header!.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
const prose = (name: string, x: number, top: number, lines = 6): Text[] =>
  Array.from({ length: lines }, (_, at) => [
    `the ${name} text goes on in its line ${'abcdefghij'[at]} and so on`,
    x,
    top + at * 13,
  ]);
const linesOf = (texts: Text[]) => texts.map(([text]) => text);
const headingsOf = (text: string) => text.split(/[\n\f]/).filter((line) => line.startsWith('#'));

function grid(page: PDFKit.PDFDocument, xs: number[], ys: number[]) {
  for (const x of xs) page.moveTo(x, ys[0]!).lineTo(x, ys.at(-1)!).stroke();
  // A line may be a thin, filled rectangle.
  for (const y of ys) page.rect(xs[0]!, y, xs.at(-1)! - xs[0]!, 0.5).fill();
}

/** A page whose letters A to D stand for the given code points. */
const mapped = (codes: string[], shown: string) => (page: PDFKit.PDFDocument) => {
  const ToUnicode = page.ref({});
  const pairs = codes.map((code, at) => `<${41 + at}> <${code}>`).join(' ');
  ToUnicode.end(
    `begincmap 1 begincodespacerange <00> <FF> endcodespacerange ${codes.length} beginbfchar ${pairs} endbfchar endcmap`,
  );
  page.page.fonts.M = { Type: 'Font', Subtype: 'Type1', BaseFont: 'Helvetica', ToUnicode };
  page.addContent(`BT 1 0 0 -1 72 100 Tm /M 12 Tf ${shown} ET`);
};

describe('tables', () => {
  const ledger = [
    ['Item', 'Debit', 'Credit'],
    ['Rent', '500', ''],
    ['Sale', '', '500'],
  ];

  test('cells drawn from right to left are not glued', async () => {
    expect(await textOf(cells([['Travel', '12', '920.68']], [72, 200, 300]).reverse())).toBe('Travel 12 920.68');
  });

  test('cells drawn column by column keep their rows', async () => {
    const rows = [
      ['Alice', '100'],
      ['Bob', '200'],
    ];
    expect(await textOf(cells(rows, [72, 300]).sort((a, b) => a[1] - b[1]))).toBe(markdown(rows));
  });

  test('an empty cell keeps its place', async () => {
    expect(await textOf(cells(ledger, [72, 200, 300]))).toBe(markdown(ledger));
  });

  test('any table of labels and numbers comes out whole, in any order of drawing', async () => {
    const amount = fc.oneof({ weight: 4, arbitrary: fc.nat(99_999).map(String) }, fc.constant(''));
    const row = fc.tuple(fc.constantFrom('Rent', 'Sale', 'Office chairs'), fc.nat(999).map(String), amount, amount);
    const tables = fc.array(row, { minLength: 2, maxLength: 12 }).chain((body) => {
      const rows = [['Item', 'Count', 'Debit', 'Credit'], ...body];
      const texts = cells(rows, [72, 200, 300, 400]);
      return fc.tuple(fc.constant(rows), fc.shuffledSubarray(texts, { minLength: texts.length }));
    });
    await fc.assert(
      fc.asyncProperty(tables, async ([rows, texts]) => {
        expect(await textOf(texts)).toBe(markdown(rows));
      }),
      { seed: 15, numRuns: 30 },
    );
  });

  test('a wrapped cell stays in its row, and a bar in a cell is text', async () => {
    const rows = [
      ['Part', 'Use', 'Price'],
      ['Bolt', 'Holds the lid', '2'],
      ['', 'in place', ''],
      ['Nut', 'a|b', '1'],
    ];
    expect(await textOf(cells(rows, [72, 200, 350]))).toBe(
      markdown([rows[0]!, ['Bolt', 'Holds the lid in place', '2'], ['Nut', 'a\\|b', '1']]),
    );
  });

  test('cells that all wrap, and have no lines around them, are told by the order of drawing', async () => {
    const rows = [
      ['Driver', 'Tested on'],
      ['Drizzle on any of the pools that\nPostgres drivers have', 'The same, but statements go one\nAt a time'],
      ['A connection string, or a\nPool', 'Postgres 15'],
    ];
    const tops = [100, 116, 145];
    const text = await textOf(
      rows.flatMap((row, at) =>
        row.flatMap((cell, column) =>
          cell.split('\n').map((line, each): Text => [line, 72 + column * 160, tops[at]! + each * 13]),
        ),
      ),
    );
    expect(text).toBe(markdown(rows.map((row) => row.map((cell) => cell.replace('\n', ' ')))));
  });

  test('drawn lines give the cells, and a cell that spans rows is in each', async () => {
    const text = await textOf((page) => {
      grid(page, [70, 170, 270, 370], [90, 110, 170]);
      page.moveTo(170, 145).lineTo(370, 145).stroke();
      write(page, cells([['Region', 'City', 'Note']], [75, 175, 275], 104));
      write(page, [
        ['North', 75, 140],
        ['Oslo', 175, 124],
        ['Main ware-', 275, 124],
        ['house', 275, 137],
        ['Bergen', 175, 160],
      ]);
    });
    expect(text).toBe(
      markdown([
        ['Region', 'City', 'Note'],
        ['North', 'Oslo', 'Main warehouse'],
        ['North', 'Bergen', ''],
      ]),
    );
  });

  test('rows without lines between them are kept apart, and a title in the frame is no header', async () => {
    const rows = [
      ['Name', 'Count'],
      ['Bolts', '10'],
      ['Nuts', '20'],
      ['Pins', '30'],
    ];
    const text = await textOf((page) => {
      page.rect(70, 65, 200, 100).stroke();
      grid(page, [70, 170, 270], [88, 105, 165]);
      write(page, [['Stock', 75, 80], ...cells(rows, [75, 175], 100, 18)]);
    });
    expect(text).toBe(`Stock\n\n${markdown(rows)}`);
  });

  test('columns without a line between them are kept apart', async () => {
    const rows = [
      ['Model', 'Input', 'Score'],
      ['Small', 'Text', '0.5'],
      ['Large', 'Text', '0.7'],
      ['Huge', 'Images', '0.9'],
    ];
    const text = await textOf((page) => {
      grid(page, [70, 270, 370], [88, 105, 165]);
      write(page, cells(rows, [75, 175, 275], 100, 18));
    });
    expect(text).toBe(markdown(rows));
  });

  test('a number that touches the text of the next cell is parted from it, also on a page without the header', async () => {
    const header = ['Name', 'Units', 'Note'];
    const rows = [
      ['Bolts', '1200', 'late'],
      ['Nuts', '35', 'on time'],
      ['Pins', '7', 'lost'],
    ];
    const text = await textOf((page) => {
      write(page, cells([header], [72, 160, 200], 286));
      for (const sheet of [0, 1]) {
        if (sheet > 0) page.addPage();
        for (const [at, row] of rows.entries())
          write(page, cells([row], [72, 198 - page.fontSize(11).widthOfString(row[1]!), 200], 300 + at * 14));
      }
    });
    expect(text.split('\f')).toEqual([markdown([header, ...rows]), markdown([header, ...rows])]);
  });

  test('a new table on the next page keeps its own header', async () => {
    const next = [
      ['Region', '2023', '2024'],
      ['North', '5', '6'],
      ['South', '7', '8'],
    ];
    const text = await textOf((page) => {
      write(page, cells(ledger, [72, 200, 300]));
      write(page.addPage(), cells(next, [72, 200, 300]));
    });
    expect(text.split('\f')).toEqual([markdown(ledger), markdown(next)]);
  });

  test("an invoice's addresses are not the header of its items, and a small note stays in its row", async () => {
    const xs = [72, 250, 400];
    const text = await textOf([
      ...cells(
        [
          ['Acme Ltd', 'Date: 3 March'],
          ['High Street', 'Due: 2 April'],
        ],
        [72, 400],
      ),
      ...cells([['Item', 'Count', 'Amount']], xs, 146).map(([cell, x, y]): Text => [cell, x, y, 11, 'Helvetica-Bold']),
      ['Advice', 72, 170],
      ['Two days', 72, 182, 9],
      ...cells(
        [
          ['', '2', '900'],
          ['Licence', '10', '450'],
        ],
        xs,
        176,
        36,
      ),
    ]);
    expect(text.split('\n\n').at(-1)).toBe(
      markdown([
        ['Item', 'Count', 'Amount'],
        ['Advice Two days', '2', '900'],
        ['Licence', '10', '450'],
      ]),
    );
  });

  test('a column of mail addresses is part of a table', async () => {
    const rows = [
      ['Name', 'Mail', 'Role'],
      ['Ann', 'ann@example.com', 'Lead'],
      ['Bo', 'bo@example.com', 'Tester'],
    ];
    expect(await textOf(cells(rows, [72, 200, 350]))).toBe(markdown(rows));
  });

  test('a label halfway down its row gets the whole row', async () => {
    const text = await textOf([
      ...cells(
        [
          ['Term', 'Meaning'],
          ['Index', 'A sorted list'],
        ],
        [72, 200],
        100,
        24,
      ),
      ['Chunk', 72, 161],
      ...cells([['A part'], ['of a longer'], ['document']], [200], 148, 13),
    ]);
    expect(text).toBe(
      markdown([
        ['Term', 'Meaning'],
        ['Index', 'A sorted list'],
        ['Chunk', 'A part of a longer document'],
      ]),
    );
  });

  test('a row with an empty first cell is told from a wrapped one by the order of drawing', async () => {
    const xs = [72, 200, 300];
    const text = await textOf([
      ...cells(
        [
          ['Area', 'Page', 'Contents'],
          ['Set-up', 'The first'],
          ['', 'steps'],
        ],
        xs,
      ),
      ['Terms', 300, 114],
      ...cells(
        [
          ['', 'Drivers', 'Pools'],
          ['Search', 'Modes', 'Filters'],
        ],
        xs,
        142,
      ),
    ]);
    expect(text).toBe(
      markdown([
        ['Area', 'Page', 'Contents'],
        ['Set-up', 'The first steps', 'Terms'],
        ['', 'Drivers', 'Pools'],
        ['Search', 'Modes', 'Filters'],
      ]),
    );
  });

  test('dots that lead to an amount part two cells', async () => {
    const text = await textOf(
      cells(
        [
          ['Sales ..........', '120'],
          ['Costs ..........', '80'],
        ],
        [72, 140],
      ),
    );
    expect(text).toBe(
      markdown([
        ['Sales', '120'],
        ['Costs', '80'],
      ]),
    );
  });

  test.each([
    ['bullets', ['•', '•', '•']],
    ['numbers', ['1.', '2.', '3.']],
    ['references', ['[1]', '[2]', '[3]']],
  ])('a list with %s is no table', async (_name, markers) => {
    const rows = markers.map((marker) => [marker, 'An item of the list']);
    expect(await textOf(cells(rows, [72, 108]))).toBe(rows.map((row) => row.join(' ')).join('\n'));
  });
});

describe('table headers', () => {
  const xs = [72, 200, 270, 340, 410];
  const body = [
    ['Oslo', '11.5', '12.5', '13.5', '14.5'],
    ['Lima', '21.5', '22.5', '23.5', '24.5'],
    ['Pune', '31.5', '32.5', '33.5', '34.5'],
  ];
  const rule = (page: PDFKit.PDFDocument, y: number, from = 70, to = 460) =>
    page.moveTo(from, y).lineTo(to, y).stroke();

  test('wrapped names are joined, and a group stands over the columns that it underlines', async () => {
    const text = await textOf((page) => {
      write(page, [
        ['Rainfall by year', 260, 100],
        ['Mean', 410, 100],
        ...cells(
          [
            ['', 'First', 'Second', 'Third', 'of all'],
            ['City', 'year', 'year', 'year', 'three'],
          ],
          xs,
          116,
          12,
        ),
        ...cells(body, xs, 146),
      ]);
      rule(page, 88);
      rule(page, 104, 198, 380);
      rule(page, 133);
    });
    expect(text).toBe(
      markdown([
        ['City', 'Rainfall by year', '', '', 'Mean of all three'],
        ['City', 'First year', 'Second year', 'Third year', 'Mean of all three'],
        ...body,
      ]),
    );
  });

  test('names that are centred in their row are not columns of the page', async () => {
    const names: Text[] = [
      ['City', 72, 112],
      ...cells([['Rain'], ['in the'], ['spring']], [200], 100, 12),
      ...cells([['Rain'], ['in the'], ['autumn']], [270], 100, 12),
      ...cells([['Days'], ['with no'], ['rain at'], ['all']], [340], 94, 12),
      ...cells([['Days'], ['with'], ['some'], ['rain']], [410], 94, 12),
    ];
    const text = await textOf((page) => {
      write(page, [...names, ...cells(body, [72, 206, 276, 346, 416], 148)]);
      for (const y of [82, 135]) rule(page, y);
    });
    expect(text).toBe(
      markdown([
        ['City', 'Rain in the spring', 'Rain in the autumn', 'Days with no rain at all', 'Days with some rain'],
        ...body,
      ]),
    );
  });

  test('a header that is not joined to the grid below it is still its header', async () => {
    const header = ['City', 'Spring', 'Summer', 'Autumn', 'Winter'];
    const text = await textOf((page) => {
      write(page, [...cells([header], xs), ...cells(body, xs, 126, 20)]);
      rule(page, 86);
      grid(page, [70, 195, 265, 335, 405, 460], [112, 132, 152, 172]);
    });
    expect(text).toBe(markdown([header, ...body]));
  });

  test.each([
    ['amounts', ['Item Unit Kind Amount', 'Rent North Fixed 500', 'Power South  120', 'Total All All 620']],
    ['one amount', ['Item Unit Kind Amount', 'Rent North  500', 'Total All All 500']],
    ['years', ['Model Kind From To', 'Alpha Van 1990 1995', 'Beta  1996 2001', 'Gamma Bus 2002 2010']],
    ['words', ['Item State Owner', 'Roof Done Ann', 'Wall Open Bob', 'Door Late Cy', 'Gate Open Di', 'Path Done Ed']],
  ])('rows of %s above the only rule are no header', async (_name, lines) => {
    const rows = lines.map((line) => line.split(' '));
    const text = await textOf((page) => {
      write(page, cells(rows, xs, 100, 16));
      rule(page, 73 + 16 * rows.length);
    });
    expect(text).toBe(markdown(rows));
  });

  test('rows of data above a grid are not joined into its header', async () => {
    const text = await textOf((page) => {
      write(page, [...cells(body, xs), ...cells(body, xs, 156, 20)]);
      rule(page, 86);
      grid(page, [70, 195, 265, 335, 405, 460], [142, 162, 182, 202]);
    });
    expect(text).toBe(`${markdown(body)}\n\n${markdown(body)}`);
  });

  test('a bold label after a gap does not part rows from their header', async () => {
    const header = ['City', 'Spring', 'Summer', 'Autumn', 'Winter'];
    const label: Text = ['Projected', 72, 170, 11, 'Helvetica-Bold'];
    expect(await textOf([...cells([header, ...body], xs), label, ...cells(body, xs, 184)])).toBe(
      markdown([header, ...body, ['Projected', '', '', '', ''], ...body]),
    );
  });

  test('the first line of a cell that stands on its baseline stays out of the row above', async () => {
    const at = [72, 200, 400];
    const texts: Text[] = [
      ...cells(
        [
          ['Name', 'Address', 'Zip'],
          ['Acme', '1 Mill Road', '73159'],
        ],
        at,
      ),
      ['Brio', 72, 142],
      ['77 East Harbour', 200, 128],
      ['Street', 200, 142],
      ['74115', 400, 142],
    ];
    expect(await textOf(texts)).toBe(
      markdown([
        ['Name', 'Address', 'Zip'],
        ['Acme', '1 Mill Road', '73159'],
        ['Brio', '77 East Harbour Street', '74115'],
      ]),
    );
  });

  test('a border around the page does not take the place of the grid inside it', async () => {
    const text = await textOf((page) => {
      write(page, [['Annex', 420, 62], ...cells(body, xs, 126, 60)]);
      page.rect(50, 70, 430, 240).stroke();
      page.rect(400, 50, 100, 40).stroke();
      grid(page, [70, 195, 265, 335, 405, 460], [100, 160, 220, 280]);
    });
    expect(text).toBe(`Annex\n\n${markdown(body)}`);
  });

  test('lines that are drawn only in the last columns part the rows of all', async () => {
    const text = await textOf((page) => {
      write(page, cells(body, xs, 114, 20));
      grid(page, [70, 195, 265, 335, 405, 460], [100, 160]);
      for (const y of [120, 140]) rule(page, y, 335);
    });
    expect(text).toBe(markdown(body));
  });

  test('a line that is drawn only in the header parts the values below it', async () => {
    const rows = [
      ['City', 'Wettest month', 'Driest month'],
      ['Oslo', 'August', 'April'],
      ['Pune', 'July', 'March'],
    ];
    const text = await textOf((page) => {
      write(page, cells(rows, [72, 200, 340], 114, 20));
      grid(page, [70, 195, 460], [100, 120, 140, 160]);
      page.moveTo(335, 100).lineTo(335, 120).stroke();
    });
    expect(text).toBe(markdown(rows));
  });
});

describe('reading order', () => {
  const [left, right] = [prose('left', 72, 200), prose('right', 320, 200)];

  test.each([
    ['column by column', [...left, ...right]],
    ['the right column first', [...right, ...left]],
    ['straight across', left.flatMap((line, at) => [line, right[at]!])],
  ])('two columns drawn %s are read one after the other', async (_name, texts) => {
    expect((await textOf(texts)).split(/\n+/)).toEqual(linesOf([...left, ...right]));
  });

  test('a table across the page stays whole above two columns', async () => {
    const rows = [
      ['Model', 'Size', 'Score'],
      ['Small', '10', '0.5'],
      ['Large', '70', '0.9'],
    ];
    expect(await textOf([...cells(rows, [72, 200, 400]), ...left, ...right])).toBe(
      [markdown(rows), linesOf(left).join('\n'), linesOf(right).join('\n')].join('\n\n'),
    );
  });

  test('what is drawn above the columns is read before them', async () => {
    const authors: Text[] = [
      ['Ann Lee', 100, 120],
      ['ann@example.com', 100, 133],
      ['Bo Berg', 350, 120],
      ['bo@example.com', 350, 133],
    ];
    const texts = [...authors, ...left, ...right];
    expect((await textOf(texts)).split(/\n+/)).toEqual(linesOf(texts));
  });

  test('lines drawn from the foot up are read from the top down', async () => {
    expect((await textOf(left.toReversed())).split('\n')).toEqual(linesOf(left));
  });
});

test('no word is lost or doubled, wherever it stands', async () => {
  const places = fc.uniqueArray(fc.tuple(fc.nat(6), fc.nat(14)), {
    minLength: 1,
    maxLength: 70,
    size: 'max',
    selector: String,
  });
  await fc.assert(
    fc.asyncProperty(places, async (all) => {
      const texts = all.map(
        ([column, row], at): Text => [`w${at}`, 72 + column * 60, 100 + row * 14, at % 9 ? 11 : 14],
      );
      expect((await textOf(texts)).match(/w\d+/g)!.sort()).toEqual(linesOf(texts).sort());
    }),
    { seed: 15, numRuns: 30 },
  );
});

describe('letters', () => {
  // A to D are 4, 7, a full stop as InDesign maps it, and x.
  test.each([
    ['(ABCA) Tj', '47.4'],
    ['(AB) Tj (C) Tj (A) Tj', '47.4'],
    ['(DDC DD) Tj', 'xx. xx'],
    ['(DD CAB) Tj', 'xx .47'],
    ['(AB) Tj 90 0 Td (CBA) Tj', '47 .74'],
    ['(DD) Tj 90 0 Td (CBA) Tj', 'xx .74'],
    ['(ABC) Tj 90 0 Td (BA) Tj', '47. 74'],
    ['[(ABC) -300 (AB)] TJ', '47. 47'],
    ['(DDCCCCCCAB) Tj', 'xx 47'],
    ['(DD C C CAB) Tj', 'xx 47'],
  ])('a full stop that pdf.js takes for a space is kept, unless it leads: %s', async (shown, expected) => {
    expect(await textOf(mapped(['0034', '0037', '0020002E', '0078'], shown))).toBe(expected);
  });

  test('letters that are drawn under the whole text are read once', async () => {
    const texts: Text[] = [
      ['H', 72, 100],
      ['1', 200, 100],
      ['9', 209.2, 100],
      ['Hefty', 72, 100],
      ['1.9', 200, 100],
    ];
    expect(await textOf(texts)).toBe('Hefty 1.9');
  });

  test('a cell that is drawn over the overflow of the one before is kept', async () => {
    expect(
      await textOf([
        ['Room 7 is on floor 7 of 7', 72, 100],
        ['7', 165, 100],
      ]),
    ).toMatch(/^(\D*7){4}$/);
  });

  test.each([
    ['20', 'Back order until June 2020'],
    ['Ann', 'Name: ________ And then sign'],
  ])('the value %s is kept under later text that has its letters', async (value, later) => {
    expect(
      await textOf([
        [value, 110, 100],
        [later, 72, 100],
      ]),
    ).toBe(`${later} ${value}`);
  });

  test('text drawn twice is read once', async () => {
    expect(
      await textOf([
        ['Total 2011', 72, 100],
        ['Total 2011', 72.3, 100.2],
      ]),
    ).toBe('Total 2011');
  });

  test('letters that are each drawn twice are read once, and double letters stay', async () => {
    const text = await textOf((page) => {
      let x = 72;
      for (const letter of 'Booklist 2001') {
        write(page, [
          [letter, x, 100],
          [letter, x + 0.3, 100],
        ]);
        x += page.widthOfString(letter);
      }
    });
    expect(text).toBe('Booklist 2001');
  });

  test('an accent set over a letter joins it, and one beside a letter does not', async () => {
    const shown = String.raw`[(J\264) 444 (egou, M\250) 444 (uller, Franc) 416 (\270) -83 (ois, it\264s)] TJ`;
    const text = await textOf((page) => {
      page.page.fonts.T = { Type: 'Font', Subtype: 'Type1', BaseFont: 'Helvetica', Encoding: 'WinAnsiEncoding' };
      page.addContent(`BT 1 0 0 -1 72 100 Tm /T 12 Tf ${shown} ET`);
    });
    expect(text).toBe('Jégou, Müller, François, it´s');
  });

  test('a drop capital starts its word', async () => {
    const text = await textOf([
      ['T', 72, 113, 30],
      ['he first line', 91, 100],
      ['and the second', 91, 113],
    ]);
    expect(text).toBe('The first line\nand the second');
  });

  test('Arabic that is drawn letter by letter reads from the right, with a notice', async () => {
    const shown = ['A', 'B', 'C', 'D'].map((letter, at) => `1 0 0 -1 ${100 - at * 8} 100 Tm (${letter}) Tj`).join(' ');
    expect(await read(mapped(['0633', '0644', '0627', '0645'], shown))).toMatchObject({
      text: 'سلام',
      notices: [expect.stringMatching(/right to left.*: 1\./)],
    });
  });

  test('a font that does not say which letters it shows gets a notice', async () => {
    const { notices } = await read(mapped(['E001', 'E002', 'E003', 'E004'], '(ABCDABCD) Tj'));
    expect(notices).toEqual([expect.stringMatching(/garbled.*OCR: 1\./)]);
  });
});

describe('headings', () => {
  test('bold type that is hardly larger is a heading, and numbers give the level', async () => {
    const text = await textOf([
      ['1 Introduction', 72, 80, 11.4, 'Helvetica-Bold'],
      ...prose('first', 72, 100),
      ['1.1 Scope', 72, 200, 11, 'Helvetica-Bold'],
      ...prose('second', 72, 220),
    ]);
    expect(headingsOf(text)).toEqual(['# 1 Introduction', '## 1.1 Scope']);
  });

  test.each(['Never open the lid.', 'Table 2: Results', 'Please note:'])('%s in bold is no heading', async (line) => {
    const text = await textOf([
      ...prose('first', 72, 100),
      [line, 72, 200, 11, 'Helvetica-Bold'],
      ...prose('second', 72, 220),
    ]);
    expect(text.split('\n')).toContain(line);
  });

  test('a line that a bookmark names is a heading, even in plain type', async () => {
    const text = await textOf((page) => {
      page.outline.addItem('Returns');
      write(page, [...prose('first', 72, 100), ['Returns', 72, 200], ...prose('second', 72, 220)]);
    });
    expect(headingsOf(text)).toEqual(['# Returns']);
  });

  const around = prose('first', 72, 100).concat(prose('second', 72, 220));

  test.each<[string, Text, string]>([
    ['another colour', ['Returns', 72, 200], 'blue'],
    ['another font', ['Returns', 72, 200, 11, 'Times-Roman'], 'black'],
    ['slightly larger type', ['Returns', 72, 200, 12], 'black'],
    ['large type with few letters', ['Q3 2024', 72, 200, 18], 'black'],
  ])('a line in %s is a heading', async (_name, line, colour) => {
    const text = await textOf((page) => {
      write(page, around);
      write(page.fillColor(colour), [line]);
    });
    expect(headingsOf(text)).toEqual([`# ${line[0]}`]);
  });

  test('a bold line between two sentences needs no space around it', async () => {
    const sentence = 'The goods may be sent back within thirty days of the sale.';
    const text = await textOf([
      [sentence, 72, 100],
      ['Refunds', 72, 113, 11, 'Helvetica-Bold'],
      [sentence, 72, 126],
    ]);
    expect(headingsOf(text)).toEqual(['# Refunds']);
  });

  test('widely spaced capitals are words', async () => {
    const text = await textOf((page) => {
      write(page, around);
      page.font('Helvetica-Bold').text('TEAM', 72, 190, { characterSpacing: 3 });
    });
    expect(headingsOf(text)).toEqual(['# TEAM']);
  });

  test.each([
    ['H2', ['# npm install']],
    ['P', []],
  ])('a plain line with the tag %s gives the headings %j', async (tag, headings) => {
    const text = await textOf((page) => {
      write(page, around);
      page.addStructure(page.struct(tag, {}, () => write(page, [['npm install', 72, 200]])));
    });
    expect(headingsOf(text)).toEqual(headings);
  });

  test('a turned stamp in the margin is kept, and heads nothing', async () => {
    const { text, format } = await read((page) => {
      write(page, [['Real Title', 72, 70, 16], ...prose('body', 72, 100)]);
      page.rotate(-90, { origin: [30, 500] });
      write(page, [['arXiv:2004.04906v3 [cs.CL]', 30, 500, 20]]);
    });
    expect(text).toContain('arXiv:2004.04906v3 [cs.CL]');
    expect((await chunkText(text, { format })).map(({ headings }) => headings)).toEqual([['Real Title']]);
  });
});

describe('running text', () => {
  const names = ['one', 'two', 'three', 'four', 'five', 'six'];
  const book = (margins: (at: number) => Text[]) =>
    textOf((page) => {
      for (const [at, name] of names.entries())
        write(at > 0 ? page.addPage() : page, [...margins(at), ...prose(name, 72, 150)]);
    });
  const bodies = names.map((name) => linesOf(prose(name, 72, 150)).join('\n'));

  test('a header and a footer of two lines go', async () => {
    const text = await book((at) => [
      ['Acme Annual Report', 72, 40, 14],
      ['Confidential', 72, 56],
      ['Acme Ltd', 72, 740],
      [`Page ${at + 1}`, 72, 753],
    ]);
    expect(text.split('\f')).toEqual(bodies);
  });

  test('headers that differ on left and right pages go', async () => {
    const text = await book((at) => [[at % 2 ? `${at + 1} A. Author` : `On Tables ${at + 1}`, 72, 40, 9]]);
    expect(text.split('\f')).toEqual(bodies);
  });

  test('a label that counts with the pages stays', async () => {
    const text = await book((at) => [[`Invoice ${at + 1}`, 72, 60]]);
    expect(text.split('\f')).toEqual(bodies.map((body, at) => `Invoice ${at + 1}\n\n${body}`));
  });

  test("a table's header stays on every page", async () => {
    const rowsOf = (name: string) => [
      ['Name', 'State'],
      [`Bolt ${name}`, 'Open'],
      [`Nut ${name}`, 'Closed'],
    ];
    const text = await book((at) => cells(rowsOf(names[at]!), [72, 300], 50, 24));
    expect(text.split('\f')).toEqual(names.map((name, at) => `${markdown(rowsOf(name))}\n\n${bodies[at]}`));
  });

  test('a title that only some slides share stays', async () => {
    const titles = ['Aims', 'Results', 'Results', 'Results', 'Costs', 'Plans'];
    expect(headingsOf(await book((at) => [[titles[at]!, 72, 60, 24]]))).toEqual(titles.map((title) => `# ${title}`));
  });
});

test.each([
  ['report_final.xlsx', undefined],
  ['Microsoft Word - Offer', undefined],
  ['PowerPoint Presentation', undefined],
  ['C:\\Users\\jo\\offer', undefined],
  ['Untitled-1', undefined],
  ['ar_2024_v3', undefined],
  ['Learning Node.js', 'Learning Node.js'],
  ['Document retention', 'Document retention'],
  ['1984', '1984'],
])('the title %s is read as %s', async (Title, title) => {
  expect((await readPdf(await pdf([['Text']], { info: { Title } }), () => {})).title).toBe(title);
});

// Turns the pieces of each page into its text, with # before headings and tables as in Markdown.
import { mapYielding } from '../../support/event-loop.js';
import { withAlignedTables } from './aligned-tables.js';
import { toColumns } from './columns.js';
import { repeatHeaders } from './continued-tables.js';
import { nearestLine } from './fields.js';
import { bodyOf, findHeadings, type Heading, rankHeadings, titleKey } from './headings.js';
import { joinHyphenated } from './hyphens.js';
import { commonest, type Line } from './lines.js';
import type { Page } from './page.js';
import { addTo, type Piece } from './pieces.js';
import { withRuledTables } from './ruled-tables.js';
import { marginLines, runningPieces } from './running-text.js';

export async function layOut(sheets: Page[], bookmarks: string[]): Promise<string[]> {
  const pages = await mapYielding(sheets, (page) => ({
    ...page,
    pieces: withRuledTables(page.pieces, page.rules, page.angle),
  }));
  const bodySize =
    commonest(
      sheets.flatMap(({ pieces }) => pieces),
      ({ size }) => Math.round(size * 10) / 10,
    ) ?? 0;
  const running = runningPieces(await mapYielding(pages, marginLines), bodySize);
  let header: Line | undefined;
  const laidOut = await mapYielding(pages, ({ pieces, angle, rules, fields, coloured }) => {
    const byAngle = new Map<number, Piece[]>([[angle, []]]);
    for (const piece of pieces) if (!running.has(piece)) addTo(byAngle, piece.angle, piece);
    const [upright, ...turned] = [...byAngle].map(([each, part]) =>
      toColumns(part).map((lines) => withAlignedTables(lines, each === angle ? rules.horizontal : [], header)),
    );
    const last = upright!.at(-1)?.at(-1);
    if (!last?.table || last.spans.length >= (header?.spans.length ?? 0)) header = last?.table && last;
    // Stamps, watermarks and the labels of axes come last, and are never headings.
    return { upright: upright!, turned: turned.flat(), fields, coloured };
  });
  repeatHeaders(laidOut.map(({ upright }) => upright.flat()));
  const body = bodyOf(
    laidOut.flatMap(({ upright }) => upright.flat()),
    bodySize,
  );
  const titles = new Set(bookmarks.map(titleKey));
  const headings = (
    await mapYielding(laidOut, ({ upright, coloured }) =>
      findHeadings(upright, body, titles, new Set(coloured.map(titleKey))),
    )
  ).flat();
  rankHeadings(headings);
  const headingOf = new Map(headings.flatMap((heading) => heading.lines.map((line) => [line, heading] as const)));
  const texts = await mapYielding(laidOut, ({ upright, turned, fields }) => {
    const lines = upright.flat();
    const values = new Map<Line | undefined, string[]>();
    for (const field of fields) addTo(values, nearestLine(lines, field), asText(field.text));
    const columns = [...upright, ...turned].map((column) => toText(column, headingOf, values));
    return [...(values.get(undefined) ?? []), ...columns].join('\n\n');
  });
  return joinHyphenated(texts);
}

// A space keeps a shell prompt or a comment from being taken for a heading, and a drawing for a table.
const asText = (text: string): string => text.replace(/^[#|]/, ' $&');

function toText(lines: Line[], headingOf: Map<Line, Heading>, values: Map<Line | undefined, string[]>): string {
  const gaps = lines.map((line, at) => line.y - (lines[at - 1] ?? line).y);
  const usualGap = gaps.slice(1).sort((a, b) => a - b)[Math.floor((gaps.length - 1) / 3)] ?? 0;
  const isBlock = (line: Line): boolean => headingOf.has(line) || !!line.table;
  const render = (line: Line, at: number): string => {
    const heading = headingOf.get(line);
    if (heading && heading.lines[0] !== line)
      return /\p{L}-$/u.test(lines[at - 1]!.text) && /^\p{L}/u.test(line.text) ? `\n${line.text}` : ` ${line.text}`;
    const separator =
      at === 0 ? '' : isBlock(line) || isBlock(lines[at - 1]!) || gaps[at]! > usualGap * 1.2 ? '\n\n' : '\n';
    if (line.table) return separator + toMarkdown(line.table);
    return separator + (heading ? `${'#'.repeat(heading.level)} ${line.text}` : asText(line.text));
  };
  return lines
    .map((line, at) => [render(line, at), ...(values.get(line) ?? [])].join(line.table ? '\n\n' : '\n'))
    .join('');
}

function toMarkdown([header, ...rows]: string[][]): string {
  return [header!, header!.map(() => '---'), ...rows]
    .map((row) => `| ${row.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`)
    .join('\n');
}

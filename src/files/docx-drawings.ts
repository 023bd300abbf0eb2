// The text of charts and SmartArt diagrams, which a DOCX file keeps in parts of their own.

import { type Block, bullet, type Cell, type MarkdownWriter, Runs } from './docx-markdown.js';
import { child, descendants, elements, integer, textOf, type XmlElement } from './docx-xml.js';

function paragraphs(parent: XmlElement | undefined): string[] {
  const runs = new Runs();
  return descendants(parent, 'a:p').map((paragraph) => {
    for (const part of descendants(paragraph, 'a:t', 'a:br')) runs.add(part.name === 'a:t' ? textOf(part) : ' ');
    return runs.take();
  });
}

export const diagramBlocks = (data: XmlElement | undefined): Block[] =>
  paragraphs(data).map((text) => ({ text, label: bullet }));

/** Its titles, and its data as a table with a column for each series. */
export function chartBlocks(chart: XmlElement | undefined, writer: MarkdownWriter): Block[] {
  const cell = (text = ''): Cell => ({ blocks: [{ text }] });
  const series = descendants(chart, 'c:ser');
  const epoch = /^(1|true)$/.test(child(chart, 'c:date1904')?.attributes.val ?? '') ? '1904-01-01' : '1899-12-30';
  const header = [cell(), ...series.map((one) => cell(descendants(child(one, 'c:tx'), 'c:v').map(textOf).join(' ')))];
  // The series of a scatter chart each have their own x values, so rows are matched by label too.
  const rows = new Map<string, Cell[]>();
  for (const [at, one] of series.entries()) {
    const labels = points(child(one, 'c:cat') ?? child(one, 'c:xVal'), epoch);
    for (const [index, value] of points(child(one, 'c:val') ?? child(one, 'c:yVal'), epoch)) {
      const key = `${index} ${labels.get(index)}`;
      const row = rows.get(key) ?? [cell(labels.get(index))];
      writer.fill(row, cell(), at + 1 - row.length);
      rows.set(key, row);
      row.push(cell(value));
    }
  }
  const titles = descendants(chart, 'c:title').flatMap(paragraphs);
  return [...titles.map((text) => ({ text })), { rows: [header, ...rows.values()] }];
}

function points(source: XmlElement | undefined, epoch: string): Map<number | undefined, string> {
  const [numbers] = descendants(source, 'c:numCache', 'c:numLit');
  const format = textOf(child(numbers, 'c:formatCode')).replace(/"[^"]*"|\[[^[\]]*\]|\\./g, '');
  const shown = (text: string): string => {
    const number = Number.parseFloat(text);
    if (!numbers || !Number.isFinite(number)) return text;
    if (/[dy]/i.test(format) && Math.abs(number) < 1e6)
      return new Date(Date.parse(epoch) + number * 86_400_000).toISOString().slice(0, 10);
    return format.includes('%') ? `${Number((number * 100).toPrecision(15))}%` : String(Number(number.toPrecision(15)));
  };
  const found = descendants(descendants(source, 'c:lvl')[0] ?? source, 'c:pt');
  return new Map(found.map((point) => [integer(point.attributes.idx), shown(textOf(elements(point)[0]))]));
}

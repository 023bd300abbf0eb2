// A chart's titles and the values that are saved with it. Word, PowerPoint and Excel write charts alike.

import { plainText } from './drawing-text.js';
import { general, numberFormat } from './number-formats.js';
import type { Block, MarkdownWriter } from './writer.js';
import { child, isTrue } from './xml-scan.js';
import { descendants, elements, textOf, type XmlElement } from './xml-tree.js';

const labelOf = (text: XmlElement | undefined): string =>
  plainText(child(text, 'rich')) || descendants(text, 'v').map(textOf).join(' ');

export const chartTitles = (root: XmlElement): string =>
  descendants(root, 'title')
    .map((title) => labelOf(child(title, 'tx')))
    .filter(Boolean)
    .join('\n');

/** Some writers leave the values in a workbook that the chart only refers to. */
export const lacksValues = (root: XmlElement): boolean =>
  descendants(root, 'val', 'yVal').some((values) => descendants(values, 'pt').length === 0);

export const readChart = (root: XmlElement, writer: MarkdownWriter): Promise<string> =>
  writer.write(chartBlocks(root, writer));

/** Its titles, and its data as a table with a column for each series. */
export function chartBlocks(root: XmlElement, writer: MarkdownWriter): Block[] {
  const is1904 = elements(root, 'date1904').some(({ attributes }) => isTrue(attributes.val ?? '1'));
  const pointsOf = (source: XmlElement | undefined): Map<string | undefined, string> => {
    const [pattern] = descendants(source, 'formatCode');
    const format = pattern && (numberFormat(textOf(pattern), is1904) ?? general);
    const points = new Map<string | undefined, string>();
    for (const point of descendants(source, 'pt')) {
      const value = textOf(child(point, 'v'));
      const shown = format && value && Number.isFinite(Number(value)) ? format.show(Number(value)) : value;
      // Categories of several levels come from the innermost out.
      points.set(point.attributes.idx, `${shown} ${points.get(point.attributes.idx) ?? ''}`);
    }
    return points;
  };
  const series = descendants(root, 'ser');
  const rows = new Map<string, string[]>();
  for (const [at, one] of series.entries()) {
    const categories = pointsOf(child(one, 'cat') ?? child(one, 'xVal'));
    for (const [index, value] of pointsOf(child(one, 'val') ?? child(one, 'yVal'))) {
      const category = categories.get(index) ?? '';
      // The series of a scatter chart each have their own x values.
      const key = `${index} ${category}`;
      if (!rows.has(key)) {
        writer.spend(16 * series.length);
        rows.set(key, [category, ...series.map(() => '')]);
      }
      rows.get(key)![at + 1] = value;
    }
  }
  const names = ['', ...series.map((one) => labelOf(child(one, 'tx')))];
  const cells = [names, ...rows.values()].map((row) => row.map((text) => ({ blocks: [{ text: text.trim() }] })));
  return [{ text: chartTitles(root) }, { rows: cells }];
}

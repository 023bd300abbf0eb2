// A chart's titles and the values that are saved with it. PowerPoint and Excel write charts alike.

import { plainText } from './pptx-text.js';
import { type Budget, paragraph } from './sheet-markdown.js';
import { child, childrenOf, descendants, isTrue, type Tag, textOf } from './sheet-xml.js';
import { table } from './slides.js';
import { general, numberFormat } from './xlsx-numbers.js';

const labelOf = (text: Tag | undefined): string =>
  plainText(child(text, 'rich')) || descendants(text, 'v').map(textOf).join(' ');

export const chartTitles = (root: Tag): string =>
  paragraph(
    descendants(root, 'title')
      .map((title) => labelOf(child(title, 'tx')))
      .join('\n'),
  );

export function readChart(root: Tag, budget: Budget): string {
  const is1904 = childrenOf(root, 'date1904').some(({ attributes }) => isTrue(attributes.val ?? '1'));
  const pointsOf = (source: Tag | undefined): Map<string | undefined, string> => {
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
        budget.spendCells(series.length);
        rows.set(key, [category, ...series.map(() => '')]);
      }
      rows.get(key)![at + 1] = value;
    }
  }
  const names = ['', ...series.map((one) => labelOf(child(one, 'tx')))];
  return [chartTitles(root), table([names, ...rows.values()], budget)].filter(Boolean).join('\n\n');
}

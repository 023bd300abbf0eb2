// Where the cells of a table lie: in which columns, between which rules, and in which order they are drawn.
import { isNumeric } from './cell-text.js';
import { type Line, type Span, toSpan } from './lines.js';
import type { Rule } from './rules.js';

export interface Column {
  left: number;
  right: number;
}

// Text that lies in more columns is scattered, and comparing them all would be slow.
export const mostColumns = 100;

export const overlaps = (a: Column, b: Column): boolean => a.left < b.right && b.left < a.right;

export const rulesBetween = (rules: Rule[], above: Line, below: Line): Rule[] =>
  rules.filter(
    ({ at, from, to }) => at > above.y && at < below.y - below.size / 2 && overlaps({ left: from, right: to }, below),
  );

export const firstDrawn = ({ pieces }: Span): number =>
  pieces.reduce((first, { order }) => Math.min(first, order), Infinity);

export const lastDrawn = ({ pieces }: Span): number => pieces.reduce((last, { order }) => Math.max(last, order), -1);

/** Lines with the most cells lay down the columns, so that a cell that spans several does not join them. */
export function findColumns(lines: Line[]): Column[] {
  const columns: Column[] = [];
  for (const { spans } of lines.toReversed().sort((a, b) => b.spans.length - a.spans.length))
    for (const { left, right } of spans) {
      const [column, another] = columns.filter((each) => overlaps(each, { left, right }));
      if (columns.length > mostColumns) return [];
      if (!column) columns.push({ left, right });
      else if (!another)
        Object.assign(column, { left: Math.min(left, column.left), right: Math.max(right, column.right) });
    }
  columns.sort((a, b) => a.left - b.left);
  // A heading set to the left and its numbers set to the right are one column.
  for (let at = columns.length - 1; at > 0; at--) {
    const pair = columns.slice(at - 1, at + 1) as [Column, Column];
    const [a, b] = pair.map((column) => lines.filter(({ spans }) => spans.some((span) => overlaps(span, column)))) as [
      Line[],
      Line[],
    ];
    if ([a, b].some((users) => users.length === 1 && users[0] === lines[0]) && !a.some((line) => b.includes(line)))
      columns.splice(at - 1, 2, { left: pair[0].left, right: pair[1].right });
  }
  return columns;
}

/** Cells that fill their columns are only a space apart. */
export function partAtColumns(span: Span, columns: Column[]): Span[] {
  const covered = columns.filter((column) => overlaps(column, span));
  if (covered.length < 2) return [span];
  const words = span.text.split(' ');
  if (words.length === covered.length && words.every(isNumeric))
    return covered.map((column, at) => ({ ...span, ...column, text: words[at]! }));
  const { pieces } = span;
  const cuts = pieces.flatMap((piece, at) => {
    const last = pieces[at - 1];
    const isApart = last && (piece.order !== last.order + 1 || piece.left - last.right > 0.35 * piece.size);
    return !last || (isApart && nearest(covered, piece) !== nearest(covered, last)) ? at : [];
  });
  return cuts.map((cut, at) => toSpan(pieces.slice(cut, cuts[at + 1])));
}

/** The place of the column that shares the most with some text, or else lies closest to it. */
export function nearest(columns: Column[], { left, right }: Column): number {
  const shared = columns.map((column) => Math.min(right, column.right) - Math.max(left, column.left));
  return shared.indexOf(Math.max(...shared));
}

// Reads a header of several lines, in which names are wrapped and a group's name stands over several columns.
import { cellText, isAmount, isCaption, isNumeric } from './cell-text.js';
import { type Line, leftOf, rightOf, type Span } from './lines.js';
import type { Rule } from './rules.js';
import { type Column, overlaps, rulesBetween } from './table-columns.js';

export interface Name extends Span {
  /** 0 for the name of a column, and for a group one more than the highest below it. */
  level: number;
}

export const mostHeaderLines = 7;

/** Whether the lines can be the header of a table with these columns. Its last line may name them by numbers. */
export const canBeHeader = (lines: Line[], columns: Column[]): boolean =>
  lines.length <= mostHeaderLines &&
  lines.some(({ spans }) => spans.length > 1) &&
  lines.every(({ table, text }) => !table && !isCaption(text)) &&
  lines
    .slice(0, -1)
    .every(({ spans }) => spans.filter(({ text }) => isAmount(text)).length < (columns.length - 1) / 2) &&
  !hasData(lines, columns);

/** A rule also stands above a total. A row of data has a label and numbers, and those are not the parts of a group. */
export function hasData(lines: Line[], [first]: Column[]): boolean {
  const labels = ({ left, spans }: Line, isValue: (text: string) => boolean): boolean =>
    !!first && left < first.right && spans.slice(1).some(({ text }) => isValue(text));
  const [above, last] = lines.slice(-2);
  return (
    lines.filter((line) => labels(line, isNumeric)).length > 1 ||
    (!!last && labels(last, isAmount) && above!.spans.length >= last.spans.length - 1)
  );
}

/** The names of the columns and of their groups, from the left. */
export function readNames(lines: Line[], rules: Rule[]): Name[] {
  const width = rightOf(lines) - leftOf(lines);
  const names: (Name & { top: Line; parts: Span[]; isCovered?: boolean })[] = [];
  for (const line of lines.toReversed()) {
    const open = names.filter(({ isCovered }) => !isCovered);
    for (const span of line.spans) {
      const underline = rulesBetween(rules, line, lines.at(-1)!)
        .filter(({ at, from, to }) => at - line.y < line.size && to - from < width)
        .map(({ from, to }) => ({ left: from, right: to }))
        .find((rule) => line.spans.every((other) => overlaps(other, rule) === (other === span)));
      const below = open.filter((name) => overlaps(name, underline ?? span));
      const [only, another] = below;
      if (only && !another && only.top !== line && !(underline && only.level > 0)) {
        only.parts.unshift(span);
        Object.assign(only, {
          top: line,
          left: Math.min(only.left, span.left),
          right: Math.max(only.right, span.right),
        });
        continue;
      }
      const members = below.filter(({ top }) => top !== line);
      for (const name of members) name.isCovered = true;
      const extent = members.length > 0 ? { left: leftOf(members), right: rightOf(members) } : span;
      const level = Math.max(-1, ...members.map((name) => name.level)) + 1;
      names.push({ ...span, left: extent.left, right: extent.right, level, top: line, parts: [span] });
    }
  }
  return names.map((name) => ({ ...name, text: cellText(name.parts) })).sort((a, b) => a.left - b.left);
}

/** The rows above the names of the columns. A column in no group has its name in each, as a merged cell does. */
export function groupRows(groups: Name[], columns: Column[], columnNames: string[]): string[][] {
  const levels = [...new Set(groups.map(({ level }) => level))].sort((a, b) => b - a);
  return levels.map((level) =>
    columns.map((column, at) => {
      const over = groups.filter((group) => group.level <= level && overlaps(group, column));
      const starting = over.filter((group) => group.level === level && !(at > 0 && overlaps(group, columns[at - 1]!)));
      return over.length === 0 ? columnNames[at]! : starting.map(({ text }) => text).join(' ');
    }),
  );
}

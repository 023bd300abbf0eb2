// A filled form's values are no part of its page's text.
import { type Line, tidy } from './lines.js';
import { turn } from './pieces.js';

export interface Annotation {
  /** Left, bottom, right, top. */
  rect: number[];
  fieldName?: string;
  alternativeText?: string;
  fieldValue?: unknown;
  password?: boolean;
  hidden?: boolean;
  /** Of a radio button, whose `fieldValue` is that of its whole group. */
  buttonValue?: unknown;
}

export interface Field {
  text: string;
  y: number;
}

export function toFields(annotations: Annotation[], angle: number): Field[] {
  return annotations.flatMap(
    ({ rect, fieldName, alternativeText, fieldValue, buttonValue = fieldValue, password, hidden }) => {
      const value = tidy([fieldValue ?? ''].flat().join(', '));
      if (password || hidden || value === '' || value === 'Off' || buttonValue !== fieldValue) return [];
      const [, y] = turn((rect[0]! + rect[2]!) / 2, (rect[1]! + rect[3]!) / 2, angle);
      return { text: tidy(`${alternativeText || fieldName}: ${value}`), y };
    },
  );
}

/** The printed line that a value is read after. */
export function nearestLine(lines: Line[], { y }: Field): Line | undefined {
  return lines.reduce((best, line) => (Math.abs(line.y - y) < Math.abs(best!.y - y) ? line : best), lines[0]);
}

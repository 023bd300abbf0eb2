// Finds the straight lines that a page draws, which show where a table's cells end.
import { turn } from './pieces.js';

/** A line at `at` on one axis, that runs from `from` to `to` on the other. */
export interface Rule {
  at: number;
  from: number;
  to: number;
}

export interface Rules {
  horizontal: Rule[];
  vertical: Rule[];
}

export interface Drawing {
  fnArray: number[];
  argsArray: unknown[];
}

type Matrix = [number, number, number, number, number, number];
type Point = [number, number];

/** Lines that are this near, in points, touch. */
export const tolerance = 2.5;
// A page with more is a map or a chart.
const mostRules = 1000;
// The steps of a path in pdf.js are move, line, cubic curve, quadratic curve and close. Each has so many numbers.
const numbersOfStep = [2, 2, 6, 4, 0];

export function findRules({ fnArray, argsArray }: Drawing, ops: Record<string, number>, angle: number): Rules {
  const found: Rules = { horizontal: [], vertical: [] };
  const add = ([x0, y0]: Point, [x1, y1]: Point): void => {
    const [width, height] = [Math.abs(x1 - x0), Math.abs(y1 - y0)];
    if (height <= tolerance && width > tolerance)
      found.horizontal.push({ at: (y0 + y1) / 2, from: Math.min(x0, x1), to: Math.max(x0, x1) });
    else if (width <= tolerance && height > tolerance)
      found.vertical.push({ at: (x0 + x1) / 2, from: Math.min(y0, y1), to: Math.max(y0, y1) });
  };
  const saved: Matrix[] = [];
  let matrix: Matrix = [1, 0, 0, 1, 0, 0];
  for (const [at, op] of fnArray.entries()) {
    const args = argsArray[at] as unknown[];
    if (op === ops.save || op === ops.paintFormXObjectBegin) saved.push(matrix);
    if (op === ops.restore || op === ops.paintFormXObjectEnd) matrix = saved.pop() ?? matrix;
    else if (op === ops.transform) matrix = multiply(matrix, args as Matrix);
    else if (op === ops.paintFormXObjectBegin && args[0]) matrix = multiply(matrix, args[0] as Matrix);
    else if (op === ops.constructPath && args[0] !== ops.endPath) {
      const isFilled = args[0] === ops.fill || args[0] === ops.eoFill;
      for (const points of outlines((args[1] as (ArrayLike<number> | null)[])[0] ?? [], matrix, angle)) {
        if (!isFilled) for (let to = 1; to < points.length; to++) add(points[to - 1]!, points[to]!);
        else if (points.length <= 8) {
          // Many programs draw a line as a thin, filled rectangle.
          const [xs, ys] = [points.map(([x]) => x), points.map(([, y]) => y)];
          add([Math.min(...xs), Math.min(...ys)], [Math.max(...xs), Math.max(...ys)]);
        }
      }
    }
  }
  const [horizontal, vertical] = [merge(found.horizontal), merge(found.vertical)];
  return horizontal.length + vertical.length > mostRules ? { horizontal: [], vertical: [] } : { horizontal, vertical };
}

const multiply = ([a, b, c, d, e, f]: Matrix, [g, h, i, j, k, l]: Matrix): Matrix => [
  a * g + c * h,
  b * g + d * h,
  a * i + c * j,
  b * i + d * j,
  a * k + c * l + e,
  b * k + d * l + f,
];

/** The corners of each stretch of straight lines in a path. */
function outlines(path: ArrayLike<number>, [a, b, c, d, e, f]: Matrix, angle: number): Point[][] {
  const found: Point[][] = [];
  let start: Point | undefined;
  for (let at = 0; at < path.length; at++) {
    const step = path[at]!;
    const numbers = numbersOfStep[step] ?? 0;
    at += numbers;
    const [x, y] = [path[at - 1]!, path[at]!];
    const point = numbers > 0 ? turn(a * x + c * y + e, b * x + d * y + f, angle) : start;
    if (!point) continue;
    if (step === 0) start = point;
    if (step === 1 || numbers === 0) found.at(-1)?.push(point);
    else found.push([point]);
  }
  return found;
}

/** Joins the strokes that make up one line, and gives lines that are nearly level the same position. */
function merge(rules: Rule[]): Rule[] {
  let level = -Infinity;
  for (const rule of rules.sort((a, b) => a.at - b.at)) {
    if (rule.at - level > tolerance) level = rule.at;
    rule.at = level;
  }
  const merged: Rule[] = [];
  for (const rule of rules.sort((a, b) => a.at - b.at || a.from - b.from)) {
    const last = merged.at(-1);
    if (last?.at === rule.at && rule.from <= last.to + tolerance) last.to = Math.max(last.to, rule.to);
    else merged.push(rule);
  }
  return merged;
}

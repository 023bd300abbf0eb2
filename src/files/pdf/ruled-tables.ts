// Finds the tables whose cells are drawn with lines.
import { cellText, isNumeric, isTable, toRows } from './aligned-tables.js';
import { type Line, share, toLines } from './lines.js';
import { addTo, type Piece, slice, turn } from './pieces.js';
import { type Rule, type Rules, tolerance } from './rules.js';

/** The pieces of a page, with one that stands for each table in place of those of its cells. */
export function withRuledTables(pieces: Piece[], rules: Rules, angle: number): Piece[] {
  let rest = pieces;
  for (const grid of findGrids(rules)) {
    const xs = edges(grid.vertical, grid.horizontal);
    const ys = edges(grid.horizontal, grid.vertical);
    if (xs.length < 3 || ys.length < 3 || xs.length * ys.length > 20_000) continue;
    const inside = new Set(
      rest.filter((piece) => {
        const [x, y] = centre(piece, angle);
        return !piece.table && x > xs[0]! && x < xs.at(-1)! && y > ys[0]! && y < ys.at(-1)!;
      }),
    );
    const table = inside.size > 0 && readGrid([...inside], grid, xs, ys, angle);
    if (!table) continue;
    const [first] = inside;
    rest = rest.filter((piece) => !inside.has(piece));
    rest.push({ ...first!, text: ' ', left: xs[0]!, right: xs.at(-1)!, y: ys[0]! + tolerance, angle, table });
  }
  return rest;
}

function centre(piece: Piece, angle: number): [number, number] {
  return turn(...turn((piece.left + piece.right) / 2, piece.y - 0.3 * piece.size, piece.angle), angle);
}

const reaches = ({ from, to }: Rule, at: number): boolean => at >= from - tolerance && at <= to + tolerance;

/** The sets of lines that touch each other. */
function findGrids({ horizontal, vertical }: Rules): Rules[] {
  const [across, down] = [new Set(horizontal), new Set(vertical)];
  const grids: Rules[] = [];
  for (const first of across) {
    const grid: Rules = { horizontal: [first], vertical: [] };
    const take = (from: Set<Rule>, rule: Rule): Rule[] =>
      [...from].filter((other) => reaches(rule, other.at) && reaches(other, rule.at) && from.delete(other));
    across.delete(first);
    for (const rule of grid.horizontal)
      for (const other of take(down, rule)) {
        grid.vertical.push(other);
        grid.horizontal.push(...take(across, other));
      }
    if (grid.vertical.length > 0) grids.push(grid);
  }
  return grids;
}

/** A table may be open at its sides, and then ends where the lines across it do. */
function edges(rules: Rule[], crossing: Rule[]): number[] {
  const ends = [Math.min(...crossing.map(({ from }) => from)), Math.max(...crossing.map(({ to }) => to))];
  return [...rules.map(({ at }) => at), ...ends]
    .sort((a, b) => a - b)
    .filter((at, index, all) => index === 0 || at - all[index - 1]! > 1.5 * tolerance);
}

function readGrid(pieces: Piece[], grid: Rules, xs: number[], ys: number[], angle: number): string[][] | undefined {
  const isDrawn = (rules: Rule[], at: number, along: number): boolean =>
    rules.some((rule) => Math.abs(rule.at - at) <= 2 * tolerance && along > rule.from && along < rule.to);
  const middle = (all: number[], at: number): number => (all[at]! + all[at + 1]!) / 2;
  const width = xs.length - 1;
  // A merged cell is known by the number of its first square.
  const owners: number[] = [];
  for (let row = 0; row + 1 < ys.length; row++)
    for (let column = 0; column < width; column++) {
      const at = owners.length;
      if (column > 0 && !isDrawn(grid.vertical, xs[column]!, middle(ys, row))) owners.push(owners[at - 1]!);
      else if (row > 0 && !isDrawn(grid.horizontal, ys[row]!, middle(xs, column))) owners.push(owners[at - width]!);
      else owners.push(at);
    }
  const parts = pieces.flatMap((piece) => (piece.angle === angle ? splitAtRules(piece, grid.vertical) : piece));
  const contents = new Map<number, Piece[]>();
  for (const piece of parts) {
    const [x, y] = centre(piece, angle);
    const [row, column] = [ys.findLastIndex((at) => at < y), xs.findLastIndex((at) => at < x)];
    addTo(contents, owners[Math.max(0, row) * width + Math.min(width - 1, Math.max(0, column))]!, piece);
  }
  const cells = new Map([...contents].map(([at, content]) => [at, toLines(content)]));
  const allLines = [...cells.values()].flat();
  // Where lines part only groups of columns, the gaps between the numbers show the rest.
  if (share(allLines, ({ spans }) => spans.filter(({ text }) => isNumeric(text)).length > 1) > 0.15) {
    const rows = parts.every((piece) => piece.angle === angle) && toRows(toLines(parts), grid.horizontal);
    if (rows) return rows;
  }
  const rows = ys.slice(1).flatMap((_, row) => {
    const band = owners.slice(row * width, (row + 1) * width);
    if (!band.some((owner) => owner >= row * width && cells.has(owner))) return [];
    // A cell that spans rows is repeated in each, so that a row is whole by itself.
    const lines = band.map((owner, column) =>
      owner % width === column && (owner >= row * width || cells.get(owner)?.length! <= 3)
        ? (cells.get(owner) ?? [])
        : [],
    );
    return splitBand(lines, row > 0 && ys.length <= 4);
  });
  const table = rows.map((row) => row.filter((_, column) => rows.some((other) => other[column])));
  // A frame around the columns of a page is no table.
  return isTable(table) && table.flat().every((text) => text.length < 2000) ? table : undefined;
}

/** pdf.js joins cells that are close together. */
function splitAtRules(piece: Piece, vertical: Rule[]): Piece[] {
  const { text, left, right, size, y } = piece;
  const rule = vertical.find(
    (rule) => rule.at > left + size / 2 && rule.at < right - size / 2 && reaches(rule, y - size / 3),
  );
  if (!rule) return [piece];
  const place = ((rule.at - left) / (right - left)) * text.length - 0.5;
  const [space] = [text.lastIndexOf(' ', place), text.indexOf(' ', place)]
    .filter((at) => at > 0 && Math.abs(at - place) < 2 + text.length / 10)
    .sort((a, b) => Math.abs(a - place) - Math.abs(b - place));
  if (!space) return [piece];
  return [
    { ...slice(piece, 0, space), right: rule.at },
    { ...slice(piece, space + 1, text.length), left: rule.at },
  ].flatMap((part) => splitAtRules(part, vertical));
}

/** The space between two lines holds several rows if numbers stand above each other, or if it is the whole body. */
function splitBand(cells: Line[][], isBody: boolean): string[][] {
  const stacks = cells.filter((lines) => lines.length > 1 && share(lines, ({ text }) => isNumeric(text)) > 0.7);
  const filled = cells.filter((lines) => lines.length > 0);
  const isEven = filled.length > 1 && filled.every((lines) => lines.length === filled[0]!.length && lines.length > 1);
  const isList =
    isBody && isEven && filled[0]!.length > 2 && share(filled.flat(), ({ text }) => /^\p{Ll}.* .* /u.test(text)) < 0.2;
  if (stacks.length < (isEven || isBody ? 1 : 2) && !isList) return [cells.map(cellText)];
  const [guide] = (stacks.length > 0 ? stacks : filled).toSorted((a, b) => b.length - a.length) as [Line[]];
  const rows = guide.map(() => cells.map((): Line[] => []));
  for (const [column, lines] of cells.entries())
    for (const line of lines) {
      const row = guide.findLastIndex(({ y }) => y < line.y + line.size / 3);
      const isShared =
        lines.length === 1 &&
        Math.abs(line.y - (guide[0]!.y + guide.at(-1)!.y) / 2) < 1 &&
        !isNumeric(line.text) &&
        column === 0;
      for (const each of isShared ? rows : [rows[Math.max(0, row)]!]) each[column]!.push(line);
    }
  return rows.map((row) => row.map(cellText));
}

// Finds the tables whose cells are drawn with lines.
import { cellText, isAmount, isMarker, isNumeric, isTable } from './cell-text.js';
import { isRightToLeft, type Line, leftOf, rightOf, share, toLines } from './lines.js';
import { addTo, type Piece, slice, turn } from './pieces.js';
import { type Rule, type Rules, tolerance } from './rules.js';
import { findColumns } from './table-columns.js';
import { hasData } from './table-header.js';
import { toRows } from './table-rows.js';

// The rows of a taller table are found by how they line up, which is quicker.
const mostLines = 1000;
// In points.
const tallestHeader = 80;

/** The pieces of a page, with one that stands for each table in place of those of its cells. */
export function withRuledTables(pieces: Piece[], rules: Rules, angle: number): Piece[] {
  let rest = pieces;
  for (const grid of withoutFrames(findGrids(rules))) {
    let xs = edges(grid.vertical, grid.horizontal);
    const ys = edges(grid.horizontal, grid.vertical);
    // A title or a note inside the frame is text, so that the first row is the header.
    const isUndivided = (at: number): boolean => {
      const y = (ys.at(at)! + ys.at(at + 1)!) / 2;
      return !grid.vertical.some(
        (rule) =>
          rule.at > xs[0]! + 2 * tolerance && rule.at < xs.at(-1)! - 2 * tolerance && y > rule.from && y < rule.to,
      );
    };
    if (ys.length > 3 && isUndivided(0)) ys.shift();
    if (ys.length > 3 && isUndivided(-2)) ys.pop();
    if (xs.length < 3 || ys.length < 3 || xs.length * ys.length > 20_000) continue;
    const inside = new Set(
      rest.filter((piece) => {
        const [x, y] = centre(piece, angle);
        return !piece.table && x > xs[0]! && x < xs.at(-1)! && y > ys[0]! && y < ys.at(-1)!;
      }),
    );
    if (inside.size === 0 || toLines([...inside]).length > mostLines) continue;
    grid.vertical.push(
      ...undrawnRules(
        [...inside].filter((piece) => piece.angle === angle),
        xs,
        ys,
      ),
    );
    xs = edges(grid.vertical, grid.horizontal);
    const opensWithData = [...inside].some(({ text, y }) => y < ys[1]! && isAmount(text));
    const header = opensWithData ? headerAbove(rest, rules, xs, ys[0]!, angle) : [];
    const table = readGrid([...inside], header, grid, xs, ys, angle);
    if (!table) continue;
    for (const piece of header.flat()) inside.add(piece);
    const [first] = inside;
    rest = rest.filter((piece) => !inside.has(piece));
    rest.push({ ...first!, text: ' ', left: xs[0]!, right: xs.at(-1)!, y: ys[0]! + tolerance, angle, table });
  }
  return rest;
}

/** The cells of a header that is not joined to its table, and lies under a rule of the same width. */
function headerAbove(pieces: Piece[], { horizontal }: Rules, xs: number[], top: number, angle: number): Piece[][] {
  const [left, right] = [xs[0]!, xs.at(-1)!];
  const above = pieces.filter(
    (piece) => piece.y < top && piece.y > top - tallestHeader && piece.right > left && piece.left < right,
  );
  const rule = horizontal.findLast(
    ({ at, from, to }) =>
      at > top - tallestHeader &&
      Math.abs(from - left) + Math.abs(to - right) < 2 * tolerance &&
      above.some(({ y }) => y > at),
  );
  const own = above.filter(({ y }) => rule && y > rule.at);
  const cells = xs
    .slice(1)
    .map((end, at) =>
      own.filter(
        ({ left, right }) =>
          left + right >= 2 * xs[at]! && left + right < 2 * end && right - left < end - xs[at]! + 2 * tolerance,
      ),
    );
  const isHeader =
    cells.flat().length === own.length &&
    own.every((piece) => piece.angle === angle && !piece.table) &&
    share(cells, (cell) => cell.length) > 0.6 &&
    !hasData(toLines(own), [{ left, right: xs[1]! }]);
  return isHeader ? cells : [];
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

/** A border around the page or a panel is no table, if one that fills much of it lies inside. */
function withoutFrames(grids: Rules[]): Rules[] {
  const reach = (rules: Rule[]): [number, number] => [
    Math.min(...rules.map(({ from }) => from)),
    Math.max(...rules.map(({ to }) => to)),
  ];
  const boxes = grids.map((grid) => {
    const [[left, right], [top, bottom]] = [reach(grid.horizontal), reach(grid.vertical)];
    return { grid, left, right, top, bottom, area: (right - left) * (bottom - top) };
  });
  const tables = boxes.filter(({ grid }) => grid.vertical.length > 2);
  return boxes
    .filter(
      ({ left, right, top, bottom, area }) =>
        !tables.some(
          (box) =>
            box.area > 0.4 * area && box.left > left && box.right < right && box.top > top && box.bottom < bottom,
        ),
    )
    .map(({ grid }) => grid);
}

/** A table may be open at its sides, and then ends where the lines across it do. */
function edges(rules: Rule[], crossing: Rule[]): number[] {
  const ends = [Math.min(...crossing.map(({ from }) => from)), Math.max(...crossing.map(({ to }) => to))];
  return [...rules.map(({ at }) => at), ...ends]
    .sort((a, b) => a - b)
    .filter((at, index, all) => index === 0 || at - all[index - 1]! > 1.5 * tolerance);
}

/** A gap that runs down a whole column parts it in two. The header may span the gap. */
function undrawnRules(pieces: Piece[], xs: number[], ys: number[]): Rule[] {
  return xs.slice(1).flatMap((end, column) => {
    const lines = toLines(
      pieces.filter(({ left, right }) => left > xs[column]! - tolerance && right < end + tolerance),
    );
    const parted = lines.filter(({ spans }) => spans.length > 1 && !isMarker(spans[0]!.text));
    if (parted.length < Math.max(3, lines.length / 3)) return [];
    const columns = findColumns(parted);
    return columns.slice(1).flatMap(({ left }, before) => {
      const at = (left + columns[before]!.right) / 2;
      const crossing = lines.findLast(({ spans }) => spans.some((span) => span.left < at && span.right > at));
      const from = crossing ? ys.find((y) => y > crossing.y) : ys[0];
      const below = parted.filter((line) => line.y > from! && line.left < at && line.right > at);
      return below.length >= Math.max(3, 0.6 * parted.length) ? { at, from: from!, to: ys.at(-1)! } : [];
    });
  });
}

function readGrid(
  pieces: Piece[],
  header: Piece[][],
  grid: Rules,
  xs: number[],
  ys: number[],
  angle: number,
): string[][] | undefined {
  const isDrawn = (rules: Rule[], at: number, along: number): boolean =>
    rules.some((rule) => Math.abs(rule.at - at) <= 2 * tolerance && along > rule.from && along < rule.to);
  const middle = (all: number[], at: number): number => (all[at]! + all[at + 1]!) / 2;
  const width = xs.length - 1;
  const parts = pieces.flatMap((piece) => (piece.angle === angle ? splitAtRules(piece, grid.vertical) : piece));
  const squares = new Map<number, Piece[]>();
  for (const piece of parts) {
    const [x, y] = centre(piece, angle);
    const [row, column] = [ys.findLastIndex((at) => at < y), xs.findLastIndex((at) => at < x)];
    addTo(squares, Math.max(0, row) * width + Math.min(width - 1, Math.max(0, column)), piece);
  }
  // A line that is drawn only in some rows still parts the text of others, if that keeps well clear of it.
  const standsApart = (at: number): boolean => {
    const [before, own] = [squares.get(at - 1), squares.get(at)];
    return !!before && !!own && leftOf(own) - rightOf(before) > 1.5 * own[0]!.size;
  };
  // And one that is drawn only in some columns parts the whole row, if others have amounts on both sides of it.
  const hasAmount = (at: number): boolean => squares.get(at)?.every(({ text }) => isAmount(text)) ?? false;
  const isRuled = ys.map((y, row) => {
    const drawn = xs.slice(1).map((_, column) => isDrawn(grid.horizontal, y, middle(xs, column)));
    const stacked = drawn.filter(
      (is, column) => !is && hasAmount(row * width + column) && hasAmount((row - 1) * width + column),
    );
    return stacked.length > 1 ? drawn.fill(true) : drawn;
  });
  // A merged cell is known by the number of its first square.
  const owners: number[] = [];
  for (let row = 0; row + 1 < ys.length; row++)
    for (let column = 0; column < width; column++) {
      const at = owners.length;
      if (column > 0 && !isDrawn(grid.vertical, xs[column]!, middle(ys, row)) && !standsApart(at))
        owners.push(owners[at - 1]!);
      else if (row > 0 && !isRuled[row]![column]) owners.push(owners[at - width]!);
      else owners.push(at);
    }
  const contents = new Map<number, Piece[]>();
  for (const [at, own] of squares) for (const piece of own) addTo(contents, owners[at]!, piece);
  const cells = new Map([...contents].map(([at, content]) => [at, toLines(content)]));
  const allLines = [...cells.values()].flat();
  // Where lines part only groups of columns, the gaps between the numbers show the rest.
  if (share(allLines, ({ spans }) => spans.filter(({ text }) => isNumeric(text)).length > 1) > 0.15) {
    const rows =
      parts.every((piece) => piece.angle === angle) && toRows(toLines([...header.flat(), ...parts]), grid.horizontal);
    if (rows) return rows;
  }
  const rows = ys.slice(1).flatMap((_, row) => {
    const band = owners.slice(row * width, (row + 1) * width);
    if (!band.some((owner) => owner >= row * width && cells.has(owner))) return [];
    // A cell that spans rows is repeated in each, so that a row is whole by itself.
    const lines = band.map((owner, column) =>
      owner % width === column && (owner >= row * width || (cells.get(owner)?.length ?? 0) <= 3)
        ? (cells.get(owner) ?? [])
        : [],
    );
    return splitBand(lines, row > 0 && ys.length <= 5);
  });
  if (header.length > 0) rows.unshift(header.map((cell) => cellText(toLines(cell))));
  const table = rows.map((row) => row.filter((_, column) => rows.some((other) => other[column])));
  if (isRightToLeft(table.join())) for (const row of table) row.reverse();
  // A frame around the columns of a page is no table.
  return isTable(table) && table.flat().every((text) => text.length < (table.length > 3 ? 4000 : 1000))
    ? table
    : undefined;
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

/** The space between two lines of a table may hold several rows. `isBody` says that the table has few lines. */
function splitBand(cells: Line[][], isBody: boolean): string[][] {
  const starts = rowStarts(
    cells.filter((lines) => lines.length > 0),
    isBody,
  );
  if (starts.length < 2) return [cells.map(cellText)];
  const rows = starts.map(() => cells.map((): Line[] => []));
  for (const [column, lines] of cells.entries())
    for (const line of lines) {
      const row = starts.findLastIndex((y) => y < line.y + line.size / 3);
      // A lone label halfway down is that of every row.
      const isShared = column === 0 && lines.length === 1 && Math.abs(line.y - (starts[0]! + starts.at(-1)!) / 2) < 2;
      for (const each of isShared ? rows : [rows[Math.max(0, row)]!]) each[column]!.push(line);
    }
  return rows.map((row) => row.map(cellText));
}

/** Rows show in numbers that stand above each other, and in lines or paragraphs that start level in every cell. */
function rowStarts(cells: Line[][], isBody: boolean): number[] {
  const [labels = [], ...others] = cells;
  const isLevel = (a: Line, b: Line): boolean => Math.abs(a.y - b.y) < a.size / 3;
  const isWrapped = (line: Line | undefined): boolean => /^[\p{Ll}(]/u.test(line?.text ?? '');
  const isEven = others.length > 0 && others.every((lines) => lines.length === labels.length);
  const stacks = cells.filter((lines) => lines.length > 1 && share(lines, ({ text }) => isNumeric(text)) > 0.7);
  if (stacks.length >= (isEven || isBody ? 1 : 2)) {
    const [numbers] = stacks.sort((a, b) => b.length - a.length) as [Line[]];
    const starts = numbers.map(({ y }) => y);
    if (labels.length <= numbers.length) return starts;
    // A label without numbers heads the rows below it, unless it goes on in the line that has them.
    for (const [at, label] of labels.entries()) {
      if (isWrapped(label) || numbers.some((line) => Math.abs(line.y - label.y) < 0.8 * label.size)) continue;
      const next = labels[at + 1];
      const row = next && isWrapped(next) ? numbers.findIndex((line) => isLevel(line, next)) : -1;
      if (row >= 0) starts[row] = label.y;
      else if (next) starts.push(label.y);
    }
    return starts.sort((a, b) => a - b);
  }
  if (!isBody || others.length === 0) return [];
  if (isEven && labels.length > 2 && share(cells.flat(), (line) => isWrapped(line) && / .* /.test(line.text)) < 0.2)
    return labels.map(({ y }) => y);
  const opens = (lines: Line[], at: number): boolean =>
    at === 0 || lines[at]!.y - lines[at - 1]!.y > 1.7 * lines[at]!.size;
  const starts = labels.filter(
    (label, at) =>
      at === 0 ||
      (opens(labels, at) &&
        others.every((lines) => lines.some((line, each) => isLevel(line, label) && opens(lines, each)))),
  );
  return others.length > 1 || starts.length > 2 ? starts.map(({ y }) => y) : [];
}

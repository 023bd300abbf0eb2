import { isAmount, isNumeric } from './cell-text.js';
import type { Line } from './lines.js';

/** Gives a table that goes on from the page before its header again, so that its rows keep their column names. */
export function repeatHeaders(pages: Line[][]): void {
  for (const [at, [first, second]] of pages.entries()) {
    // The name of a sheet may stand above it on every page.
    const isTitled = first?.text === pages[at - 1]?.[0]?.text;
    const [before, table] = [pages[at - 1]?.at(-1)?.table, first?.table ?? (isTitled ? second?.table : undefined)];
    if (!before || !table || before[0]!.length !== table[0]!.length) continue;
    const [header, last] = [before[0]!, before.at(-1)!];
    const isData = table[0]!.some((text, column) => isAmount(text) && isNumeric(last[column]!));
    if (isData && !header.some(isAmount) && header.join() !== table[0]!.join()) table.unshift(header);
  }
}

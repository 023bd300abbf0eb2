// pdf.js reports text without its colour, which shows only in the steps that draw a page.
import { commonest } from './lines.js';
import type { Drawing } from './rules.js';

/** The stretches of text whose colour is not that of most of the page. */
export function colouredTexts({ fnArray, argsArray }: Drawing, ops: Record<string, number>): string[] {
  const runs: { text: string; colour: unknown }[] = [];
  const saved: unknown[] = [];
  let colour: unknown = '#000000';
  for (const [at, op] of fnArray.entries()) {
    const first = (argsArray[at] as unknown[] | null)?.[0];
    if (op === ops.save) saved.push(colour);
    else if (op === ops.restore) colour = saved.pop() ?? colour;
    else if (op === ops.setFillRGBColor) colour = first;
    else if (op === ops.showText) {
      if (runs.at(-1)?.colour !== colour) runs.push({ text: '', colour });
      for (const glyph of first as ({ unicode?: string } | null)[]) runs.at(-1)!.text += glyph?.unicode ?? '';
    }
  }
  const usual = commonest(runs, (run) => run.colour);
  return runs.filter((run) => run.colour !== usual && run.text.length < 200).map(({ text }) => text.normalize('NFKC'));
}

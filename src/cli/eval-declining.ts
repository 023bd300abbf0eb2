// What each `declineBelow` would keep and turn away.
import type { Collection, Query, SearchOptions } from '../index.js';
import { columns, counted, showProgress } from './output.js';

export interface Declining {
  answerable: number;
  unanswerable: number;
  /** The shares of the answerable questions that are kept, and of the others that are turned away. */
  thresholds: { declineBelow: number; kept: number; turnedAway: number }[];
}

/** The highest `declineBelow` that keeps a question, by the rule of `context`. */
async function highestKeeping(docs: Collection, query: Query, options: SearchOptions): Promise<number> {
  const hasText = (typeof query === 'string' ? query : query.text)?.trim();
  if (hasText && (await docs.search(query, { ...options, mode: 'keyword', match: 'all', limit: 1 })).length > 0)
    return Infinity;
  return (await docs.search(query, { ...options, mode: 'vector' }))[0]?.similarity ?? -Infinity;
}

/** Round values across the similarities that were seen, since each model has its own range. */
function thresholdsFor(similarities: number[]): number[] {
  const sorted = similarities.filter(Number.isFinite).sort((a, b) => a - b);
  const [low = 0, high = 0] = [sorted[0], sorted.at(-1)];
  const span = Math.max(high - low, 0.01);
  const unit = 10 ** Math.floor(Math.log10(span / 20));
  const step = [1, 2, 5, 10].find((times) => span / (times * unit) <= 20)! * unit;
  const first = Math.floor(low / step);
  const length = Math.floor(high / step) + 2 - first;
  return Array.from({ length }, (_, at) => Number(((first + at) * step).toPrecision(10)));
}

export async function measureDeclining(
  docs: Collection,
  answerable: Query[],
  unanswerable: Query[],
  options: SearchOptions,
): Promise<Declining> {
  const all = [...answerable, ...unanswerable];
  const highest: number[] = [];
  for (const query of all) {
    highest.push(await highestKeeping(docs, query, { ...options, boost: undefined }));
    showProgress(highest.length / all.length, 'declineBelow');
  }
  const share = (values: number[], holds: (value: number) => boolean): number =>
    values.filter(holds).length / values.length;
  const rows = thresholdsFor(highest).map((declineBelow) => ({
    declineBelow,
    kept: share(highest.slice(0, answerable.length), (value) => value >= declineBelow),
    turnedAway: share(highest.slice(answerable.length), (value) => value < declineBelow),
  }));
  // Past the first value that turns away all that can be, a higher one only loses answers.
  const last = rows.findIndex(({ turnedAway }) => turnedAway === rows.at(-1)!.turnedAway);
  return { answerable: answerable.length, unanswerable: unanswerable.length, thresholds: rows.slice(0, last + 1) };
}

export function describeDeclining({ answerable, unanswerable, thresholds }: Declining): string {
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  return columns([
    [
      'declineBelow',
      `Keeps, of ${counted(answerable, 'question')} with an answer`,
      `Turns away, of ${unanswerable} without`,
    ],
    ...thresholds.map(({ declineBelow, kept, turnedAway }) => [
      String(declineBelow),
      percent(kept),
      percent(turnedAway),
    ]),
  ]);
}

// The cheapest setting at which a peer reaches a recall. It is chosen on the very questions that are then timed.
import type { Ask } from './contenders.js';
import { recallOf, seconds } from './measure.js';

const ladder = [10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 150, 200, 250, 300, 400, 500, 700, 1000];

/** Bisects `ef` for each `refine`, and takes the quickest that reaches `target`, or else the best recall. */
export async function leastEffort(
  search: (query: number, effort: Ask) => Promise<string[]>,
  truth: string[][],
  { target, limit = 10, refines = [undefined] }: { target: number; limit?: number; refines?: (number | undefined)[] },
): Promise<Ask> {
  const trials: { effort: Ask; recall: number; time: number }[] = [];
  for (const refine of refines) {
    const efs = ladder.filter((ef) => ef >= limit * (refine ?? 1));
    let last: (typeof trials)[number] | undefined;
    for (let [low, high] = [0, efs.length - 1]; low <= high; ) {
      const middle = (low + high) >> 1;
      const effort = { ef: efs[middle], refine };
      const found: string[][] = [];
      const time = await seconds(async () => {
        for (const query of truth.keys()) found.push(await search(query, effort));
      });
      const recall = recallOf(found, truth);
      if (recall >= target || !last || recall > last.recall) last = { effort, recall, time };
      if (recall >= target) high = middle - 1;
      else low = middle + 1;
    }
    trials.push(last!);
  }
  return trials.sort((a, b) => Math.min(b.recall, target) - Math.min(a.recall, target) || a.time - b.time)[0].effort;
}

export const describeEffort = ({ ef, refine }: Ask) => `ef ${ef}${refine ? `, refine ${refine}` : ''}`;

export const seconds = async (work: () => Promise<unknown>) => {
  const started = performance.now();
  await work();
  return (performance.now() - started) / 1000;
};

export const mean = (values: number[]) => values.reduce((sum, value) => sum + value, 0) / values.length;
export const percentile = (values: number[], share: number) =>
  values.toSorted((a, b) => a - b)[Math.floor(values.length * share)];
export const range = (length: number) => Array.from({ length }, (_, at) => at);

export interface Timing<Result> {
  p50: number;
  p95: number;
  results: Result[];
}

const turn = 25;

/** Times each runner on every query, after a warm-up. They take turns, so the machine's drift touches all alike. */
export async function race<Result>(runners: Record<string, (query: number) => Promise<Result>>, queries: number) {
  const entries = Object.entries(runners).map(([name, run]) => ({
    name,
    run,
    times: [] as number[],
    results: [] as Result[],
  }));
  for (const { run } of entries) for (let query = 0; query < Math.min(30, queries); query++) await run(query);
  for (let from = 0; from < queries; from += turn) {
    for (const [at, { run, times, results }] of entries.entries()) {
      for (let step = from; step < Math.min(queries, from + turn); step++) {
        // Each starts at another query, or one would warm the processor's cache for the next.
        const query = (step + at * 37) % queries;
        const started = performance.now();
        results[query] = await run(query);
        times.push(performance.now() - started);
      }
    }
  }
  const timing = ({ times, results }): Timing<Result> => ({
    p50: percentile(times, 0.5),
    p95: percentile(times, 0.95),
    results,
  });
  return Object.fromEntries(entries.map((entry) => [entry.name, timing(entry)]));
}

/** The mean share of the true neighbours that was found. A question that has none does not count. */
export const recallOf = (found: string[][], truth: string[][]) =>
  mean(
    truth.flatMap((wanted, at) =>
      wanted.length === 0 ? [] : wanted.filter((id) => found[at].includes(id)).length / wanted.length,
    ),
  );

export function printTable(title: string, header: string[], rows: (string | number)[][]) {
  const line = (cells: (string | number)[]) => `| ${cells.join(' | ')} |`;
  console.log([`\n### ${title}\n`, line(header), `|${'---|'.repeat(header.length)}`, ...rows.map(line)].join('\n'));
}

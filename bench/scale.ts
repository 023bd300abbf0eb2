// pg-rag against itself, on ten times the data.
import { runOnce } from '../test/support/databases.js';
import { contenders } from './contenders.js';
import { type DatasetOptions, openDataset } from './dataset.js';
import { shareKept } from './keyword.js';
import { load } from './load.js';
import { printTable, race, recallOf } from './measure.js';
import { describeIndex } from './recall.js';

export async function benchScale(serverUrl: string, options: DatasetOptions & { rows: number }) {
  const sizes = [];
  for (const rows of [options.rows, options.rows * 10]) {
    const dataset = await openDataset({ ...options, rows });
    sizes.push({ dataset, ...(await load(serverUrl, 'pg-rag', dataset)) });
  }
  await runOnce(serverUrl, 'checkpoint');
  const { queries, filterFor } = sizes[0].dataset;
  const stores = await Promise.all(sizes.map(({ url, dataset }) => contenders['pg-rag'](url, dataset)));
  const runners = stores.flatMap(({ search, keyword, hybrid }, size) => [
    [`vector ${size}`, (at: number) => search(queries[at])],
    [`topic ${size}`, (at: number) => search(queries[at], { filter: filterFor('topic', at) })],
    [`keyword ${size}`, (at: number) => keyword(queries[at])],
    [`hybrid ${size}`, (at: number) => hybrid(queries[at])],
  ]);
  const count = Math.min(200, queries.length);
  const timings = await race<string[]>(Object.fromEntries(runners), count);
  const questions = queries.slice(0, 100).map(({ text }) => text);
  const table = [];
  for (const [size, { dataset, drop, ...cost }] of sizes.entries()) {
    const cells = (key: string, truth: string[][]) => {
      const { p50, results } = timings[`${key} ${size}`];
      return [p50.toFixed(1), recallOf(results, truth.slice(0, count)).toFixed(3)];
    };
    table.push([
      dataset.rows.toLocaleString('en'),
      ...[cost.load, cost.index].map((time) => ((time * 1000) / dataset.rows).toFixed(2)),
      describeIndex(await stores[size].docs.index.status()),
      ...cells('vector', dataset.truth()),
      ...cells('topic', dataset.truth('topic')),
      timings[`keyword ${size}`].p50.toFixed(1),
      `${(100 * (await shareKept(stores[size].docs, questions))).toFixed(1)}%`,
      timings[`hybrid ${size}`].p50.toFixed(1),
      ...[cost.diskMb, cost.peakMb].map(Math.round),
    ]);
    await stores[size].close().then(drop);
  }
  printTable(
    `Ten times the data, ${options.dimensions.toLocaleString('en')} dimensions`,
    [
      'Chunks',
      'Load, ms a chunk',
      'Index, ms a chunk',
      'Index',
      'Vector p50, ms',
      'Recall',
      'One topic p50, ms',
      'Recall',
      'Keyword p50, ms',
      'Exact top ten kept',
      'Hybrid p50, ms',
      'Database, MB',
      'Node peak, MB',
    ],
    table,
  );
}

// pg-rag against itself, on ten times the data.
import { runOnce } from '../test/support/databases.js';
import { contenders } from './contenders.js';
import { createDataset, createQueries, exactNeighbors } from './dataset.js';
import { load } from './load.js';
import { printTable, race, recallOf } from './measure.js';

export async function benchScale(serverUrl: string) {
  const sizes = [];
  for (const rows of [50_000, 500_000]) {
    const dataset = createDataset(rows, 384);
    const queries = createQueries(dataset, 100);
    sizes.push({
      rows,
      queries,
      truth: exactNeighbors(dataset, queries),
      ...(await load(serverUrl, 'pg-rag', dataset)),
    });
  }
  await runOnce(serverUrl, 'checkpoint');
  const table = [];
  for (const { rows, queries, truth, url, drop, ...cost } of sizes) {
    const { docs, search, close } = await contenders['pg-rag'](url, 384);
    const { vector, hybrid } = await race<unknown>(
      { vector: (at) => search(queries[at].vector), hybrid: (at) => docs.search(queries[at]) },
      queries.length,
    );
    table.push([
      rows.toLocaleString('en'),
      ...[cost.load, cost.index].map((time) => ((time * 1000) / rows).toFixed(2)),
      (await docs.index.status()).efSearch,
      vector.p50.toFixed(1),
      recallOf(vector.results as string[][], truth).toFixed(3),
      hybrid.p50.toFixed(1),
      ...[cost.diskMb, cost.peakMb].map(Math.round),
    ]);
    await close().then(drop);
  }
  printTable(
    'Ten times the data',
    [
      'Chunks',
      'Load, ms a chunk',
      'Index, ms a chunk',
      'efSearch',
      'Vector p50, ms',
      'Recall',
      'Hybrid p50, ms',
      'Database, MB',
      'Node peak, MB',
    ],
    table,
  );
}

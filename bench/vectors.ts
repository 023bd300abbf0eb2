// Load, vector, filtered and hybrid search beside the peers, and tuning.
import { writeFileSync } from 'node:fs';
import { runOnce } from '../test/support/databases.js';
import { recallChart } from './chart.js';
import { contenders } from './contenders.js';
import { createDataset, createQueries, exactNeighbors, fields } from './dataset.js';
import { load, vectorIndexMb } from './load.js';
import { printTable, race, recallOf, throughput } from './measure.js';

const names = ['pg-rag', 'LangChain.js', 'Mastra'] as const;
const peers = names.slice(1);
const efforts = [20, 30, 40, 45, 50, 60, 80, 120, 140, 160, 180, 200, 240];
const times = (ratio: number) => `${ratio.toFixed(2)}×`;

export async function benchVectors(serverUrl: string) {
  const dataset = createDataset(50_000, 1536);
  const queries = createQueries(dataset, 200);
  const truth = exactNeighbors(dataset, queries);
  const loaded = {};
  const stores = {};
  for (const name of names) loaded[name] = await load(serverUrl, name, dataset);
  // At the default, Postgres would not use Mastra's vector index at all.
  await runOnce(serverUrl, `alter database ${new URL(loaded.Mastra.url).pathname.slice(1)} set random_page_cost = 1.1`);
  for (const name of names) stores[name] = await contenders[name](loaded[name].url, dataset.dimensions);
  await runOnce(serverUrl, 'checkpoint');
  const run = { queries, truth, stores, docs: stores['pg-rag'].docs };

  const total = (name: string) => loaded[name].load + loaded[name].index;
  printTable(
    'Load and index',
    ['', 'Load, s', 'Index, s', 'Against pg-rag', 'Vector index, MB', 'Database, MB', 'Node peak, MB'],
    names.map((name) => {
      const { load, index, indexMb, diskMb, peakMb } = loaded[name];
      return [
        name,
        load.toFixed(1),
        index.toFixed(1),
        times(total(name) / total('pg-rag')),
        ...[indexMb, diskMb, peakMb].map(Math.round),
      ];
    }),
  );
  const curves = await unfiltered(run);
  await filtered(run, dataset, loaded.Mastra.url);
  await tuning(run, loaded['pg-rag'].url);
  writeFileSync(`${import.meta.dirname}/../docs/recall-latency.svg`, recallChart(curves));
  for (const name of names) await stores[name].close().then(loaded[name].drop);
}

async function unfiltered({ queries, truth, stores, docs }) {
  const searcher = (name: string, ef?: number) => (at: number) =>
    stores[name].search(queries[at].vector, undefined, ef);
  const runners = {
    ...Object.fromEntries(names.map((name) => [name, searcher(name)])),
    hybrid: (at: number) => docs.search(queries[at]),
    ...Object.fromEntries(efforts.map((ef) => [`pg-rag ${ef}`, searcher('pg-rag', ef)])),
    ...Object.fromEntries([20, 40, 80, 240].map((ef) => [`Mastra ${ef}`, searcher('Mastra', ef)])),
  };
  const timings = await race(runners, queries.length);
  const point = (key: string) => ({ ms: timings[key].p50, recall: recallOf(timings[key].results, truth) });
  const row = async (label: string, key: string, ratio = '') => [
    label,
    timings[key].p50.toFixed(1),
    timings[key].p95.toFixed(1),
    key === 'hybrid' ? '' : point(key).recall.toFixed(3),
    Math.round(await throughput(runners[key], queries.length)),
    ratio,
  ];
  const rows = [];
  for (const peer of peers) {
    const ef = efforts.find((effort) => point(`pg-rag ${effort}`).recall >= point(peer).recall) ?? efforts.at(-1);
    rows.push(await row(peer, peer));
    rows.push(
      await row(
        `pg-rag at that recall (efSearch ${ef})`,
        `pg-rag ${ef}`,
        `${times(point(peer).ms / point(`pg-rag ${ef}`).ms)} as fast`,
      ),
    );
  }
  rows.push(await row(`pg-rag as tuned (efSearch ${(await docs.index.status()).efSearch})`, 'pg-rag'));
  rows.push(await row('pg-rag hybrid', 'hybrid', `${times(timings.hybrid.p50 / timings.Mastra.p50)} Mastra's time`));
  printTable('Search without a filter', ['', 'p50, ms', 'p95, ms', 'Recall', 'Per second, 8 clients', 'Ratio'], rows);
  return {
    'pg-rag': efforts.map((ef) => point(`pg-rag ${ef}`)),
    Mastra: ['Mastra 20', 'Mastra 40', 'Mastra 80', 'Mastra', 'Mastra 240'].map(point),
    'LangChain.js': [point('LangChain.js')],
  };
}

async function filtered({ queries, stores }, dataset, mastraUrl: string) {
  const rows = [];
  for (const indexed of [false, true]) {
    if (indexed) await stores.Mastra.indexMetadata(Object.keys(fields)).then(() => runOnce(mastraUrl, 'analyze'));
    for (const [field, every] of Object.entries(fields)) {
      const truth = exactNeighbors(dataset, queries, every);
      const racers = indexed ? ['pg-rag', 'Mastra'] : names;
      const searcher = (name: string) => (at: number) =>
        stores[name].search(queries[at].vector, { [field]: at % every });
      const timings = await race(Object.fromEntries(racers.map((name) => [name, searcher(name)])), queries.length);
      for (const name of racers) {
        const { p50, p95, results } = timings[name];
        const label = indexed && name === 'Mastra' ? 'Mastra with `metadataIndexes`' : name;
        const fewest = Math.min(...results.map((ids) => ids.length));
        if (!indexed || name === 'Mastra') {
          rows.push([
            every,
            label,
            p50.toFixed(1),
            p95.toFixed(1),
            recallOf(results, truth).toFixed(3),
            fewest,
            times(p50 / timings['pg-rag'].p50),
          ]);
        }
      }
    }
  }
  printTable(
    'Search with a filter',
    ['Keeps', '', 'p50, ms', 'p95, ms', 'Recall', 'Fewest hits', 'Against pg-rag'],
    rows.sort((a, b) => a[0] - b[0]).map(([every, ...cells]) => [`${100 / every}%`, ...cells]),
  );
}

async function tuning({ queries, truth, stores, docs }, url: string) {
  const rows = [];
  const shapes = {
    HNSW: { type: 'hnsw' },
    IVFFlat: { type: 'ivfflat' },
    'HNSW, binary': { type: 'hnsw', quantization: 'binary' },
  };
  for (const [label, shape] of Object.entries(shapes)) {
    for (const targetRecall of [0.9, 0.95, 0.98]) {
      const { efSearch, probes, rescore, recall, buildMs } = await docs.index.ensure({ ...shape, targetRecall });
      const { unseen } = await race({ unseen: (at) => stores['pg-rag'].search(queries[at].vector) }, queries.length);
      const effort = Object.entries({ efSearch, probes, rescore })
        .find(([, value]) => value)!
        .join(' ');
      const size = Math.round(await vectorIndexMb(url));
      rows.push([
        label,
        (buildMs / 1000).toFixed(1),
        size,
        targetRecall,
        effort,
        recall.toFixed(3),
        recallOf(unseen.results, truth).toFixed(3),
        unseen.p50.toFixed(1),
      ]);
    }
  }
  printTable(
    'Tuning',
    ['Index', 'Build, s', 'MB', 'Target', 'Chosen', 'Recall when tuned', 'On unseen queries', 'p50, ms'],
    rows,
  );
}

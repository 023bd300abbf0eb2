// What row-level security costs: the same searches as the tables' owner, and as a role under the policy.
import pg from 'pg';
import { createRag } from '../dist/index.js';
import { runOnce } from '../test/support/databases.js';
import { type DatasetOptions, openDataset } from './dataset.js';
import { load } from './load.js';
import { printTable, race } from './measure.js';

export async function benchSecurity(serverUrl: string, data: DatasetOptions) {
  const dataset = await openDataset(data);
  const queries = dataset.queries.slice(0, 100);
  const { url, drop } = await load(serverUrl, 'pg-rag', dataset);
  const role = `bench_${process.pid}`;
  await runOnce(
    url,
    `create role ${role}; grant usage on schema rag to ${role}; grant select on all tables in schema rag to ${role}`,
  );
  const pools = [
    new pg.Pool({ connectionString: url }).on('error', () => {}),
    new pg.Pool({ connectionString: url, options: `-c role=${role}` }),
  ];
  await createRag({ db: pools[0] }).setRowSecurity(true);
  const { embedder } = dataset;
  const [owner, app] = pools.map((db) => createRag({ db }).collection('bench', { embedder }));

  const searches = {
    Vector: () => ({ mode: 'vector' }),
    Keyword: () => ({ mode: 'keyword' }),
    Hybrid: () => ({}),
    'Vector, filter keeps 0.1%': (at: number) => ({ mode: 'vector', filter: { thousandth: at } }),
  };
  const rows = [];
  for (const [name, options] of Object.entries(searches)) {
    const as = (docs) => (at: number) => docs.search(queries[at], options(at));
    const { free, limited } = await race({ free: as(owner), limited: as(app) }, queries.length);
    rows.push([name, free.p50.toFixed(1), limited.p50.toFixed(1), `${(limited.p50 / free.p50).toFixed(1)}×`]);
  }
  printTable('Row-level security', ['Search', 'Owner, p50 ms', 'Under the policy', 'Ratio'], rows);
  await Promise.all(pools.map((pool) => pool.end()));
  await drop();
  await runOnce(serverUrl, `drop role ${role}`);
}

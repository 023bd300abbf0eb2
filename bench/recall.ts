// The recall that ensure() reports, beside what a folder's real questions get. Every setting is the default.
import { basename, resolve } from 'node:path';
import { createDatabase } from '../test/support/databases.js';
import { contenders } from './contenders.js';
import { type Field, openDataset } from './dataset.js';
import { printTable, recallOf } from './measure.js';

/** An index's kind and tuned effort, from its status. */
export const describeIndex = (status) =>
  [
    status.type,
    ...['quantization', 'efSearch', 'probes', 'rescore', 'measuredOn']
      .filter((key) => status[key])
      .map((key) => `${key} ${status[key]}`),
  ].join(', ');

const columns: { title: string; field?: Field; limit?: number; isTenant?: boolean }[] = [
  { title: 'No filter' },
  { title: '10%', field: 'tenth' },
  { title: '1%', field: 'hundredth' },
  { title: '0.1%', field: 'thousandth' },
  { title: 'Topic', field: 'topic' },
  { title: 'Tenant', field: 'topic', isTenant: true },
  { title: 'Limit 100', limit: 100 },
];

export async function benchRecall(
  serverUrl: string,
  { folders, rows, dimensions }: { folders: string[]; rows?: number; dimensions: number },
) {
  const table = [];
  for (const beir of folders) {
    const dataset = await openDataset({ beir, rows, dimensions });
    const stores = [];
    for (const name of ['pg-rag', 'pg-rag, tenants'] as const) {
      const { url, drop } = await createDatabase(serverUrl);
      const store = await contenders[name](url, dataset);
      await store.load();
      stores.push({ ...store, drop, status: await store.index() });
    }
    const [whole, tenants] = stores;
    const recalls = [];
    for (const { field, limit, isTenant } of columns) {
      const { search } = isTenant ? tenants : whole;
      const found = dataset.queries.map((query, at) => search(query, { filter: dataset.filterFor(field, at), limit }));
      recalls.push(recallOf(await Promise.all(found), dataset.truth(field, limit)).toFixed(3));
    }
    const reported = whole.status.recall?.toFixed(3) ?? '';
    const size = dataset.rows.toLocaleString('en');
    table.push([basename(resolve(beir)), size, describeIndex(whole.status), reported, ...recalls]);
    for (const { close, drop } of stores) await close().then(drop);
  }
  printTable(
    `Recall of real questions, ${dimensions.toLocaleString('en')} dimensions`,
    ['', 'Chunks', 'Index', 'Reported', ...columns.map(({ title }) => title)],
    table,
  );
}

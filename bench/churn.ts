// What writes of one document cost, and what many of them do to searches.
import { runOnce } from '../test/support/databases.js';
import type { Dataset, Item } from './dataset.js';
import { printTable, race } from './measure.js';

// biome-ignore lint/suspicious/noExplicitAny: Those of contenders.ts.
type Store = any;

/** Every third row, to be stored under the id of another, so that each write brings new text and a new vector. */
function* replacements({ batches }: Dataset): Generator<Item> {
  for (const batch of batches()) {
    const thirds = batch.filter(({ id }) => Number(id) % 3 === 0);
    for (const [at, { id }] of thirds.entries()) yield { ...thirds[(at + 1) % thirds.length], id };
  }
}

export async function raceUpserts(dataset: Dataset, stores: Record<string, Store>) {
  const [items] = dataset.batches();
  const counts = Object.fromEntries(Object.keys(stores).map((name) => [name, 0]));
  // The warm-up asks for the first items twice, so each call takes the next one instead.
  const next = (name: string) => items[counts[name]++ % items.length];
  const writes = {
    'A new document': (name: string) => ({ ...next(name), id: `new ${counts[name]}` }),
    'A replaced one': (name: string) => ({ ...next(name), id: `new ${1 + (counts[name] % 200)}` }),
  };
  const rows = [];
  for (const [title, item] of Object.entries(writes)) {
    const runners = Object.entries(stores).map(([name, store]) => [name, () => store.upsert(item(name))]);
    const timings = Object.values(await race(Object.fromEntries(runners), 200));
    rows.push([title, ...timings.map(({ p50, p95 }) => `${p50.toFixed(1)} (${p95.toFixed(1)})`)]);
  }
  printTable('An upsert of one document: p50 in ms, and p95', ['', ...Object.keys(stores)], rows);
}

/** `fresh` and `worn` start alike. Autovacuum is the only upkeep that `worn` gets. */
export async function raceAfterChurn(dataset: Dataset, fresh: Store, worn: Store, url: string) {
  const { queries, filterFor } = dataset;
  for (const item of replacements(dataset)) await worn.upsert(item);
  await runOnce(url, 'checkpoint');
  const searches = {
    Vector: (store: Store, at: number) => store.search(queries[at]),
    'Filter keeps 10%': (store: Store, at: number) => store.search(queries[at], { filter: filterFor('tenth', at) }),
    Keyword: (store: Store, at: number) => store.keyword(queries[at]),
    Hybrid: (store: Store, at: number) => store.hybrid(queries[at]),
  };
  const rows = [];
  for (const [title, search] of Object.entries(searches)) {
    const runners = { before: (at: number) => search(fresh, at), after: (at: number) => search(worn, at) };
    const { before, after } = await race(runners, Math.min(200, queries.length));
    rows.push([title, before.p50.toFixed(1), after.p50.toFixed(1), `${(after.p50 / before.p50).toFixed(2)}×`]);
  }
  printTable(
    'After a third of the chunks were replaced, one at a time',
    ['', 'Before, p50 ms', 'After', 'Ratio'],
    rows,
  );
}

// Load, vector, filtered and hybrid search beside the peers, on real text and real questions.
import { writeFileSync } from 'node:fs';
import { createDatabase, runOnce } from '../test/support/databases.js';
import { recallChart } from './chart.js';
import { raceAfterChurn, raceUpserts } from './churn.js';
import { clientCount, underLoad } from './clients.js';
import { type Ask, type Contender, contenders } from './contenders.js';
import { type Dataset, type DatasetOptions, type Field, openDataset } from './dataset.js';
import { describeEffort, leastEffort } from './effort.js';
import { load } from './load.js';
import { printTable, race, recallOf, type Timing } from './measure.js';
import { describeIndex } from './recall.js';

type Runner = (query: number) => Promise<string[]>;
// biome-ignore lint/suspicious/noExplicitAny: Each library has methods of its own.
type Stores = Partial<Record<Contender, any>>;

interface Scene {
  title: string;
  field?: Field;
  limit?: number;
  /** The first so many questions. Rows with slow peers ask fewer. */
  count: number;
}

const unfiltered: Scene = { title: 'No filter', count: 300 };
const others: Scene[] = [
  { title: 'Filter keeps 10%', field: 'tenth', count: 100 },
  { title: 'Filter keeps 1%', field: 'hundredth', count: 100 },
  { title: 'Filter keeps 0.1%', field: 'thousandth', count: 100 },
  { title: 'One topic of ten', field: 'topic', count: 100 },
  { title: 'Limit 100', limit: 100, count: 100 },
];
const lanceTarget = 0.98;
const curveEfforts = [20, 40, 80, 160, 320];
const tenantLabel = 'pg-rag, as a tenant';
const times = (ratio: number) => `${ratio.toFixed(2)}×`;

export async function benchVectors(serverUrl: string, { only, ...options }: DatasetOptions & { only?: string[] }) {
  const dataset = await openDataset(options);
  const names = (Object.keys(contenders) as Contender[]).filter((name) =>
    name.startsWith('Earlier') ? options.against : !only || name.startsWith('pg-rag') || only.includes(name),
  );
  const loaded = {};
  for (const name of names) loaded[name] = await load(serverUrl, name, dataset);
  const total = (name: string) => loaded[name].load + loaded[name].index;
  printTable(
    `Load and index, ${dataset.rows.toLocaleString('en')} chunks of ${dataset.dimensions.toLocaleString('en')} dimensions`,
    ['', 'Load, s', 'Index, s', 'Time against pg-rag', 'Vector index, MB', 'On disk, MB', 'Node peak, MB'],
    names.map((name) => {
      const { load, index, indexMb, diskMb, peakMb } = loaded[name];
      const sizes = [indexMb, diskMb, peakMb].map(Math.round);
      return [name, load.toFixed(1), index.toFixed(1), times(total(name) / total('pg-rag')), ...sizes];
    }),
  );

  if (names.includes('Mastra')) {
    // At the default, Postgres would not use Mastra's vector index at all.
    const database = new URL(loaded['Mastra' as Contender].url).pathname.slice(1);
    await runOnce(serverUrl, `alter database ${database} set random_page_cost = 1.1`);
  }
  const stores: Stores = {};
  for (const name of names) stores[name] = await contenders[name](loaded[name].url, dataset);
  await runOnce(serverUrl, 'checkpoint');
  console.log(`\npg-rag chose ${describeIndex(await stores['pg-rag'].docs.index.status())}.`);
  if (stores.Mastra) console.log('Mastra has `metadataIndexes` on every field.');
  if (stores.LanceDB) console.log(`In each table LanceDB has the least effort that gives a recall of ${lanceTarget}.`);

  const lanceEffort = await withoutFilter(dataset, stores);
  for (const scene of others) {
    const { runners, truth } = await prepare(dataset, stores, scene);
    printRace(scene.title, await race(runners, truth.length), truth);
  }
  const count = Math.min(unfiltered.count, dataset.queries.length);
  const withText = (['pg-rag', 'Earlier', 'LanceDB'] as const).filter((name) => stores[name]);
  const runnersOf = (method: 'search' | 'keyword' | 'hybrid'): Record<string, Runner> =>
    Object.fromEntries(
      withText.map((name) => [
        name,
        (at: number) => stores[name][method](dataset.queries[at], name === 'LanceDB' ? lanceEffort : {}),
      ]),
    );
  printRace('Keyword', await race(runnersOf('keyword'), count));
  printRace('Hybrid', await race(runnersOf('hybrid'), count));
  const busy = [];
  for (const method of ['search', 'keyword', 'hybrid'] as const) {
    const row = [method === 'search' ? 'vector' : method];
    for (const [name, runner] of Object.entries(runnersOf(method))) {
      const { perSecond, cpuMs } = await underLoad(runner, count, name === 'LanceDB' ? undefined : loaded[name].url);
      row.push(`${Math.round(perSecond)}${Number.isNaN(cpuMs) ? '' : ` (${cpuMs.toFixed(1)})`}`);
    }
    busy.push(row);
  }
  printTable(
    `Searches a second with ${clientCount} clients, and Postgres's CPU time for each in ms`,
    ['', ...withText],
    busy,
  );

  const curves = await recallCurves(dataset, stores);
  // The picture in the docs is of the whole comparison, at its stated size.
  if (!only && dataset.rows === 50_000 && dataset.dimensions === 1536) {
    writeFileSync(`${import.meta.dirname}/../docs/recall-latency.svg`, recallChart(curves));
  }
  for (const name of names) await stores[name].close();
  await writes(serverUrl, dataset, loaded);
  for (const name of names) await loaded[name].drop();
}

/** Times writes on copies of the loaded databases. */
async function writes(serverUrl: string, dataset: Dataset, loaded: Record<string, { url: string }>) {
  const copy = async (name: Contender) => {
    const { url, drop } = await createDatabase(serverUrl, new URL(loaded[name].url).pathname.slice(1));
    return { url, drop, store: await contenders[name](url, dataset) };
  };
  const [own, worn, earlier] = [await copy('pg-rag'), await copy('pg-rag'), loaded.Earlier && (await copy('Earlier'))];
  await runOnce(serverUrl, 'checkpoint');
  await raceUpserts(dataset, { 'pg-rag': own.store, ...(earlier && { Earlier: earlier.store }) });
  const fresh = await contenders['pg-rag'](loaded['pg-rag'].url, dataset);
  await raceAfterChurn(dataset, fresh, worn.store, worn.url);
  await fresh.close();
  for (const one of [own, worn, earlier]) await one?.store.close().then(one.drop);
}

function searcher(
  { queries, filterFor }: Dataset,
  stores: Stores,
  { field, limit }: Pick<Scene, 'field' | 'limit'> = {},
) {
  return (name: Contender, effort?: Ask): Runner =>
    (at) =>
      stores[name].search(queries[at], { filter: filterFor(field, at), limit, ...effort });
}

/** The runners of a scene: everyone at their defaults, and LanceDB at its least effort. */
async function prepare(dataset: Dataset, stores: Stores, scene: Scene) {
  const truth = dataset.truth(scene.field, scene.limit).slice(0, scene.count);
  const by = searcher(dataset, stores, scene);
  const runners: Record<string, Runner> = { 'pg-rag': by('pg-rag') };
  if (scene.field === 'topic') runners[tenantLabel] = by('pg-rag, tenants');
  if (scene.field === 'topic' && stores.Earlier) runners['Earlier, as a tenant'] = by('Earlier, tenants');
  for (const name of ['Earlier', 'Mastra', 'LangChain.js'] as const) if (stores[name]) runners[name] = by(name);
  let lanceEffort: Ask | undefined;
  if (stores.LanceDB) {
    const goal = { target: lanceTarget, limit: scene.limit, refines: [undefined, 2] };
    lanceEffort = await leastEffort((at, effort) => by('LanceDB', effort)(at), truth, goal);
    runners[`LanceDB (${describeEffort(lanceEffort)})`] = by('LanceDB', lanceEffort);
  }
  return { runners, truth, lanceEffort };
}

/** Returns LanceDB's effort, which its hybrid search then keeps. */
async function withoutFilter(dataset: Dataset, stores: Stores) {
  const { runners, truth, lanceEffort } = await prepare(dataset, stores, unfiltered);
  const by = searcher(dataset, stores);
  if (stores.Mastra) {
    const found = await Promise.all(truth.map((_, at) => runners['pg-rag'](at)));
    const effort = await leastEffort((at, ask) => by('Mastra', ask)(at), truth, { target: recallOf(found, truth) });
    runners[`Mastra at pg-rag's recall (${describeEffort(effort)})`] = by('Mastra', effort);
  }
  printRace(unfiltered.title, await race(runners, truth.length), truth);
  return lanceEffort;
}

async function recallCurves(dataset: Dataset, stores: Stores) {
  const truth = dataset.truth().slice(0, 100);
  const by = searcher(dataset, stores);
  const points = (['pg-rag', 'Mastra', 'LangChain.js', 'LanceDB'] as const)
    .filter((name) => stores[name])
    .flatMap((name) => (name === 'LangChain.js' ? [undefined] : curveEfforts).map((ef) => ({ name, ef })));
  const runners = points.map(({ name, ef }) => [`${name} ${ef}`, by(name, { ef, refine: 2 })]);
  const timings = Object.values(await race<string[]>(Object.fromEntries(runners), truth.length));
  const curves: Record<string, { ms: number; recall: number }[]> = {};
  for (const [at, { name }] of points.entries()) {
    curves[name] = [...(curves[name] ?? []), { ms: timings[at].p50, recall: recallOf(timings[at].results, truth) }];
  }
  printTable(
    'Effort: p50 in ms, and recall',
    ['ef', ...curveEfforts.map(String)],
    Object.entries(curves)
      .filter(([, line]) => line.length > 1)
      .map(([name, line]) => [name, ...line.map(({ ms, recall }) => `${ms.toFixed(1)} (${recall.toFixed(3)})`)]),
  );
  return curves;
}

function printRace(title: string, timings: Record<string, Timing<string[]>>, truth?: string[][]) {
  const bases = ['pg-rag', tenantLabel].filter((name) => name in timings);
  printTable(
    `${title}, ${timings['pg-rag'].results.length} questions`,
    ['', 'p50, ms', 'p95, ms', 'Recall', 'Fewest hits', ...bases.map((name) => `Time against ${name}`)],
    Object.entries(timings).map(([name, { p50, p95, results }]) => [
      name,
      p50.toFixed(1),
      p95.toFixed(1),
      truth ? recallOf(results, truth).toFixed(3) : '',
      Math.min(...results.map((ids) => ids.length)),
      ...bases.map((base) => times(p50 / timings[base].p50)),
    ]),
  );
}

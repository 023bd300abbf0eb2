// Runs rounds: the clients work at once under faults, all comes to rest, and what is stored is checked and adopted.
// A seed fixes the calls of every round. Their timing is real, so a failure may take some runs to show again.
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { createRag } from '../../src/index.js';
import { startCluster } from '../support/cluster.js';
import { brokenDocuments, contentsOf, keepSketches, loadProbes, probe, readCollections, stillBusy } from './checks.js';
import { Client, isExpected, planTurn, type Recorded, type Round } from './client.js';
import { Faults, type Outage } from './faults.js';
import { checkLeftovers, leftoverFinder } from './leftovers.js';
import { type Contents, impossibleReads, unexplained } from './model.js';
import { operations } from './operations.js';
import { hasRowSecurity, type Role, setUpDatabase, switchRowSecurity, urlFor } from './roles.js';
import { trespass } from './trespass.js';
import { Dice, embedders, ids, label, names, namespaces } from './world.js';

const roundsPerRepair = 20;
const roundsPerCrash = 100;
const roundsPerStall = 15;
const roundsPerSpell = 7;
const hangMs = 30_000;

// A crash of the server loses nothing that it has handed to the system, so there is no need to wait for the disk.
const serverSettings = { fsync: 'off', autovacuum: 'off', jit: 'off', deadlock_timeout: '50ms', wal_level: 'logical' };

export interface Summary {
  rounds: number;
  faults: Faults['counts'];
  /** For each operation, how many calls ended in each way. */
  calls: Record<string, Record<string, number>>;
}

export interface SimulationOptions {
  seed: number;
  /** Asked after each round. */
  isEnough(summary: Summary, faults: number): boolean;
  /** Hears of a round that went wrong. The default throws, which ends the run. */
  onViolation?(report: string): void;
}

/** What a scenario plays on. Faults strike the connections of `pools`. */
export interface Stage {
  options: SimulationOptions;
  /** The superuser, which only injects faults and checks. */
  admin: pg.Pool;
  owner: pg.Pool;
  reader: pg.Pool;
  dice: Dice;
  faults: Faults;
  pools: pg.Pool[];
}

export interface Scenario {
  /** One for each client. */
  roles: Role[];
  run(stage: Stage): Promise<Summary>;
}

export function countCall({ calls }: Summary, name: string, ending: string) {
  calls[name] = { ...calls[name], [ending]: (calls[name]?.[ending] ?? 0) + 1 };
}

const quietPool = (connectionString: string, options?: string) =>
  new pg.Pool({ connectionString, options, max: 2 })
    .on('error', () => {})
    .on('connect', (connection) => connection.on('error', () => {}));

/** Crashes and stalls take long, so they come at fixed rounds. */
export function outageOf(round: number, roundsPerCrash: number): Outage | undefined {
  if (round % roundsPerCrash === 10) return 'crash';
  if (round % roundsPerStall === 3) return 'stalled';
  return round % roundsPerSpell === 1 ? 'readOnly' : undefined;
}

export async function simulate(options: SimulationOptions, scenario = calling): Promise<Summary> {
  const cluster = await startCluster(serverSettings);
  const admin = quietPool(cluster.url, '-c default_transaction_read_only=off');
  const [owner, reader] = ['owner', 'reader'].map((role) => quietPool(urlFor(cluster.url, role)));
  const dice = new Dice(options.seed);
  const faults = new Faults(admin, owner, dice.fork(), cluster.crashAndRestartAsync);
  const pools = await Promise.all(scenario.roles.map((_, id) => faults.pool(urlFor(cluster.url, `client_${id}`), id)));
  try {
    await setUpDatabase(admin, owner, scenario.roles);
    return await scenario.run({ options, admin, owner, reader, dice, faults, pools });
  } finally {
    // Not awaited, since a pool with a leaked connection never ends.
    for (const pool of [admin, owner, reader, ...pools]) void pool.end();
    for (const { proxy } of faults.networks) proxy.close();
    await cluster.stop();
  }
}

const named = (wanted: string) => operations.find(({ name }) => name === wanted);

const calling: Scenario = { roles: ['owner', 'owner', 'writer', 'writer', 'reader'], run: runCalls };
const writerCount = calling.roles.filter((role) => role !== 'reader').length;

async function runCalls({ options, admin, owner, reader, dice, faults, pools }: Stage) {
  const rag = createRag({ db: owner });
  await keepSketches(admin);
  const probes = await loadProbes(admin);
  const findLeftovers = await leftoverFinder(admin);
  const clients = pools.map((pool, id) => new Client(id, calling.roles[id], pool, faults));
  const summary: Summary = { rounds: 0, faults: faults.counts, calls: {} };
  let stored = await readCollections(admin);
  let stamps = 0;

  /** What an operator does after failures. It must finish all that was cut short, and change no document. */
  async function repair() {
    for (const { name, ready, isReconfiguring } of stored) {
      const handles = ready.map((one) => rag.collection(name, { embedder: embedders.find(({ id }) => id === one) }));
      if (isReconfiguring) await handles[0].reconfigure({});
      for (const docs of handles) await docs.embedPending();
      await handles[0].index.ensure();
    }
    if (stored.length === 0) await rag.collection(names[0], { embedder: embedders[0] }).index.ensure();
    await admin.query('vacuum');
    await admin.query('checkpoint');
    return [...(await probe(admin, probes.afterRepair)), ...(await adopt([]))];
  }

  async function adopt(calls: Recorded[]) {
    const before = contentsOf(stored);
    stored = await readCollections(admin);
    return [
      ...unexplained(before, calls, contentsOf(stored)),
      ...impossibleReads(before, calls),
      ...(await brokenDocuments(stored)),
      ...(await probe(admin, probes.always)),
    ];
  }

  async function dropAll() {
    for (const name of names) await rag.dropCollection(name);
    return probe(admin, probes.afterDrop);
  }

  async function play(round: Round) {
    // Most calls of a round go to one place.
    const hot = { name: dice.pick(names), namespace: dice.pick(namespaces) };
    const choose = () => ({
      dice,
      name: dice.chance(0.6) ? hot.name : dice.pick(names),
      namespace: dice.chance(0.6) ? hot.namespace : dice.pick(namespaces),
      stamp: () => ++stamps,
    });
    const favoured = dice.pick([undefined, dice.weighted(operations), named('sync')]);
    const outage = outageOf(summary.rounds, roundsPerCrash);
    // A failed call excuses much, and a later write hides an earlier one. So calm, short rounds are the strictest.
    const force = outage ? 0.05 : dice.pick([0, 0, 0.2, 1, 1, 1]);
    round.isCalm = force === 0;
    const turns = force === 0 ? dice.pick([1, 1, 2]) : 3;
    const plans = clients.map(() => Array.from({ length: turns }, () => planTurn(choose, favoured)));
    // A tenant leaves. Deletes that share out its documents do not wait for each other, so none sees the last one go.
    if (dice.chance(0.3)) {
      const [isAlone, operation] = [round.isCalm && dice.chance(0.7), named(dice.pick(['clear', 'delete', 'delete']))];
      for (const [at, plan] of plans.entries()) {
        const doomed = ids.filter((_, place) => place % writerCount === at % writerCount);
        if (isAlone) plan.length = 0;
        plan.push(planTurn(() => ({ ...choose(), ...hot, doomed }), operation, 1));
      }
    }
    const work = () => Promise.all(clients.map((client, at) => client.play(plans[at], round)));
    const wrong = await faults.during(() => unlessHung(work(), () => stillBusy(admin, pools, 0)), force, outage);

    wrong.push(...round.overdue, ...(await stillBusy(admin, pools)));
    if (force === 0) wrong.push(...(await probe(admin, probes.afterCalm)));
    else await faults.expireLeases();
    for (const call of round.calls) {
      if (call.error && !isExpected(call, faults)) wrong.push(`${call.text} failed with ${call.error.stack}`);
      countCall(summary, call.operation.name, call.error?.code ?? call.outcome);
    }
    if (dice.chance(0.3)) wrong.push(...(await trespass(admin, reader, dice, round.hasRowSecurity)));
    wrong.push(...(await adopt(round.calls)));
    // A fault may also strike the clean-up of a call that succeeds.
    const cutShort = round.calls.filter(
      ({ client, error, isAllowed, operation }) =>
        isAllowed &&
        operation.needs !== 'read' &&
        (error || faults.hits.some((hit) => (hit.client ?? client) === client)),
    );
    const wasCutShort = (namespace: string) =>
      cutShort.some((call) => call.namespace === namespace || call.operation.needs === 'all rows');
    return [...wrong, ...(await checkLeftovers(findLeftovers, rag, wasCutShort))];
  }

  for (let isLast = false; !isLast; ) {
    summary.rounds++;
    faults.hits = [];
    faults.expiries = [];
    const round: Round = {
      ready: Object.fromEntries(stored.map(({ name, ready }) => [name, ready])),
      hasRowSecurity: hasRowSecurity(summary.rounds),
      isCalm: true,
      calls: [],
      overdue: [],
    };
    const [before, began] = [contentsOf(stored), performance.now()];
    const report = (wrong: string[]) =>
      [
        `Seed ${options.seed}, round ${summary.rounds}:`,
        ...wrong,
        `Before: ${show(before)}`,
        ...history(round.calls, faults, began),
        `After: ${show(contentsOf(stored))}`,
      ].join('\n');
    const wrong: string[] = [];
    try {
      await switchRowSecurity(owner, summary.rounds);
      wrong.push(...(await play(round)));
      isLast = options.isEnough(summary, faults.total);
      if (isLast || summary.rounds % roundsPerRepair === 0) wrong.push(...(await unlessHung(repair())));
      if (isLast) wrong.push(...(await unlessHung(dropAll())));
    } catch (cause) {
      throw new Error(report([...wrong, String(cause)]), { cause });
    }
    if (wrong.length === 0) continue;
    if (!options.onViolation) throw new Error(report(wrong));
    options.onViolation(report(wrong));
  }
  return summary;
}

export async function unlessHung<Result>(work: Promise<Result>, describe = async (): Promise<string[]> => []) {
  const timer = new AbortController();
  const hung = sleep(hangMs, undefined, timer).then(async () => {
    throw new Error([`Work hangs after ${hangMs} ms.`, ...(await describe())].join('\n'));
  });
  return Promise.race([work, hung]).finally(() => timer.abort());
}

const show = (contents: Contents) =>
  Object.entries(contents)
    .map(
      ([name, versions]) => `${name} {${versions.map((one) => `${one.namespace}/${one.id}=${label(one)}`).join(' ')}}`,
    )
    .join(', ');

function history(calls: Recorded[], { hits, expiries }: Faults, began: number) {
  const time = (at: number) => (at - began).toFixed(1);
  const ending = ({ outcome, error }: Recorded) =>
    error ? `${outcome}, ${error.code}${error.stored?.length ? `, stored ${error.stored}` : ''}` : outcome;
  return [
    ...calls.map((call) => ({
      at: call.start,
      line: `to ${time(call.end)} ms, client ${call.client}: ${call.text}: ${ending(call)}`,
    })),
    ...hits.map(({ at, fault, client }) => ({
      at,
      line: `ms, ${client === undefined ? 'server' : `client ${client}`}: FAULT ${fault}`,
    })),
    ...expiries.map((at) => ({ at, line: 'ms, server: leases expired' })),
  ]
    .sort((a, b) => a.at - b.at)
    .map(({ at, line }) => `  ${time(at)} ${line}`);
}

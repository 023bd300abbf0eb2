// Runs rounds on a followed table: the app writes and reads while workers run under faults. Then the queue is emptied,
// and the collection is compared with a fresh load of the table.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { type Collection, createRag, type Embedder, type Rag, RagError } from '../../src/index.js';
import { keepSketches, loadProbes, type Probes, probe, readCollections, stillBusy } from './checks.js';
import { afterFault } from './client.js';
import { leftoverFinder, showLeftover } from './leftovers.js';
import { impatience, lateAfterSignal } from './network.js';
import { hasRowSecurity, switchRowSecurity } from './roles.js';
import { countCall, outageOf, type Scenario, type Stage, type Summary, unlessHung } from './runner.js';
import { definitionOf, planTransaction, schema, tables, tenants } from './table.js';
import { borrowTrigger, trespass } from './trespass.js';
import { embedders } from './world.js';

const [embedder] = embedders;
const roundsPerCrash = 40;

const leftovers: Probes = Object.fromEntries(
  ['changes', 'queue', 'removals', 'truncations'].map((name) => [`Rows left in ${name}`, `select * from rag.${name}`]),
);

type Found = { metadata: Record<string, unknown> } | undefined;
const reads: Record<string, (docs: Collection, id: string, signal?: AbortSignal) => Promise<Found[]>> = {
  keyword: (docs, _, signal) => docs.search('stories', { mode: 'keyword', signal }),
  vector: (docs, _, signal) => docs.search('stories', { mode: 'vector', signal }),
  hybrid: (docs, _, signal) => docs.search('stories', { filter: { team: 0 }, signal }),
  list: async (docs) => (await docs.list()).documents,
  get: async (docs, id) => [await docs.get(id)],
};

const inTenant = (docs: Collection, tenant: string | null) => (tenant ? docs.namespace(tenant) : docs);

export const following: Scenario = { roles: ['app', 'app', 'reader', 'owner', 'owner', 'writer'], run };

async function run({ options, admin, owner, reader, dice, faults, pools }: Stage): Promise<Summary> {
  const rag = createRag({ db: owner });
  await keepSketches(admin);
  await admin.query(`set role app; ${schema} reset role`);
  for (const table of tables) await rag.collection(table, { embedder }).follow(definitionOf(table));
  const probes = await loadProbes(admin);
  const findLeftovers = await leftoverFinder(admin);
  const summary: Summary = { rounds: 0, faults: faults.counts, calls: {} };
  const rags = pools.map((db) => createRag({ db, resultCache: { ttlMs: 60_000 } }));
  const timing = dice.fork();
  let wrong: string[] = [];
  let history: string[] = [];
  let began = 0;

  const log = (line: string) => history.push(`  ${(performance.now() - began).toFixed(1)} ms, ${line}`);
  const faultsOf = (client: number) => faults.hits.filter((hit) => (hit.client ?? client) === client);

  async function write(client: number, plan: ReturnType<typeof planTransaction>) {
    let tx: pg.PoolClient | undefined;
    let ending = plan.ending;
    faults.networks[client].isInApp = true;
    try {
      tx = await pools[client].connect();
      await tx.query(`begin isolation level ${plan.isolation}`);
      for (const { text } of plan.steps) await tx.query(text);
      await sleep(plan.lingersMs);
      await tx.query(plan.ending);
      tx.release();
    } catch (error) {
      tx?.release(true);
      const { code = 'lost', where = '', stack } = error as pg.DatabaseError;
      ending = code;
      // The app's transactions may collide with each other, but never in a trigger of ours.
      const isCollision = ['23505', '40001', '40P01'].includes(code) && !where.includes('rag.');
      if (!isCollision) failures.push(() => faultsOf(client).length === 0 && `A write failed with ${stack}`);
    }
    faults.networks[client].isInApp = false;
    for (const { name } of plan.steps) countCall(summary, name, ending);
    log(`client ${client}: [${plan.isolation}] ${plan.steps.map(({ text }) => text).join('; ')}: ${ending}`);
    await sleep(plan.restsMs);
  }

  // They are judged after the round, since a crash may be noticed only after a call has failed of it.
  let failures: (() => string | false)[] = [];
  async function attempt(
    client: number,
    name: string,
    isImpatient: boolean,
    call: (signal?: AbortSignal) => Promise<string>,
  ) {
    const patience = impatience(isImpatient ? timing.below(40) : undefined);
    const isRead = name in reads;
    // Under row security, only the owner can be a worker.
    const isAllowed = isRead || following.roles[client] === 'owner' || !hasRowSecurity(summary.rounds);
    try {
      const ending = await call(patience.signal);
      countCall(summary, name, ending);
      if (!isAllowed && ending === 'done') wrong.push(`Client ${client} was not refused ${name} under row security.`);
    } catch (error) {
      const { code, stack } = error as RagError;
      countCall(summary, name, code);
      log(`client ${client}: ${name}: ${code}`);
      const isDue =
        (!isAllowed && code === 'PERMISSION_DENIED') || (isRead && patience.signal?.aborted && code === 'ABORTED');
      const isExcused = () => isDue || faultsOf(client).some(({ fault }) => afterFault[fault].includes(code));
      failures.push(() => !(error instanceof RagError && isExcused()) && `${name} failed with ${stack}`);
      await sleep(5);
    }
    wrong.push(...lateAfterSignal(name, isRead, patience.abortedAt));
  }

  async function read(client: number, table: string, isCalm: boolean) {
    const ended = await admin.query('select stay from ended').catch(() => undefined);
    if (!ended) return sleep(5);
    const [name, tenant] = [timing.pick(Object.keys(reads)), timing.pick(tenants)];
    const docs = inTenant(rags[client].collection(table, { embedder }), tenant);
    const isImpatient = !isCalm && !['list', 'get'].includes(name) && timing.chance(0.1);
    await attempt(client, name, isImpatient, async (signal) => {
      const stays = (await reads[name](docs, String(timing.below(8)), signal)).flatMap(
        (one) => one?.metadata.stay ?? [],
      );
      const gone = stays.filter((stay) => ended.rows.some((row) => row.stay === stay));
      if (gone.length > 0) wrong.push(`${name} in ${tenant} returned rows that had left: stays ${gone}.`);
      return stays.length > 0 ? 'found' : 'empty';
    });
  }

  /** Now and then a worker stalls until others have taken its rows. */
  function stalling(inner: Embedder, isCalm: boolean): Embedder {
    const embed: Embedder['embed'] = async (texts, context) => {
      if (!isCalm && timing.chance(0.25)) {
        await faults.expireLeases().catch(() => {});
        await sleep(timing.below(200));
      }
      return inner.embed(texts, context);
    };
    return { ...inner, embed };
  }

  async function work(client: number, table: string, isCalm: boolean) {
    const docs = rags[client].collection(table, { embedder: stalling(faults.unreliable(embedder, client), isCalm) });
    await attempt(client, 'catchUp', !isCalm && timing.chance(0.2), async (signal) => {
      const { added, updated, deleted } = await docs.catchUp({ signal, rescan: timing.chance(0.03) });
      if (added + updated + deleted > 0) log(`client ${client}: catchUp: +${added} ~${updated} -${deleted}`);
      return signal?.aborted ? 'aborted' : 'done';
    });
    await sleep(timing.below(15));
  }

  async function play(table: string) {
    const outage = outageOf(summary.rounds, roundsPerCrash);
    const force = outage ? 0.05 : dice.pick([0, 0.05, 0.2, 0.5]);
    const plans = [0, 1].map(() => Array.from({ length: 4 }, () => planTransaction(table, dice)));
    let isWriting = true;
    const meanwhile = async (act: () => Promise<unknown>) => {
      while (isWriting) await act();
    };
    const writing = () =>
      Promise.all(
        plans.map(async (own, client) => {
          for (const plan of own) await write(client, plan);
        }),
      ).finally(() => {
        isWriting = false;
      });
    const all = () =>
      Promise.all([
        writing(),
        meanwhile(() => read(2, table, force === 0)),
        ...[3, 4, 5].map((client) => meanwhile(() => work(client, table, force === 0))),
      ]);
    const overdue = await faults.during(() => unlessHung(all(), () => stillBusy(admin, pools, 0)), force, outage);
    wrong.push(...overdue, ...(await stillBusy(admin, pools)));
    if (force === 0) wrong.push(...(await probe(admin, probes.afterCalm)));
    else await faults.expireLeases();
    await read(2, table, true);
    wrong.push(...failures.flatMap((judge) => judge() || []));

    const { failed, remaining } = await rag.collection(table, { embedder }).catchUp();
    if (failed.length + remaining > 0) wrong.push(`The last pass left ${JSON.stringify({ failed, remaining })}.`);
    wrong.push(...(await findLeftovers()).map(showLeftover));
    if (dice.chance(0.5)) {
      wrong.push(...(await trespass(admin, reader, dice, hasRowSecurity(summary.rounds))));
      const { attempt, ending } = await borrowTrigger(admin, reader, dice, table);
      countCall(summary, 'borrowed trigger', ending);
      log(`a reader: ${attempt}: ${ending}`);
      if (!['42501', 'done'].includes(ending)) wrong.push(`A reader's ${attempt} failed with ${ending}.`);
    }
    wrong.push(...(await differences(rag, admin, table)), ...(await probe(admin, { ...probes.always, ...leftovers })));
    await admin.query('delete from ended');
  }

  for (let isLast = false; !isLast; ) {
    summary.rounds++;
    [wrong, history, failures, faults.hits, faults.expiries, began] = [[], [], [], [], [], performance.now()];
    const table = dice.pick(tables);
    await switchRowSecurity(owner, summary.rounds);
    await play(table);
    isLast = options.isEnough(summary, faults.total);
    if (isLast) {
      for (const name of tables) await rag.dropCollection(name);
      wrong.push(...(await probe(admin, probes.afterDrop)));
    }
    if (wrong.length === 0) continue;
    const hits = faults.hits.map(({ at, fault, client }) => `${fault} ${client ?? ''} at ${(at - began).toFixed(1)}`);
    const heading = `Seed ${options.seed}, round ${summary.rounds}, following ${table}:`;
    const report = [heading, ...wrong, ...history, `Faults: ${hits.join(', ')}`].join('\n');
    if (!options.onViolation) throw new Error(report);
    options.onViolation(report);
  }
  return summary;
}

/** Loads the table by `upsert` into a new collection, and compares documents, chunks and vectors. */
async function differences(rag: Rag, admin: pg.Pool, table: string) {
  const { rows } = await admin.query(`select * from ${table} where live`);
  for (const tenant of tenants) {
    await inTenant(rag.collection('fresh', { embedder }), tenant).upsert(
      rows
        .filter(({ org }) => org === tenant)
        .map(({ id, title, body, stay, team }) => ({
          ...{ id: String(id), title, text: body, metadata: { stay, team } },
          format: 'text' as const,
        })),
    );
  }
  const stored = await readCollections(admin);
  await rag.dropCollection('fresh');
  const [has, wanted] = [table, 'fresh'].map((one) => stored.find(({ name }) => name === one)?.documents ?? []);
  const only = (these: object[], those: object[]) =>
    these.filter((one) => !those.some((other) => isDeepStrictEqual(one, other))).map((one) => JSON.stringify(one));
  return [
    ...only(has, wanted).map((one) => `Only the follower has ${one}`),
    ...only(wanted, has).map((one) => `Only a fresh load has ${one}`),
  ];
}

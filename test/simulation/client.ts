// One process of an app: its own pool and its own createRag. It makes one call at a time, and records what happened.
import type pg from 'pg';
import { createRag, type Embedder, type Rag, RagError } from '../../src/index.js';
import type { Fault, Faults } from './faults.js';
import type { Call } from './model.js';
import { impatience, lateAfterSignal } from './network.js';
import { type Choice, type Operation, operations, type Plan } from './operations.js';
import type { Role } from './roles.js';
import { embedders, namespaces, type Version } from './world.js';

export interface Planned extends Plan {
  operation: Operation;
  name: string;
  namespace: string;
  /** Picks among the collection's embedders. */
  pick: number;
  /** When its signal fires, in a round with faults. */
  patienceMs: number | undefined;
}

/** One call, or some in a transaction. */
export type Turn = { calls: Planned[]; transaction?: { isolation: string; commits: boolean } };

export type Recorded = Call & {
  operation: Operation;
  namespace: string;
  role: Role;
  /** Whether the client's role may make the call. If not, it must change nothing. */
  isAllowed: boolean;
  isAborted?: boolean;
};

/** By default half the calls are of the `favoured` operation, which makes it race with itself. */
export function planTurn(choose: () => Choice, favoured: Operation | undefined, share = 0.5): Turn {
  const { dice } = choose();
  const plan = (among: Operation[]): Planned => {
    const operation = favoured && among.includes(favoured) && dice.chance(share) ? favoured : dice.weighted(among);
    const choice = choose();
    return {
      ...operation.plan(choice),
      operation,
      name: choice.name,
      namespace: choice.namespace,
      pick: dice.below(2),
      patienceMs: operation.takesSignal && dice.chance(0.1) ? dice.below(60) : undefined,
    };
  };
  if (dice.chance(0.85)) return { calls: [plan(operations)] };
  return {
    calls: Array.from({ length: 1 + dice.below(3) }, () => plan(operations.filter(({ joins }) => joins))),
    transaction: {
      isolation: dice.pick(['read committed', 'repeatable read', 'serializable']),
      commits: dice.chance(0.75),
    },
  };
}

/** What a client knows of a round, and where it records its calls. */
export interface Round {
  /** Each collection's embedders when the round began. */
  ready: Record<string, string[]>;
  hasRowSecurity: boolean;
  isCalm: boolean;
  calls: Recorded[];
  /** The calls that outlasted their signals. */
  overdue: string[];
}

function mayCall(role: Role, { needs }: Operation, { hasRowSecurity }: Round) {
  if (role === 'owner' || needs === 'read') return true;
  return role === 'writer' && needs !== 'owner' && !(needs === 'all rows' && hasRowSecurity);
}

export class Client {
  private readonly rag: Rag;
  private readonly embedders: Embedder[];

  constructor(
    private readonly id: number,
    private readonly role: Role,
    private readonly pool: pg.Pool,
    private readonly faults: Faults,
  ) {
    this.rag = createRag({ db: this.pool, embeddingCache: { maxEntries: id % 2 ? 0 : 100 } });
    this.embedders = embedders.map((embedder) => faults.unreliable(embedder, id));
  }

  async play(turns: Turn[], round: Round) {
    for (const turn of turns) await (turn.transaction ? this.transact(turn, round) : this.call(turn.calls[0], round));
  }

  private async call(planned: Planned, round: Round, tx?: pg.PoolClient, isolation?: string) {
    const { operation, name, namespace, pick, detail, effects = [], syncs } = planned;
    const ready = round.ready[name] ?? [];
    const own = this.embedders.find(({ id }) => id === ready[pick % ready.length]) ?? this.embedders[0];
    const other = this.embedders.find((embedder) => embedder !== own)!;
    let docs = this.rag.collection<Version>(name, { embedder: own });
    if (namespace !== namespaces[0]) docs = docs.namespace(namespace);
    if (tx) docs = docs.withTransaction(tx);
    const isAllowed = mayCall(this.role, operation, round);
    const patience = impatience(tx || round.isCalm ? undefined : planned.patienceMs);
    const call: Recorded = {
      client: this.id,
      operation,
      namespace,
      role: this.role,
      isAllowed,
      text: `${this.role} ${tx ? `[${isolation}] ` : ''}${name}/${namespace} ${own.id} ${operation.name}(${detail ?? ''})`,
      effects: isAllowed ? effects : [],
      syncs: isAllowed ? syncs : undefined,
      start: performance.now(),
      end: Number.POSITIVE_INFINITY,
      outcome: 'running',
      saw: [],
    };
    round.calls.push(call);
    try {
      await planned.run({
        rag: this.rag,
        docs,
        own,
        other,
        signal: patience.signal,
        saw: (version) => call.saw.push(version),
      });
      call.outcome = 'done';
    } catch (error) {
      Object.assign(call, { outcome: 'failed', error });
    }
    call.end = performance.now();
    call.isAborted = patience.signal?.aborted;
    round.overdue.push(...lateAfterSignal(call.text, operation.name === 'search', patience.abortedAt));
    return call;
  }

  /** The app goes on after a call fails, so what that call left in the transaction may be committed. */
  private async transact({ calls: planned, transaction }: Turn, round: Round) {
    const { isolation, commits } = transaction!;
    const start = performance.now();
    const calls: Recorded[] = [];
    let ending: 'committed' | 'in doubt' | 'rolled back' = 'rolled back';
    let tx: pg.PoolClient | undefined;
    const network = this.faults.networks[this.id];
    network.isInApp = true;
    try {
      tx = await this.pool.connect();
      await tx.query(`begin isolation level ${isolation}`);
      for (const one of planned) calls.push(await this.call(one, round, tx, isolation));
      if (commits) ending = 'in doubt';
      // Postgres answers the commit of an aborted transaction with ROLLBACK.
      const { command } = await tx.query(commits ? 'commit' : 'rollback');
      ending = command === 'COMMIT' ? 'committed' : 'rolled back';
      tx.release();
    } catch (error) {
      if ((error as pg.DatabaseError).code === '40001') ending = 'rolled back';
      tx?.release(true);
    }
    network.isInApp = false;
    const end = performance.now();
    for (const call of calls) {
      Object.assign(call, { start, end, transaction });
      if (ending !== 'committed') call.outcome = ending;
    }
  }
}

export const afterFault: Record<Fault, string[]> = {
  killed: ['CONNECTION_FAILED'],
  cut: ['CONNECTION_FAILED'],
  crash: ['CONNECTION_FAILED'],
  stalled: ['CONNECTION_FAILED'],
  readOnly: ['PERMISSION_DENIED'],
  cancelled: ['TIMEOUT'],
  embedder: ['PROVIDER_FAILED', 'INVALID_VECTOR'],
};

/** Whether the call's error is one that other clients' work, or a fault of this round, accounts for. */
export function isExpected(call: Recorded, { hits, expiries }: Faults) {
  const { client, role, error, operation, transaction, syncs, isAllowed, isAborted } = call;
  if (!(error instanceof RagError)) return false;
  const own = hits.filter((hit) => (hit.client ?? client) === client);
  const codes = [
    ...['SETTINGS_MISMATCH', 'EMBEDDER_MISMATCH', 'EMBEDDER_NOT_READY', ...(operation.refusals ?? [])],
    ...own.flatMap(({ fault }) => afterFault[fault]),
    ...(syncs && expiries.length > 0 ? ['TIMEOUT'] : []),
    ...(isAllowed ? [] : ['PERMISSION_DENIED']),
    ...(isAborted ? ['ABORTED'] : []),
  ];
  if (codes.includes(error.code)) return true;
  if (operation.buildsIndex && role !== 'owner' && /^Index work needs the role/.test(error.message)) return true;
  // An app's transaction may fail to serialize or be in a deadlock, and a fault may have aborted it.
  const states = ['40001', '40P01', ...(own.length > 0 ? ['25P02'] : [])];
  return !!transaction && states.includes((error.cause as pg.DatabaseError | undefined)?.code ?? '');
}

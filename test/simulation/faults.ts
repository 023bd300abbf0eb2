// Injects faults, and counts those that reach a call.
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { Embedder } from '../../src/index.js';
import { thresholds } from '../../src/support/thresholds.js';
import { startSilentProxy } from '../support/silent-proxy.js';
import { tablesWith } from './checks.js';
import { Network, shortWaits } from './network.js';
import type { Dice } from './world.js';

export type Fault = 'killed' | 'cut' | 'cancelled' | 'embedder' | 'crash' | 'readOnly' | 'stalled';

/** The faults that take long, of which a round has at most one. */
export type Outage = 'crash' | 'readOnly' | 'stalled';

type Wired = pg.PoolClient & { connection: pg.Connection };

export class Faults {
  readonly counts: Record<Fault, number> = {
    killed: 0,
    cut: 0,
    cancelled: 0,
    embedder: 0,
    crash: 0,
    readOnly: 0,
    stalled: 0,
  };
  /** Those of this round. */
  hits: { fault: Fault; at: number; client?: number }[] = [];
  /** When this round ended a lease early. It is not counted, since its holder is mostly gone. */
  expiries: number[] = [];
  /** By client. */
  readonly networks: Network[] = [];
  /** The read-only spell of this round. It counts once, however many calls it reaches. */
  private spell: { isCounted: boolean } | undefined;
  private leaseTables: string[] | undefined;
  private readonly lent = new Map<Wired, number>();
  private embedderFailureRate = 0;

  constructor(
    private readonly admin: pg.Pool,
    /** Unlike `admin`, it is read-only when the server is. */
    private readonly owner: pg.Pool,
    private readonly dice: Dice,
    private readonly crash: () => Promise<unknown>,
  ) {}

  get total() {
    return Object.values(this.counts).reduce((sum, count) => sum + count);
  }

  /** A client's pool. A fault counts when the server's message arrives on a connection that is in use. */
  async pool(url: string, client: number) {
    this.networks[client] = new Network(await startSilentProxy(url), this.admin);
    const { proxy, Client } = this.networks[client];
    return new pg.Pool({ connectionString: proxy.url, application_name: `client ${client}`, max: 3, Client })
      .on('error', () => {})
      .on('acquire', (connection) => this.lent.set(connection as Wired, client))
      .on('release', (_error, connection) => this.lent.delete(connection as Wired))
      .on('connect', (connection) => {
        connection.on('error', () => {});
        (connection as Wired).connection.on('notice', ({ code }) => {
          // A backend says this as the server goes down. One crash counts once.
          const isFirst = code === '57P01' && !this.hits.some(({ fault }) => fault === 'crash');
          if (isFirst && this.lent.has(connection as Wired)) this.note('crash');
        });
        (connection as Wired).connection.prependListener('errorMessage', ({ code, message }) => {
          if (!this.lent.has(connection as Wired)) return;
          if (code === '57P01') this.note('killed', client);
          if (code === '57014' && /user request/.test(message)) this.note('cancelled', client);
          if (code === '25006' && this.spell) {
            this.note('readOnly', client, !this.spell.isCounted);
            this.spell.isCounted = true;
          }
        });
      });
  }

  /** The same embedder, which now and then is slow, throws or gives too few vectors. */
  unreliable(embedder: Embedder, client: number): Embedder {
    return {
      ...embedder,
      maxBatchSize: 4,
      embed: async (texts, context) => {
        if (this.dice.chance(0.3)) await sleep(this.dice.below(10));
        if (!this.dice.chance(this.embedderFailureRate)) return embedder.embed(texts, context);
        this.note('embedder', client);
        if (this.dice.chance(0.8)) throw new Error('The embedder is down.');
        return (await embedder.embed(texts, context)).slice(1);
      },
    };
  }

  /** Strikes until the work ends. `force` is from 0 to 1. Gives the waits that outlasted their bounds. */
  async during(start: () => Promise<unknown>, force: number, outage: Outage | undefined) {
    const crashes = outage === 'crash';
    const usualWaits = { ...thresholds };
    if (outage === 'stalled') Object.assign(thresholds, shortWaits);
    this.spell = undefined;
    const work = start();
    let isOver = false;
    const repeat = async (pause: () => number, act: () => Promise<unknown>) => {
      for (await sleep(pause()); !isOver; await sleep(pause())) await act().catch(unlessDown(crashes));
    };
    this.embedderFailureRate = 0.35 * force;
    const [overdue] = await Promise.all([
      outage === 'stalled' ? this.stall(() => isOver) : [],
      outage === 'readOnly' && this.readOnlySpell(),
      work.finally(() => {
        isOver = true;
        this.embedderFailureRate = 0;
      }),
      force > 0 &&
        repeat(
          () => this.dice.below(8 / force),
          () => this.strike(),
        ),
      // The holder may be alive, as after a long pause, and that must be safe too.
      force > 0 &&
        repeat(
          () => this.dice.below(80),
          () => this.expireLeases(),
        ),
      force === 0 && this.untangle(work),
      crashes && sleep(this.dice.below(30)).then(this.crash),
    ]).finally(() => Object.assign(thresholds, usualWaits));
    return overdue;
  }

  /** A client's network goes silent while it has a connection in use. */
  private async stall(isOver: () => boolean) {
    await sleep(this.dice.below(60));
    while (this.lent.size === 0 && !isOver()) await sleep(1);
    if (isOver()) return [];
    const client = this.dice.pick([...this.lent.values()]);
    this.note('stalled', client);
    const overdue = await this.networks[client].stall(this.dice.pick([0, 0, 3 * shortWaits.silenceMs]), isOver);
    return overdue.map((line) => `Client ${client}: ${line}`);
  }

  /** New transactions cannot write for a moment, as in a failover. */
  private async readOnlySpell() {
    const set = async (value: string) => {
      await this.admin.query(`alter system set default_transaction_read_only = ${value}`);
      await this.admin.query('select pg_reload_conf()');
      while ((await this.owner.query('show transaction_read_only')).rows[0].transaction_read_only !== value);
    };
    await sleep(this.dice.below(30));
    this.spell = { isCounted: false };
    await set('on');
    await sleep(this.dice.below(30));
    await set('off');
  }

  /** Saves waiting for the leases and claims of a client that has lost its connection. */
  async expireLeases() {
    this.leaseTables ??= await tablesWith(this.admin, 'until');
    for (const table of this.leaseTables) {
      const { rowCount } = await this.admin.query(`
        update rag.${table} set until = now() - interval '1 minute'
        where ctid = any(array(select ctid from rag.${table} where until > now() for update skip locked))`);
      if (rowCount) this.expiries.push(performance.now());
    }
  }

  /**
   * A sync in a transaction may wait for the lease of a sync that waits for that transaction's rows. The library ends
   * that with TIMEOUT after 30 seconds, which is too long for a round.
   */
  private async untangle(work: Promise<unknown>) {
    const ended = work.then(
      () => true,
      () => true,
    );
    while (!(await Promise.race([ended, sleep(250, false)]))) {
      const { rowCount } = await this.admin.query(`
        select from pg_stat_get_activity(null)
        where state = 'idle in transaction' and backend_xid is not null and xact_start < now() - interval '0.4 s'`);
      if (rowCount) await this.expireLeases();
    }
  }

  private async strike() {
    const roll = this.dice.next();
    if (roll < 0.06) return this.cut();
    const [signal, states] =
      roll < 0.14 ? ['pg_terminate_backend', "'active', 'idle in transaction'"] : ['pg_cancel_backend', "'active'"];
    // The library's question about a silent connection is spared. An error shows life, and starts its wait again.
    await this.admin.query({
      name: signal,
      text: `select ${signal}(pid) from (
        select pid from pg_stat_get_activity(null) where application_name like 'client %' and state in (${states})
          and query not like '%"isSilent"%'
        order by md5(pid || $1) limit 1) victim`,
      values: [String(this.dice.next())],
    });
  }

  /** The network fails, so the server may still commit what the client takes for lost. */
  private cut() {
    // A cut would end a stall before the library had to.
    const live = [...this.lent].filter(
      ([{ connection }, client]) => !connection.stream.destroyed && !this.networks[client].isStalled,
    );
    if (live.length === 0) return;
    const [{ connection }, client] = this.dice.pick(live);
    connection.stream.destroy();
    this.note('cut', client);
  }

  private note(fault: Fault, client?: number, counts = true) {
    if (counts) this.counts[fault]++;
    this.hits.push({ fault, client, at: performance.now() });
  }
}

const unlessDown = (crashes: boolean) => (error: unknown) => {
  if (!crashes) throw error;
};

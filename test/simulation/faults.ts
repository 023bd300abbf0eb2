// Injects faults, and counts those that reach a call.
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { Embedder } from '../../src/index.js';
import { tablesWith } from './checks.js';
import type { Dice } from './world.js';

export type Fault = 'killed' | 'cut' | 'cancelled' | 'embedder' | 'crash';

type Wired = pg.PoolClient & { connection: pg.Connection };

export class Faults {
  readonly counts: Record<Fault, number> = { killed: 0, cut: 0, cancelled: 0, embedder: 0, crash: 0 };
  /** Those of this round. */
  hits: { fault: Fault; at: number; client?: number }[] = [];
  /** When this round ended a lease early. It is not counted, since its holder is mostly gone. */
  expiries: number[] = [];
  private leaseTables: string[] | undefined;
  private readonly lent = new Map<Wired, number>();
  private embedderFailureRate = 0;

  constructor(
    private readonly admin: pg.Pool,
    private readonly dice: Dice,
    private readonly crash: () => Promise<unknown>,
  ) {}

  get total() {
    return Object.values(this.counts).reduce((sum, count) => sum + count);
  }

  /** A client's pool. A fault counts when the server's message arrives on a connection that is in use. */
  pool(url: string, client: number) {
    return new pg.Pool({ connectionString: url, application_name: `client ${client}`, max: 3 })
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

  /** Strikes until `work` ends. `force` is from 0 to 1. */
  async during(work: Promise<unknown>, force: number, crashes: boolean) {
    let isOver = false;
    const repeat = async (pause: () => number, act: () => Promise<unknown>) => {
      for (await sleep(pause()); !isOver; await sleep(pause())) await act().catch(unlessDown(crashes));
    };
    this.embedderFailureRate = 0.35 * force;
    await Promise.all([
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
    ]);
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
    await this.admin.query({
      name: signal,
      text: `select ${signal}(pid) from (
        select pid from pg_stat_get_activity(null) where application_name like 'client %' and state in (${states})
        order by md5(pid || $1) limit 1) victim`,
      values: [String(this.dice.next())],
    });
  }

  /** The network fails, so the server may still commit what the client takes for lost. */
  private cut() {
    const live = [...this.lent].filter(([{ connection }]) => !connection.stream.destroyed);
    if (live.length === 0) return;
    const [{ connection }, client] = this.dice.pick(live);
    connection.stream.destroy();
    this.note('cut', client);
  }

  private note(fault: Fault, client?: number) {
    this.counts[fault]++;
    this.hits.push({ fault, client, at: performance.now() });
  }
}

const unlessDown = (crashes: boolean) => (error: unknown) => {
  if (!crashes) throw error;
};

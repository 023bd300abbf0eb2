// One client's way to the server, which can go silent, and the bounds of docs/operations.md on its waits.
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { thresholds } from '../../src/support/thresholds.js';
import type { startSilentProxy } from '../support/silent-proxy.js';

/** For rounds with a stall. Much less, and a busy machine would look silent. */
export const shortWaits = { silenceMs: 600, connectMs: 1200 };
/** How late a timer and a new connection may be on a busy machine. */
const latenessMs = 600;
const appTimeoutMs = 50;

type Wired = pg.Client & { readyForQuery?: boolean; processID: number | null; connection: { stream: Socket } };

/** What is wrong with a call that ends now, if its signal fired at `abortedAt`. */
export function lateAfterSignal(name: string, isSearch: boolean, abortedAt: number | undefined) {
  const late = abortedAt === undefined ? 0 : performance.now() - abortedAt;
  return late > (isSearch ? 2000 : 10_000) ? [`${name} ended ${late.toFixed()} ms after its signal.`] : [];
}

/** A signal that fires after a time, if one is given, and knows when it did. */
export function impatience(afterMs: number | undefined) {
  const state: { signal?: AbortSignal; abortedAt?: number } = {};
  if (afterMs === undefined) return state;
  const controller = new AbortController();
  state.signal = controller.signal;
  setTimeout(() => {
    state.abortedAt = performance.now();
    controller.abort();
  }, afterMs);
  return state;
}

export class Network {
  /** The class for the client's pool, so that every connection is known here from its start. */
  readonly Client: typeof pg.Client;
  isStalled = false;
  /** In its own transaction no bound applies, so the app gives up on a silent connection itself. */
  isInApp = false;
  /** When the server last took too long over the library's question. That counts as a sign of life. */
  private slowAt = 0;
  private readonly connections = new Set<Wired>();

  constructor(
    readonly proxy: Awaited<ReturnType<typeof startSilentProxy>>,
    private readonly admin: pg.Pool,
  ) {
    const { connections } = this;
    const onEnd = (one: Wired) => {
      connections.delete(one);
      const isMonitor = !('release' in one);
      if (isMonitor && one.processID && !one.readyForQuery) this.slowAt = performance.now();
    };
    this.Client = class extends pg.Client {
      constructor(options?: pg.ClientConfig) {
        super(options);
        connections.add(this as unknown as Wired);
        this.on('end', () => onEnd(this as unknown as Wired));
      }
    };
  }

  /** Silences the open connections, and new ones for `outageMs`. Gives the waits that outlasted their bounds. */
  async stall(outageMs: number, isOver: () => boolean) {
    this.isStalled = true;
    this.proxy.silence(outageMs > 0 ? 'all' : 'open');
    const healing = setTimeout(this.proxy.heal, outageMs);
    const wrong: string[] = [];
    const quiet = new Map<Wired, { since: number; bytes: number }>();
    while (!isOver() || this.waiting().length > 0) {
      const { rows } = await this.admin.query("select pid from pg_stat_get_activity(null) where state = 'active'");
      for (const one of this.waiting()) {
        const { stream } = one.connection;
        const bytes = stream.bytesRead + stream.bytesWritten;
        // A statement that the server still works on is left alone.
        if (quiet.get(one)?.bytes !== bytes || rows.some(({ pid }) => pid === one.processID))
          quiet.set(one, { since: performance.now(), bytes });
        const waited = performance.now() - Math.max(quiet.get(one)!.since, one.processID ? this.slowAt : 0);
        const [what, bound] = one.processID
          ? ['A statement', 2 * thresholds.silenceMs]
          : ['A new connection', 1.1 * thresholds.connectMs];
        if (waited < (this.isInApp ? appTimeoutMs : bound + latenessMs)) continue;
        if (!this.isInApp) wrong.push(`${what} had no answer for ${waited.toFixed()} ms, and its call still waited.`);
        stream.destroy();
      }
      await sleep(20);
    }
    clearTimeout(healing);
    this.proxy.heal();
    // An idle connection that is silent would carry the fault into the next round.
    for (const { connection } of this.connections) connection.stream.destroy();
    this.isStalled = false;
    return wrong;
  }

  private waiting() {
    return [...this.connections].filter((one) => !one.readyForQuery && !one.connection.stream.destroyed);
  }
}

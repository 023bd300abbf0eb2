import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Rag } from '../index.js';
import type { Args } from './command.js';
import { type Connection, connect } from './connect.js';
import { retryMs } from './embedded.js';
import { note } from './output.js';

// Opening the embedded database is slow, so calls that come close together share one turn.
const turnMs = 2000;

interface Turn {
  opening: Promise<Connection>;
  calls: Set<Promise<unknown>>;
}

/**
 * The database for a server's parallel calls. It opens at the first. An embedded one is closed again after a short
 * turn, however many calls keep coming, so that other commands get theirs.
 */
export class SharedConnection {
  readonly #args: Args;
  readonly #closed = new AbortController();
  #turn: Turn | undefined;
  #lastTurnEnded = Promise.resolve();

  constructor(args: Args) {
    this.#args = args.withSignal(this.#closed.signal);
  }

  use<T>(work: (rag: Rag) => Promise<T>): Promise<T> {
    this.#turn ??= this.#begin();
    const { opening, calls } = this.#turn;
    const call = opening.then(({ rag }) => work(rag));
    calls.add(call);
    return call.finally(() => calls.delete(call));
  }

  /** Waits for the calls that have begun. */
  async close(): Promise<void> {
    this.#closed.abort();
    await this.#lastTurnEnded;
  }

  #begin(): Turn {
    const opening = this.#lastTurnEnded.then(() => connect(this.#args, { isQuiet: true }));
    const turn: Turn = { opening, calls: new Set() };
    this.#lastTurnEnded = this.#end(turn).catch((error: Error) => note(`Warning: ${error.message}`));
    return turn;
  }

  async #end({ opening, calls }: Turn): Promise<void> {
    const { signal } = this.#closed;
    const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {});
    // The calls report a failure to open, and the next call tries again.
    const connection = await opening.catch(() => undefined);
    if (connection && !signal.aborted) await (connection.isEmbedded ? pause(turnMs) : once(signal, 'abort'));
    this.#turn = undefined;
    await Promise.allSettled(calls);
    await connection?.close();
    // A command that waits tries again within this time, and so comes before the next turn.
    if (connection) await pause(3 * retryMs);
  }
}

import { untilAborted } from '../abort.js';

/**
 * A limit on each wait for a server. The OpenAI SDK's own ends with the headers, and the SDK can hang once aborted. No
 * time counts between waits, so a slow reader of a stream is no stall.
 */
export class Patience {
  /** For the request. */
  readonly signal: AbortSignal;
  private readonly limit = new AbortController();

  constructor(
    private readonly ms: number,
    outer: AbortSignal | undefined,
  ) {
    this.signal = outer ? AbortSignal.any([outer, this.limit.signal]) : this.limit.signal;
  }

  get hasRunOut(): boolean {
    return this.limit.signal.aborted;
  }

  waitFor<T>(work: PromiseLike<T>): Promise<T> {
    const timer = setTimeout(() => this.limit.abort(), this.ms);
    return untilAborted(work, this.signal).finally(() => clearTimeout(timer));
  }
}

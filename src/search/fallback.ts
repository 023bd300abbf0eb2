import { RagError } from '../errors.js';
import type { NamespaceStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';

const outages = ['PROVIDER_FAILED', 'QUOTA_EXHAUSTED', 'TIMEOUT'];
const defaultModelTimeoutMs = 5000;

/** One search's calls to models. With `fallback`, an outage is announced and gives undefined. */
export class ModelCalls {
  fellBack = false;

  constructor(
    private readonly store: NamespaceStore,
    private readonly options: { fallback?: boolean; timeoutMs?: number; signal?: AbortSignal },
  ) {}

  async attempt<T>(instead: string, call: (signal: AbortSignal | undefined) => Promise<T>): Promise<T | undefined> {
    const { fallback, timeoutMs, signal } = this.options;
    if (!fallback) return call(signal);
    try {
      // A model that hangs must leave time for the rest of the search.
      return await call(withTimeout(signal, timeoutMs ? Math.ceil(timeoutMs / 3) : defaultModelTimeoutMs));
    } catch (cause) {
      if (signal?.aborted || !(cause instanceof RagError) || !outages.includes(cause.code)) throw cause;
      this.fellBack = true;
      this.store.warn('FALLBACK', `${instead} ${cause.message}`, cause);
      return undefined;
    }
  }
}

import { setTimeout as delay } from 'node:timers/promises';
import { asRagError, RagError } from '../errors.js';

export function abortError(signal: AbortSignal): RagError {
  const cause: unknown = signal.reason;
  if (cause instanceof RagError) return cause;
  return cause instanceof Error && cause.name === 'TimeoutError'
    ? new RagError('TIMEOUT', 'The call ran out of time and was stopped.', { cause })
    : new RagError('ABORTED', 'The call was aborted by its signal.', { cause });
}

/** Why a call to a model failed. After an abort, whatever the model threw is only its way of stopping. */
export function modelFailure(error: unknown, model: string, signal: AbortSignal | undefined): RagError {
  return signal?.aborted ? abortError(signal) : asRagError(error, 'PROVIDER_FAILED', `${model} failed.`);
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}

/** Rejects as soon as the signal fires, even if the work ignores it. */
export function untilAborted<T>(work: PromiseLike<T> | T, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return Promise.resolve(work);
  return new Promise<T>((resolve, reject) => {
    const onAbort = (): void => reject(abortError(signal));
    if (signal.aborted) onAbort();
    signal.addEventListener('abort', onAbort, { once: true });
    Promise.resolve(work)
      .then(resolve, reject)
      .finally(() => signal.removeEventListener('abort', onAbort));
  });
}

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await delay(ms, undefined, { signal }).catch(() => throwIfAborted(signal));
}

const deadlines = new WeakMap<AbortSignal, number>();

export function withTimeout(signal: AbortSignal | undefined, timeoutMs: number | undefined): AbortSignal | undefined {
  if (timeoutMs === undefined) return signal;
  // Not AbortSignal.timeout: Node may collect one that only AbortSignal.any refers to, and it then never fires.
  const timer = new AbortController();
  // In Workers a timer may be a number, with no unref.
  setTimeout(() => timer.abort(new RagError('TIMEOUT', `No result came within ${timeoutMs} ms.`)), timeoutMs).unref?.();
  const limited = signal ? AbortSignal.any([signal, timer.signal]) : timer.signal;
  deadlines.set(limited, performance.now() + Math.min(timeoutMs, timeLeft(signal) ?? timeoutMs));
  return limited;
}

/** The milliseconds until a signal from `withTimeout` fires. Undefined for any other. */
export function timeLeft(signal: AbortSignal | undefined): number | undefined {
  const deadline = signal && deadlines.get(signal);
  return deadline === undefined ? undefined : deadline - performance.now();
}

/** For work that should finish even after an abort, such as freeing a lease: the caller waits only `graceMs` more. */
export async function withGrace<T>(work: Promise<T>, signal: AbortSignal | undefined, graceMs = 1000): Promise<T> {
  try {
    return await untilAborted(work, signal);
  } catch (error) {
    if (!signal?.aborted) throw error;
  }
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(abortError(signal)), graceMs);
  });
  return Promise.race([work, late]).finally(() => clearTimeout(timer));
}

import { throwIfAborted } from './abort.js';

const sliceMs = 10;
let lastTurn = 0;

/** Lets timers and I/O run if the caller has kept the event loop for a while, then throws if `signal` has fired. */
export async function yieldIfBusy(signal?: AbortSignal): Promise<void> {
  if (performance.now() - lastTurn >= sliceMs) {
    // An immediate set from an I/O callback runs before the timers do, so it takes two to pass them for certain.
    await new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
    lastTurn = performance.now();
  }
  throwIfAborted(signal);
}

/** `items.map`, for a list that may be long. */
export async function mapYielding<Item, Result>(
  items: readonly Item[],
  convert: (item: Item, at: number) => Result,
  signal?: AbortSignal,
): Promise<Result[]> {
  const results: Result[] = [];
  throwIfAborted(signal);
  for (const [at, item] of items.entries()) {
    // A pause in a short list could cost a round trip, by letting queued statements leave without the caller's next.
    if (at % 16 === 0 && items.length > 4) await yieldIfBusy(signal);
    results.push(convert(item, at));
  }
  return results;
}

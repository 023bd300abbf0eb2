import pLimit, { type LimitFunction } from 'p-limit';

const limiters = new WeakMap<object, LimitFunction>();

/** One limiter for everyone who uses `resource`. */
export function limiterFor(resource: object, slots: number): LimitFunction {
  const limiter = limiters.get(resource) ?? pLimit(slots);
  limiters.set(resource, limiter);
  return limiter;
}

export function slices<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) => items.slice(at * size, (at + 1) * size));
}

/** Slices whose items' sizes add up to at most `most`. A larger item stands alone. */
export function slicesBySize<T>(items: readonly T[], most: number, sizeOf: (item: T) => number): T[][] {
  const all: T[][] = [];
  let room = -1;
  for (const item of items) {
    if (sizeOf(item) > room) {
      all.push([]);
      room = most;
    }
    all.at(-1)!.push(item);
    room -= sizeOf(item);
  }
  return all;
}

export const halves = <T>(items: readonly T[]): T[][] => [
  items.slice(0, items.length >> 1),
  items.slice(items.length >> 1),
];

/** `Promise.all`, but it fails only when every task has ended, so that none is still at work afterwards. */
export async function settleAll(tasks: Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(tasks)) if (outcome.status === 'rejected') throw outcome.reason;
}

export type Limiter = <T>(work: () => Promise<T>) => Promise<T>;

/** Runs at most `slots` pieces of work at a time, in the order they were asked for. */
function createLimiter(slots: number): Limiter {
  let free = slots;
  const waiting: (() => void)[] = [];
  return async (work) => {
    if (free > 0) free--;
    else await new Promise<void>((resolve) => waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = waiting.shift();
      if (next) next();
      else free++;
    }
  };
}

const limiters = new WeakMap<object, Limiter>();

/** One limiter for everyone who uses `resource`. */
export function limiterFor(resource: object, slots: number): Limiter {
  const limiter = limiters.get(resource) ?? createLimiter(slots);
  limiters.set(resource, limiter);
  return limiter;
}

export function slices<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) => items.slice(at * size, (at + 1) * size));
}

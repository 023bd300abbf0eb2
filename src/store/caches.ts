import { LRUCache } from 'lru-cache';
import { checkOptions, is } from '../support/check.js';

/** The app's own cache, such as Redis. Keys are hashes, and values are base64. */
export interface CacheStore {
  get(key: string): Promise<string | null | undefined> | string | null | undefined;
  set(key: string, value: string): unknown;
}

/** The caches of `createRag`. */
export interface CacheOptions {
  /** Query vectors. By default the last 1,000 are kept in memory; `maxEntries: 0` keeps none. */
  embeddingCache?: { maxEntries?: number; store?: CacheStore };
  /** Off by default. Hits may be `ttlMs` behind other processes' writes. */
  resultCache?: { ttlMs: number; maxEntries?: number };
}

// Bounded by size and not by `max`, for which the library would allocate every slot at once.
const holding = (entries = 1000) => ({ maxSize: entries, sizeCalculation: (): number => 1 });

export class Caches {
  readonly vectors: LRUCache<string, Float32Array> | undefined;
  readonly store: CacheStore | undefined;
  readonly results: LRUCache<string, object> | undefined;
  /**
   * At least how many chunks a namespace has, or a condition keeps. These only choose between plans that are all right,
   * so a recent count will do.
   */
  readonly counts = new LRUCache<string, number>({ ...holding(10_000), ttl: 30_000 });
  private readonly writes = new Map<string, { count: number; unsettledUntil: number }>();

  constructor({ embeddingCache = {}, resultCache }: CacheOptions) {
    const store = {
      accepts: (value: unknown) => ['get', 'set'].every((method) => is.objectWith(method).accepts(value)),
      expected: 'an object with get() and set()',
    };
    checkOptions('embeddingCache', embeddingCache, { maxEntries: is.integer(0), store });
    if (resultCache)
      checkOptions('resultCache', resultCache, { ttlMs: is.required(is.integer(1)), maxEntries: is.integer(1) });
    this.vectors = embeddingCache.maxEntries === 0 ? undefined : new LRUCache(holding(embeddingCache.maxEntries));
    this.store = embeddingCache.store;
    this.results =
      resultCache &&
      new LRUCache({ ...holding(resultCache.maxEntries), ttl: resultCache.ttlMs, perf: Date, ttlResolution: 0 });
  }

  /** Part of each result's key, so that this process's own writes outdate them. Undefined while none may be cached. */
  generation(collection: string): number | undefined {
    const { count, unsettledUntil } = this.writes.get(collection) ?? { count: 0, unsettledUntil: 0 };
    return unsettledUntil > Date.now() ? undefined : count;
  }

  /** We do not hear when the app's transaction commits, so after a write in one, nothing is cached for `ttlMs`. */
  noteWrite(collection: string, isInAppTransaction = false): void {
    if (!this.results) return;
    const { count = 0, unsettledUntil = 0 } = this.writes.get(collection) ?? {};
    this.writes.set(collection, {
      count: count + 1,
      unsettledUntil: isInAppTransaction ? Date.now() + this.results.ttl : unsettledUntil,
    });
  }
}

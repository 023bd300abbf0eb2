// Query vectors, through the cache.

import { RagError } from '../errors.js';
import type { NamespaceStore } from '../store/store.js';
import { untilAborted, withTimeout } from '../support/abort.js';
import { checkOptions, is } from '../support/check.js';
import { cleanText } from '../support/clean.js';
import { hashToUuid } from '../support/hash.js';
import { checkBytes, limits } from '../support/limits.js';
import { vectorFromBase64, vectorToBase64 } from '../vector/encoding.js';
import { embedQuery } from './batch.js';
import { toVector } from './validate.js';

// A store that hangs must leave the embedder its share of the search's time.
const storeTimeoutMs = (searchMs = 10_000): number => Math.min(1000, Math.ceil(searchMs / 10));

/** The embedder's own vector for a question. Tenants share no entry, or speed would tell what another had asked. */
export async function queryVector(
  store: NamespaceStore,
  text: string,
  { signal, timeoutMs }: { signal: AbortSignal | undefined; timeoutMs: number | undefined },
): Promise<Float32Array> {
  const { embedder } = store;
  const { caches, emit } = store.database;
  const { id, dimensions } = embedder!;
  const key = `pg-rag:${hashToUuid(id, String(dimensions), store.namespace, text)}`;
  const report = (cause: unknown): undefined =>
    void store.warn('CACHE_FAILED', "The embedding cache's store failed, and was passed over.", cause);

  const fromStore = async (): Promise<Float32Array | undefined> => {
    const value = await untilAborted(caches.store!.get(key), withTimeout(undefined, storeTimeoutMs(timeoutMs)));
    if (!value) return undefined;
    const vector = vectorFromBase64(value);
    toVector(vector, dimensions, 'cosine', 'A cached vector');
    return vector;
  };

  let vector = caches.vectors?.get(key) ?? (caches.store && (await untilAborted(fromStore().catch(report), signal)));
  if (!vector) {
    vector = await embedQuery({ embedder: embedder!, emit, signal }, text);
    const fresh = vector;
    // The search does not wait for the store.
    if (caches.store) (async () => caches.store!.set(key, vectorToBase64(fresh)))().catch(report);
  }
  caches.vectors?.set(key, vector);
  return vector;
}

/** A question, a ready vector from the collection's embedder, or both. */
export type Query = string | { text?: string; vector?: ArrayLike<number> };

/** The parts of a query. Blank text counts as none. */
export function parseQuery(query: Query): { text: string | undefined; vector: ArrayLike<number> | undefined } {
  const parts = typeof query === 'string' ? { text: query } : query;
  checkOptions('A query that is no string', parts, {
    text: is.string,
    vector: { accepts: (value) => typeof value === 'object' && value !== null, expected: 'an array of numbers' },
  });
  if (parts.text === undefined && parts.vector === undefined) {
    throw new RagError('INVALID_ARGUMENT', 'A query needs text, a vector or both.');
  }
  checkBytes('The query', parts.text ?? '', limits.queryBytes);
  return { text: parts.text?.trim() ? cleanText(parts.text) : undefined, vector: parts.vector };
}

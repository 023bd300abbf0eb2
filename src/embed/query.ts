// Query vectors, through the cache.

import { untilAborted, withTimeout } from '../abort.js';
import type { Scope } from '../db/scope.js';
import { vectorFromBase64, vectorToBase64 } from '../db/vectors.js';
import { hashToUuid } from '../hash.js';
import { embedQuery } from './batch.js';
import { toVector } from './validate.js';

// A store that hangs must leave the embedder its share of the search's time.
const storePatienceMs = (searchMs = 10_000): number => Math.min(1000, Math.ceil(searchMs / 10));

/** The embedder's own vector for a question. Tenants share no entry, or speed would tell what another had asked. */
export async function queryVector(
  scope: Scope,
  text: string,
  { signal, timeoutMs }: { signal: AbortSignal | undefined; timeoutMs: number | undefined },
): Promise<Float32Array> {
  const { embedder, caches, emit } = scope;
  const { id, dimensions } = embedder!;
  const key = `pg-rag:${hashToUuid(id, String(dimensions), scope.namespace, text)}`;
  const report = (cause: unknown): undefined =>
    void emit({
      type: 'warning',
      code: 'CACHE_FAILED',
      collection: scope.name,
      message: "The embedding cache's store failed, and was passed over.",
      cause,
    });

  const fromStore = async (): Promise<Float32Array | undefined> => {
    const value = await untilAborted(caches.store!.get(key), withTimeout(undefined, storePatienceMs(timeoutMs)));
    if (!value) return undefined;
    const vector = vectorFromBase64(value);
    toVector(vector, dimensions, 'cosine', 'A cached vector');
    return vector;
  };

  let vector = caches.vectors.get(key) ?? (caches.store && (await untilAborted(fromStore().catch(report), signal)));
  if (!vector) {
    vector = await embedQuery({ embedder: embedder!, emit, signal }, text);
    const fresh = vector;
    // The search does not wait for the store.
    if (caches.store) (async () => caches.store!.set(key, vectorToBase64(fresh)))().catch(report);
  }
  caches.vectors.set(key, vector);
  return vector;
}

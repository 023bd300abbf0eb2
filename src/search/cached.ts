import { randomUUID } from 'node:crypto';
import type { Scope } from '../db/scope.js';
import type { Sql } from '../db/sql.js';
import { hashToUuid } from '../hash.js';
import type { SearchOptions } from './options.js';

const rerankerIds = new WeakMap<object, string>();

/** All that a search's hits depend on, or undefined if they must not be cached. */
export function resultKey<Meta>(
  scope: Scope,
  text: string | undefined,
  vector: ArrayLike<number> | undefined,
  condition: Sql | undefined,
  options: SearchOptions<Meta>,
): string | undefined {
  // A transaction sees rows that others do not, and may yet roll back.
  const generation = scope.caches.results && !scope.driver.isShared ? scope.caches.generation(scope.name) : undefined;
  if (generation === undefined) return undefined;
  // Whatever is not named here is in the key, so a new option cannot be forgotten.
  const { filter: _filter, where: _where, signal: _signal, rerank, ...plain } = options;
  if (rerank && !rerankerIds.has(rerank)) rerankerIds.set(rerank, randomUUID());
  const { name, namespace, embedder, asked } = scope;
  const parts = [
    name,
    generation,
    namespace,
    embedder?.id,
    embedder?.dimensions,
    asked,
    text,
    plain,
    rerank && rerankerIds.get(rerank),
  ];
  return hashToUuid(JSON.stringify(parts), condition?.fingerprint() ?? '', vector ? Float32Array.from(vector) : '');
}

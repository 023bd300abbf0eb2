// What happens to a ranking after the database has given it: rerank, diversify, cut, widen.

import type { Scope } from '../db/scope.js';
import type { Sql } from '../db/sql.js';
import { diversify } from './diversity.js';
import type { ModelCalls } from './fallback.js';
import type { Found } from './hits.js';
import { addNeighbors } from './neighbors.js';
import type { SearchOptions } from './options.js';
import { rerank } from './rerank.js';

/** How many chunks to retrieve, in all and from one document, so that refining has a choice and still fills `limit`. */
export function retrievalSize<Meta>({ limit = 10, perDocument, rerank, diversity, candidates }: SearchOptions<Meta>): {
  limit: number;
  perDocument: number | undefined;
} {
  if (!rerank && !diversity) return { limit, perDocument };
  const depth = Math.max(limit, candidates ?? Math.max(50, 3 * limit));
  return { limit: depth, perDocument: perDocument && perDocument * Math.min(3, Math.floor(depth / limit)) };
}

export async function refine<Meta>(
  scope: Scope,
  found: Found<Meta>[],
  text: string | undefined,
  condition: Sql | undefined,
  options: SearchOptions<Meta>,
  models: ModelCalls,
): Promise<Found<Meta>[]> {
  const { limit = 10, perDocument, diversity, neighbors, signal } = options;
  const reranked =
    options.rerank &&
    (await models.attempt('The hits were not reranked.', (limited) =>
      rerank(scope, options.rerank!, text!, found, limited),
    ));
  const ranked = reranked ?? found;
  const best = take(diversity ? await diversify(scope, ranked, diversity, signal) : ranked, limit, perDocument);
  return neighbors ? addNeighbors(scope, best, neighbors, condition, signal) : best;
}

/** The first `limit` items, passing over those whose document has had its share. */
export function take<Item extends { documentId: string }>(
  items: Iterable<Item>,
  limit: number,
  perDocument = limit,
): Item[] {
  const taken: Item[] = [];
  const counts = new Map<string, number>();
  for (const item of items) {
    const count = (counts.get(item.documentId) ?? 0) + 1;
    counts.set(item.documentId, count);
    if (count <= perDocument && taken.push(item) === limit) break;
  }
  return taken;
}

// What happens to a ranking after the database has given it: rerank, diversify, cut, widen.

import { contextOf } from '../chunk/context.js';
import { RagError } from '../errors.js';
import type { Reranker } from '../models.js';
import { fetchVectors } from '../store/chunks.js';
import type { ChunkKey } from '../store/keys.js';
import { keyOf } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import { modelFailure, untilAborted } from '../support/abort.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { resultBudget } from '../support/limits.js';
import { traced } from '../support/tracing.js';
import { decodeVector, dotProduct } from '../vector/encoding.js';
import type { ModelCalls } from './fallback.js';
import { addNeighbors } from './neighbors.js';
import type { KeyedHit, SearchOptions } from './options.js';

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
  store: NamespaceStore,
  found: KeyedHit<Meta>[],
  text: string | undefined,
  options: SearchOptions<Meta>,
  models: ModelCalls,
): Promise<KeyedHit<Meta>[]> {
  const { limit = 10, perDocument, diversity, neighbors, signal } = options;
  const reranked =
    options.rerank &&
    (await models.attempt('The hits were not reranked.', (limited) =>
      rerank(store, options.rerank!, text!, found, limited),
    ));
  const ranked = reranked ?? found;
  const best = diversity ? await diversify(store, ranked, { ...options, diversity }) : take(ranked, limit, perDocument);
  return neighbors ? addNeighbors(store, best, neighbors, signal) : best;
}

/** The first `limit` items, passing over those whose document has had its share. */
export function take<Item extends { documentId: string }>(
  items: Iterable<Item>,
  limit: number,
  perDocument = limit,
): Item[] {
  const taken: Item[] = [];
  const hasRoom = documentQuota(perDocument);
  for (const item of items) if (hasRoom(item) && taken.push(item) === limit) break;
  return taken;
}

function documentQuota(perDocument: number): (item: { documentId: string }) => boolean {
  const counts = new Map<string, number>();
  return ({ documentId }) => {
    counts.set(documentId, (counts.get(documentId) ?? 0) + 1);
    return counts.get(documentId)! <= perDocument;
  };
}

/** The same hits, with the reranker's scores and in its order. */
async function rerank<Meta>(
  store: NamespaceStore,
  reranker: Reranker,
  query: string,
  found: KeyedHit<Meta>[],
  signal: AbortSignal | undefined,
): Promise<KeyedHit<Meta>[]> {
  if (found.length === 0) return found;
  const started = performance.now();
  const texts = found.map((hit) => [contextOf({ ...hit, tableHeader: null }), hit.text].filter(Boolean).join('\n\n'));
  let scores: number[];
  try {
    scores = Array.from(
      await traced('rerank', { reranker: reranker.id, texts: texts.length }, () =>
        untilAborted(reranker.rerank(query, texts, { signal }), signal),
      ),
    );
  } catch (error) {
    throw modelFailure(error, `The reranker ${reranker.id}`, signal);
  }
  if (scores.length !== texts.length || !scores.every(Number.isFinite)) {
    throw new RagError(
      'PROVIDER_FAILED',
      `The reranker ${reranker.id} did not give one finite score for each of ${texts.length} texts.`,
    );
  }
  store.database.emit({
    type: 'rerank',
    reranker: reranker.id,
    texts: texts.length,
    durationMs: performance.now() - started,
  });
  return found.map((hit, at) => ({ ...hit, score: scores[at]! })).sort((a, b) => b.score - a.score);
}

/** Maximal marginal relevance: each hit is relevant, yet unlike those before it. */
async function diversify<Meta>(
  store: NamespaceStore,
  found: KeyedHit<Meta>[],
  { diversity, limit = 10, perDocument = limit, signal }: SearchOptions<Meta> & { diversity: number },
): Promise<KeyedHit<Meta>[]> {
  if (found.length < 3) return take(found, limit, perDocument);
  const vectors = await unitVectors(store, found, signal);
  const [best, worst] = [found[0]!.score, found.at(-1)!.score];
  // Scores of any kind are scaled to run from 0 to 1, like the cosine that they are weighed against.
  const candidates = found.map((hit, rank) => {
    const relevance = ((1 - diversity) * (hit.score - worst)) / (best - worst || 1);
    return { hit, rank, relevance, worth: relevance, compared: 0, vector: vectors.get(keyOf(hit)) };
  });
  type Entry = (typeof candidates)[number];
  const isBehind = (a: Entry, b: Entry): boolean => a.worth < b.worth || (a.worth === b.worth && a.rank > b.rank);

  // A candidate's worth only falls as hits are chosen. So only the leader is brought up to date, and only until it
  // falls behind. The queue has the leader last.
  const queue = candidates.reverse();
  const chosen: Float32Array[] = [];
  const hits: KeyedHit<Meta>[] = [];
  const hasRoom = documentQuota(perDocument);
  while (hits.length < limit && queue.length > 0) {
    await yieldIfBusy(signal);
    const leader = queue.pop()!;
    const hasFallen = (): boolean => queue.length > 0 && isBehind(leader, queue.at(-1)!);
    // A chunk that still waits for its vector is like no other.
    while (leader.vector && leader.compared < chosen.length && !hasFallen()) {
      const likeness = dotProduct(leader.vector, chosen[leader.compared++]!);
      leader.worth = Math.min(leader.worth, leader.relevance - diversity * likeness);
    }
    if (hasFallen()) {
      queue.splice(queue.findLastIndex((other) => isBehind(other, leader)) + 1, 0, leader);
      continue;
    }
    if (leader.vector) chosen.push(leader.vector);
    if (hasRoom(leader.hit)) hits.push(leader.hit);
  }
  return hits;
}

async function unitVectors(
  store: NamespaceStore,
  keys: ChunkKey[],
  signal: AbortSignal | undefined,
): Promise<Map<string, Float32Array>> {
  resultBudget()(keys.length * store.embedder!.dimensions * 4);
  const vectors = new Map<string, Float32Array>();
  await store.read(signal, async (tx) => {
    for await (const row of fetchVectors(tx, keys)) {
      const vector = decodeVector(row.vector);
      const length = Math.sqrt(dotProduct(vector, vector));
      for (let at = 0; at < vector.length; at++) vector[at]! /= length;
      vectors.set(keyOf(row), vector);
    }
  });
  return vectors;
}

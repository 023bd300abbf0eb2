// What happens to a ranking after the database has given it: rerank, diversify, cut, widen.

import { contextOf } from '../chunk/context.js';
import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import type { Reranker } from '../models.js';
import type { Scope } from '../store/access.js';
import { read } from '../store/access.js';
import type { ChunkKey } from '../store/keys.js';
import { chunkKeyColumns, keyed, keyOf, matchesChunk } from '../store/keys.js';
import { modelFailure, untilAborted } from '../support/abort.js';
import { traced } from '../support/tracing.js';
import { cosine, decodeVector } from '../vector/encoding.js';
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
  scope: Scope,
  found: KeyedHit<Meta>[],
  text: string | undefined,
  condition: Sql | undefined,
  options: SearchOptions<Meta>,
  models: ModelCalls,
): Promise<KeyedHit<Meta>[]> {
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

/** The same hits, with the reranker's scores and in its order. */
export async function rerank<Meta>(
  scope: Scope,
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
  scope.emit({ type: 'rerank', reranker: reranker.id, texts: texts.length, durationMs: performance.now() - started });
  return found.map((hit, at) => ({ ...hit, score: scores[at]! })).sort((a, b) => b.score - a.score);
}

// Maximal marginal relevance.

/** Orders hits so that each is relevant yet unlike those before it. Lazy, so only the hits that are taken cost work. */
export async function diversify<Meta>(
  scope: Scope,
  found: KeyedHit<Meta>[],
  diversity: number,
  signal: AbortSignal | undefined,
): Promise<Iterable<KeyedHit<Meta>>> {
  if (found.length < 3) return found;
  const vectors = await vectorsOf(scope, found, signal);
  const [best, worst] = [found[0]!.score, found.at(-1)!.score];
  // Scores of any kind are scaled to run from 0 to 1, like the cosine that they are weighed against.
  const left = found.map((hit) => ({
    hit,
    relevance: (hit.score - worst) / (best - worst || 1),
    likeness: 0,
    vector: vectors.get(keyOf(hit)),
  }));
  const worth = ({ relevance, likeness }: (typeof left)[number]): number =>
    (1 - diversity) * relevance - diversity * likeness;

  return (function* () {
    while (left.length > 0) {
      const next = left.reduce((chosen, other) => (worth(other) > worth(chosen) ? other : chosen));
      left.splice(left.indexOf(next), 1);
      yield next.hit;
      for (const other of left) {
        // A chunk that still waits for its vector is like no other.
        if (next.vector && other.vector) other.likeness = Math.max(other.likeness, cosine(next.vector, other.vector));
      }
    }
  })();
}

async function vectorsOf(
  scope: Scope,
  keys: ChunkKey[],
  signal: AbortSignal | undefined,
): Promise<Map<string, Float32Array>> {
  const rows = await read(scope, signal, async (tx, target) =>
    target
      ? tx.queryAndFinish<ChunkKey & { vector: string }>(sql`
          select k.document_id as "documentId", k.chunk_id as "chunkId", ${target.collection.pgvector.encoded(raw('embedding'))} as vector
          from ${keyed(target, keys, chunkKeyColumns)}, rag.embeddings
          where ${matchesChunk('embeddings')} and space_id = ${target.space!.id}`)
      : [],
  );
  return new Map(rows.map((row) => [keyOf(row), decodeVector(row.vector)]));
}

// Maximal marginal relevance.
import { type ChunkKey, chunkKeyColumns, keyed, keyOf, matchesChunk } from '../db/keys.js';
import { read, type Scope } from '../db/scope.js';
import { raw, sql } from '../db/sql.js';
import { cosine, decodeVector } from '../db/vectors.js';
import type { Found } from './hits.js';

/** Orders hits so that each is relevant yet unlike those before it. Lazy, so only the hits that are taken cost work. */
export async function diversify<Meta>(
  scope: Scope,
  found: Found<Meta>[],
  diversity: number,
  signal: AbortSignal | undefined,
): Promise<Iterable<Found<Meta>>> {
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

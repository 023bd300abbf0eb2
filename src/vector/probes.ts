// Stand-ins for real questions, made from stored vectors.

import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { withCommit } from '../db/transaction.js';
import type { CollectionState, Space, VectorIndex } from '../store/catalog.js';
import type { ChunkKey } from '../store/keys.js';
import { keyOf } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { decodeVector, largestHalf } from './encoding.js';
import { indexScan } from './search.js';

/** The index that is being measured. */
export interface MeasuredIndex {
  store: CollectionStore;
  collection: CollectionState;
  space: Space;
  index: VectorIndex;
  signal: AbortSignal | undefined;
}

export interface Probe {
  vector: Float32Array;
  /** The chunk that it was made from, which is no fair match for it. */
  own?: string;
}

export const probesPerTrip = 20;
const sampleSize = 200;
const neighborhood = 64;
// Neighbours lean towards the dense parts of the data, which are easier to search. With their own spread, unseen queries
// missed 1.0 to 1.6 times as much as the probes did, on three sets of 8,000 to 200,000 vectors. This much
// covers the worst of them, and so errs high on the rest.
const widening = 1.15;

export const inSpace = ({ collection, space }: MeasuredIndex): Sql =>
  sql`collection_id = ${collection.id} and space_id = ${space.id}`;

export async function runAll<Result>(
  { store, signal }: MeasuredIndex,
  statements: { statement: Sql; settings?: Settings }[],
): Promise<Result[][]> {
  // The pass over all vectors may well be a sequential scan, and may take long.
  const lengthy = { enable_seqscan: 'on', statement_timeout: 0 };
  const results = await store.read(signal, (tx) =>
    withCommit(
      Promise.all(
        statements.map(({ statement, settings }) => tx.query<Result>(statement, { ...lengthy, ...settings })),
      ),
    ),
  );
  return results!;
}

/** Each `seed` gives another sample. */
export async function sampleProbes(measured: MeasuredIndex, seed: number): Promise<Probe[]> {
  const statement = sql`
    select document_id as "documentId", chunk_id as "chunkId", ${measured.collection.pgvector.encoded(raw('embedding'))} as vector
    from (
      select collection_id, namespace, document_id, chunk_id, space_id from rag.embeddings where ${inSpace(measured)}
      order by hashtextextended(document_id || chunk_id::text, ${seed}) limit ${sampleSize}) chosen
    join rag.embeddings using (collection_id, namespace, document_id, chunk_id, space_id)`;
  const [rows] = await runAll<ChunkKey & { vector: string }>(measured, [{ statement }]);
  const probes = rows!.map((row) => ({ vector: decodeVector(row.vector), own: keyOf(row) }));
  if (measured.index.type === 'hnsw')
    for (const some of slices(probes, probesPerTrip)) await moveOffGraph(measured, some);
  return probes;
}

/**
 * A stored vector is a node of the HNSW graph, linked straight to its neighbours. Even with its own match left out, it
 * showed a recall of 0.99 where unseen queries got 0.66 to 0.90. So each is replaced by a new point with the mean and
 * spread of its neighbourhood: their average, plus half of them minus the other half, over the root of their number.
 */
async function moveOffGraph(measured: MeasuredIndex, probes: Probe[]): Promise<void> {
  const { collection, space, index } = measured;
  const { pgvector } = collection;
  const half = (parity: number): Sql =>
    pgvector.encoded(
      sql`(${pgvector.schema}.sum(embedding::${pgvector.schema}.vector) filter (where rank % 2 = ${parity}))`,
    );
  const statements = probes.map(({ vector }) => {
    const scan = indexScan(collection, space, index, {
      vector,
      count: neighborhood + 1,
      effort: index,
      withVectors: true,
    });
    const statement = sql`
      select ${half(0)} as even, ${half(1)} as odd
      from (select embedding, row_number() over (order by distance + 0) as rank from (${scan.statement}) found) ranked
      where rank between 2 and ${neighborhood + 1} having count(*) = ${neighborhood}`;
    return { statement, settings: scan.settings };
  });
  for (const [at, [sums]] of (await runAll<{ even: string; odd: string }>(measured, statements)).entries()) {
    // With fewer vectors than a neighbourhood, any search finds them all.
    if (!sums) continue;
    const odd = decodeVector(sums.odd);
    probes[at]!.vector = decodeVector(sums.even).map((even, axis) => {
      const value = (even + odd[axis]!) / neighborhood + (widening * (even - odd[axis]!)) / Math.sqrt(neighborhood);
      return Math.max(-largestHalf, Math.min(largestHalf, value));
    });
  }
}

// Stand-ins for real questions, made from stored vectors.
import { slices } from '../concurrency.js';
import type { CollectionState, Space } from '../db/catalog.js';
import { type ChunkKey, keyOf } from '../db/keys.js';
import { type Scope, sessionSettings } from '../db/scope.js';
import { raw, type Sql, sql } from '../db/sql.js';
import { type Settings, transact } from '../db/transaction.js';
import type { VectorIndex } from '../db/vector-index.js';
import { decodeVector, largestHalf } from '../db/vectors.js';
import { indexScan } from '../search/index-scan.js';

/** The index that is being measured. */
export interface Subject {
  scope: Scope;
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

export const inSpace = ({ collection, space }: Subject): Sql =>
  sql`collection_id = ${collection.id} and space_id = ${space.id}`;

export function runAll<Result>(
  { scope, collection, signal }: Subject,
  statements: { statement: Sql; settings?: Settings }[],
): Promise<Result[][]> {
  return transact(scope.driver, 'read', signal, (tx) => {
    // The pass over all vectors may well be a sequential scan, and may take long.
    tx.use({ ...sessionSettings(scope, collection), enable_seqscan: 'on', statement_timeout: 0 });
    return Promise.all(statements.map(({ statement, settings }) => tx.query<Result>(statement, settings)));
  });
}

/** Each `seed` gives another sample. */
export async function sampleProbes(subject: Subject, seed: number): Promise<Probe[]> {
  const statement = sql`
    select document_id as "documentId", chunk_id as "chunkId", ${subject.collection.pgvector.encoded(raw('embedding'))} as vector
    from (
      select collection_id, namespace, document_id, chunk_id, space_id from rag.embeddings where ${inSpace(subject)}
      order by hashtextextended(document_id || chunk_id::text, ${seed}) limit ${sampleSize}) chosen
    join rag.embeddings using (collection_id, namespace, document_id, chunk_id, space_id)`;
  const [rows] = await runAll<ChunkKey & { vector: string }>(subject, [{ statement }]);
  const probes = rows!.map((row) => ({ vector: decodeVector(row.vector), own: keyOf(row) }));
  if (subject.index.type === 'hnsw')
    for (const some of slices(probes, probesPerTrip)) await moveOffGraph(subject, some);
  return probes;
}

/**
 * A stored vector is a node of the HNSW graph, linked straight to its neighbours. Even with its own match left out, it
 * showed a recall of 0.99 where unseen queries got 0.66 to 0.90. So each is replaced by a new point with the mean and
 * spread of its neighbourhood: their average, plus half of them minus the other half, over the root of their number.
 */
async function moveOffGraph(subject: Subject, probes: Probe[]): Promise<void> {
  const { collection, space, index } = subject;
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
  for (const [at, [sums]] of (await runAll<{ even: string; odd: string }>(subject, statements)).entries()) {
    // With fewer vectors than a neighbourhood, any search finds them all.
    if (!sums) continue;
    const odd = decodeVector(sums.odd);
    probes[at]!.vector = decodeVector(sums.even).map((even, axis) => {
      const value = (even + odd[axis]!) / neighborhood + (widening * (even - odd[axis]!)) / Math.sqrt(neighborhood);
      return Math.max(-largestHalf, Math.min(largestHalf, value));
    });
  }
}

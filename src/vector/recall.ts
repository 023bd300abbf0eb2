// Recall at ten against exact search, over every namespace of a space.

import { join, raw, sql } from '../db/sql.js';
import { embedQuery } from '../embed/batch.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { toVector } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { CollectionState, SearchEffort } from '../store/catalog.js';
import { keyOf } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import type { MeasuredIndex, Probe } from './probes.js';
import { inSpace, probesPerTrip, runAll, sampleProbes } from './probes.js';
import type { Neighbor } from './search.js';
import { indexScan } from './search.js';

const k = 10;
// The index and the exact scan may round a distance differently.
const slack = (distance: number): number => distance + 1e-6 * Math.max(1, Math.abs(distance));

export async function embedQueries(
  store: CollectionStore,
  collection: CollectionState,
  queries: readonly Query[],
  signal: AbortSignal | undefined,
): Promise<Float32Array[]> {
  const embedder = store.embedder!;
  const embed = async (query: Query): Promise<Float32Array> => {
    const { text, vector } = parseQuery(query);
    if (!text && !vector) throw new RagError('INVALID_ARGUMENT', 'One of the queries is blank.');
    const values = vector ?? (await embedQuery({ embedder, emit: store.database.emit, signal }, text!));
    return toVector(values, embedder.dimensions, collection.metric, "A query's vector");
  };
  const vectors: Float32Array[] = [];
  for (const some of slices(queries, embedder.maxConcurrency ?? 4))
    vectors.push(...(await Promise.all(some.map(embed))));
  return vectors;
}

/** Measures one index with one set of queries, whose exact answers it finds once. */
export class RecallMeter {
  private probes: Probe[] = [];
  /** For each probe, the distances of its true nearest neighbours. */
  private truth: number[][] = [];

  constructor(private readonly measured: MeasuredIndex) {}

  /** Without queries it samples stored vectors; each `seed` gives another sample. False if there is nothing to find. */
  async prepare(queries: Float32Array[] | undefined, seed: number): Promise<boolean> {
    this.probes = queries?.map((vector) => ({ vector })) ?? (await sampleProbes(this.measured, seed));
    if (this.probes.length === 0) return false;
    const found: number[][] = [];
    for (const some of slices(this.probes, probesPerTrip))
      found.push(...(await this.search(some, this.measured.index)));
    this.truth = await this.exactDistances(found.map((distances) => slack(distances[k - 1] ?? Number.MAX_VALUE / 2)));
    return this.truth.some((distances) => distances.length > 0);
  }

  /** The standard error of a recall near this one, as these probes measure it. */
  errorAt(recall: number): number {
    return Math.sqrt((recall * (1 - recall)) / this.truth.flat().length);
  }

  /** The recall at this effort. It stops, with a value below `floor`, as soon as that is out of reach. */
  async measure(effort: SearchEffort, floor = 0): Promise<number> {
    const total = this.truth.flat().length;
    let missed = 0;
    for (let from = 0; from < this.probes.length && 1 - missed / total >= floor; from += probesPerTrip) {
      const found = await this.search(this.probes.slice(from, from + probesPerTrip), effort);
      for (const [at, distances] of found.entries()) {
        const truth = this.truth[from + at]!;
        // Counted by distance, so that one of several equal vectors is as good as another.
        missed += Math.max(0, truth.length - distances.filter((distance) => distance <= slack(truth.at(-1)!)).length);
      }
    }
    return 1 - missed / total;
  }

  private async search(probes: Probe[], effort: SearchEffort): Promise<number[][]> {
    const scans = probes.map(({ vector, own }) =>
      indexScan(this.measured.collection, this.measured.space, this.measured.index, {
        vector,
        count: own ? k + 1 : k,
        effort,
      }),
    );
    return (await runAll<Neighbor>(this.measured, scans)).map((neighbors, at) => nearest(neighbors, probes[at]!));
  }

  /**
   * What the index found bounds how far the true neighbours can be, so one pass over the table that keeps only rows
   * within a bound answers every probe exactly.
   */
  private async exactDistances(bounds: number[]): Promise<number[][]> {
    const { pgvector, metric } = this.measured.collection;
    const within = this.probes.map(
      ({ vector }, at) => sql`${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} <= ${bounds[at]}`,
    );
    // A vector too large for its row would be fetched again for each probe, unless it is copied first.
    const rows =
      this.measured.space.dimensions > 3500
        ? sql`(select document_id, chunk_id, ${pgvector.schema}.subvector(embedding, 1, ${this.measured.space.dimensions}) as embedding
            from rag.embeddings where ${inSpace(this.measured)} offset 0) embeddings`
        : sql`(select * from rag.embeddings where ${inSpace(this.measured)}) embeddings`;
    const statement = sql`
      with near as materialized (select document_id, chunk_id, embedding from ${rows} where ${join(within, ' or ')}),
      probes as materialized (
        select vector::${pgvector.schema}.halfvec, number::int
        from unnest(${pgvector.values(this.probes.map(({ vector }) => vector))})
          with ordinality as probe(vector, number))
      select number, best.* from probes, lateral (
        select document_id as "documentId", chunk_id as "chunkId", ${pgvector.distance(metric, raw('embedding'), raw('vector'))} as distance
        from near order by distance limit ${k + 1}) best`;
    const [neighbors] = await runAll<Neighbor & { number: number }>(this.measured, [{ statement }]);
    return this.probes.map((probe, at) =>
      nearest(
        neighbors!.filter(({ number }) => number === at + 1),
        probe,
      ),
    );
  }
}

function nearest(neighbors: Neighbor[], { own }: Probe): number[] {
  const sorted = neighbors.toSorted((a, b) => a.distance - b.distance);
  // Other tenants may have a chunk of the same key, and those are fair matches.
  const self = sorted.findIndex((neighbor) => keyOf(neighbor) === own);
  return sorted
    .filter((_, at) => at !== self)
    .slice(0, k)
    .map(({ distance }) => distance);
}

/** Recall now, at the stored effort. Stored vectors are not those that the index was tuned on. */
export async function measureRecall(
  store: CollectionStore,
  queries: readonly Query[] | undefined,
  signal: AbortSignal | undefined,
): Promise<number> {
  const located = await store.state(signal);
  const index = located?.space?.index;
  if (!index) return 1;
  const meter = new RecallMeter({ store, collection: located.collection, space: located.space!, index, signal });
  const vectors = queries && (await embedQueries(store, located.collection, queries, signal));
  return (await meter.prepare(vectors, 1)) ? meter.measure(index) : 1;
}

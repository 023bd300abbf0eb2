// Recall at ten against exact search, over every namespace of a space.

import type { Sql } from '../db/sql.js';
import { join, raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { withCommit } from '../db/transaction.js';
import type { Query } from '../embed/query.js';
import type { ProbeKind, VectorIndex } from '../store/catalog.js';
import type { CollectionTransaction } from '../store/keys.js';
import { matchesChunk } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { sketchSample } from './definition.js';
import { findProbes } from './probes.js';
import { indexScan } from './scans.js';
import { bitsOf, signsOf, weightedBits } from './sketches.js';

const k = 10;
const probesPerTrip = 25;
// The index and the exact scan may round a distance differently.
const slack = (distance: number): number => distance + 1e-6 * Math.abs(distance);

type Statements = (tx: CollectionTransaction) => { statement: Sql; settings?: Settings }[];

const inSpace = ({ collection, space }: CollectionTransaction): Sql =>
  sql`collection_id = ${collection.id} and space_id = ${space!.id}`;

async function runAll<Result>(
  store: CollectionStore,
  signal: AbortSignal | undefined,
  statements: Statements,
): Promise<Result[][]> {
  // A pass over all vectors may well be a sequential scan, and may take long.
  const lengthy = { enable_seqscan: 'on', statement_timeout: 0 };
  const results = await store.read(signal, (tx) =>
    withCommit(
      Promise.all(
        statements(tx).map(({ statement, settings }) => tx.query<Result>(statement, { ...lengthy, ...settings })),
      ),
    ),
  );
  return results!;
}

const probeTable = ({ collection: { pgvector } }: CollectionTransaction, probes: Float32Array[]): Sql => sql`
  select vector::${pgvector.schema}.halfvec, number::int from unnest(${pgvector.values(probes)}) with ordinality as probe(vector, number)`;

/** Measures indexes of one space with one set of questions, whose exact answers it finds once. */
export class RecallMeter {
  /** For each probe, the distances of its true nearest neighbours. */
  private truth: number[][] | undefined;

  constructor(
    private readonly store: CollectionStore,
    private readonly probes: Float32Array[],
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** False if there is nothing to find. */
  async prepare(index: VectorIndex): Promise<boolean> {
    if (!this.truth && this.probes.length > 0) {
      const found: number[][] = [];
      for (const some of slices(this.probes, probesPerTrip)) found.push(...(await this.search(some, index)));
      this.truth = await this.exactDistances(found.map((distances) => slack(distances[k - 1] ?? Number.MAX_VALUE / 2)));
    }
    return this.truth?.some((distances) => distances.length > 0) ?? false;
  }

  /** The standard error of a recall near this one, as these probes measure it. */
  errorAt(recall: number): number {
    return Math.sqrt((recall * (1 - recall)) / this.truth!.flat().length);
  }

  /** The recall of an index at its effort. It stops, with a value below `floor`, as soon as that is out of reach. */
  async measure(index: VectorIndex, floor = 0): Promise<number> {
    const total = this.truth!.flat().length;
    let missed = 0;
    for (let from = 0; from < this.probes.length && 1 - missed / total >= floor; from += probesPerTrip) {
      const found = await this.search(this.probes.slice(from, from + probesPerTrip), index);
      for (const [at, distances] of found.entries()) {
        const truth = this.truth![from + at]!;
        // Counted by distance, so that one of several equal vectors is as good as another.
        missed += Math.max(0, truth.length - distances.filter((distance) => distance <= slack(truth.at(-1)!)).length);
      }
    }
    return 1 - missed / total;
  }

  private async search(probes: Float32Array[], index: VectorIndex): Promise<number[][]> {
    const results = await runAll<{ distance: number }>(this.store, this.signal, (tx) =>
      probes.map((vector) => {
        const { statement, settings } = indexScan(tx.collection, tx.space!, index, { vector, count: k, effort: index });
        return {
          statement: sql`select cost as distance from (${statement}) scan order by cost + 0 limit ${k}`,
          settings,
        };
      }),
    );
    return results.map((rows) => rows.map(({ distance }) => distance));
  }

  /**
   * What the index found bounds how far the true neighbours can be, so one pass over the table that keeps only rows
   * within a bound answers every probe exactly.
   */
  private async exactDistances(bounds: number[]): Promise<number[][]> {
    const [rows] = await runAll<{ number: number; distance: number }>(this.store, this.signal, (tx) => {
      const { pgvector, metric } = tx.collection;
      const within = this.probes.map(
        (vector, at) => sql`${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} <= ${bounds[at]}`,
      );
      const statement = sql`
        with near as materialized (select embedding from ${inMemory(tx, sql`rag.embeddings where ${inSpace(tx)}`)} where ${join(within, ' or ')}),
        probes as materialized (${probeTable(tx, this.probes)})
        select number, distance from probes, lateral (
          select ${pgvector.distance(metric, raw('embedding'), raw('vector'))} as distance from near order by 1 limit ${k}) best
        order by 1, 2`;
      return [{ statement, settings: { work_mem: '32MB' } }];
    });
    const truth = this.probes.map((): number[] => []);
    for (const { number, distance } of rows!) truth[number - 1]!.push(distance);
    return truth;
  }
}

/** A vector too large for its row would be fetched again for each probe, unless it is copied first. */
function inMemory({ collection, space }: CollectionTransaction, from: Sql): Sql {
  if (space!.dimensions <= 3500) return sql`(select embedding from ${from}) embeddings`;
  return sql`(select ${collection.pgvector.schema}.subvector(embedding, 1, ${space!.dimensions}) as embedding from ${from} offset 0) embeddings`;
}

const probesPerSubset = 20;

/**
 * How many rows a ranking by bits must pass on to be compared in full, for `recall` among `size` rows. It is
 * measured on the rows nearest to each anchor, which are alike as those of one topic are, or without one on any rows.
 */
export async function measureBitDepth(
  store: CollectionStore,
  {
    probes,
    anchors,
    size,
    center,
    recall,
    signal,
  }: {
    probes: Float32Array[];
    anchors: (Float32Array | undefined)[];
    size: number;
    center: Float32Array | undefined;
    recall: number;
    signal: AbortSignal | undefined;
  },
): Promise<number> {
  const ranks: number[] = [];
  for (const [at, anchor] of probes.length > 0 ? anchors.entries() : []) {
    const count = Math.min(probes.length, Math.floor((4 * probesPerSubset) / anchors.length));
    const own = Array.from({ length: count }, (_, place) => probes[(at * count + place) % probes.length]!);
    const [rows] = await runAll<{ rank: number }>(store, signal, (tx) => {
      const { pgvector, metric } = tx.collection;
      const order = anchor
        ? pgvector.distance(metric, raw('embedding'), pgvector.value(anchor))
        : raw('uuid_hash(chunk_id)');
      const chosen = sql`
        (select collection_id, namespace, document_id, chunk_id from rag.embeddings where ${inSpace(tx)} order by ${order} limit ${size}) k,
        rag.embeddings where ${matchesChunk('embeddings')} and space_id = ${tx.space!.id}`;
      const ranksOf = (probe: Float32Array): Sql => {
        // An index ranks by plain signs.
        const byBits = center
          ? weightedBits(tx.collection, probe, center, raw('bits'))
          : sql`bits operator(${pgvector.schema}.<~>) ${signsOf(probe)}`;
        return sql`(
          select rank::int from (
            select distance, row_number() over (order by estimate) as rank from (
              select ${pgvector.distance(metric, raw('embedding'), pgvector.value(probe))} as distance, ${byBits} as estimate from subset offset 0) pairs) ranked
          order by distance, rank limit ${k})`;
      };
      const statement = sql`
        with subset as materialized (select embedding, ${bitsOf(tx.collection, raw('embedding'), center)} as bits from ${inMemory(tx, chosen)})
        ${join(own.map(ranksOf), ' union all ')}`;
      return [{ statement, settings: { work_mem: '64MB' } }];
    });
    ranks.push(...rows!.map(({ rank }) => rank));
  }
  return ranks.length > 0 ? ranks.sort((a, b) => a - b)[Math.ceil(recall * ranks.length) - 1]! : sketchSample;
}

/** What `index.recall({ details: true })` gives. */
export interface RecallReport {
  recall: number;
  /** Null if there is no index. */
  measuredOn: ProbeKind | null;
  /** Sent to the embedder, in cl100k. */
  tokens: number;
}

/** Recall now, at the stored effort. A sample of the text or the vectors is another than the index was tuned on. */
export async function measureRecall(
  store: CollectionStore,
  queries: readonly Query[] | undefined,
  signal: AbortSignal | undefined,
): Promise<RecallReport> {
  const index = (await store.state(signal))?.space?.index;
  if (!index) return { recall: 1, measuredOn: null, tokens: 0 };
  const { kind, vectors, tokens } = await findProbes(store, queries, 1, signal);
  const meter = new RecallMeter(store, vectors, signal);
  return { recall: (await meter.prepare(index)) ? await meter.measure(index) : 1, measuredOn: kind, tokens };
}

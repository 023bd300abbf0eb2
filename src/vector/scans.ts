// The statements that find the nearest chunks. Each gives "documentId", "chunkId", `cost` and `found`.

import type { Sql } from '../db/sql.js';
import { literal, nothing, raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import type { Matching, SideRequest } from '../store/candidates.js';
import { documentMeets } from '../store/candidates.js';
import type { CollectionState, SearchEffort, Space, VectorIndex } from '../store/catalog.js';
import { MetadataCondition } from '../store/filter.js';
import type { NamespaceTransaction } from '../store/keys.js';
import {
  chunkKeyColumns,
  documentKeys,
  existsForEachRow,
  forEachRow,
  inScope,
  keyed,
  matchesChunk,
  matchesDocument,
  sameChunk,
  sameDocument,
} from '../store/keys.js';
import { indexedForm, leastBinaryDimensions } from './definition.js';
import { centerOf, queryBits } from './sketches.js';

export interface VectorRequest extends Omit<SideRequest, 'matching' | 'inspect'> {
  vector: Float32Array;
  /** A condition on `rag.chunks`, from phrases and exclusions. */
  constraint?: Sql | undefined;
  /** Overrides the tuned effort. */
  effort: Partial<SearchEffort>;
}

const chunkMeets = (tx: NamespaceTransaction, constraint: Sql | undefined): Sql =>
  constraint ? existsForEachRow(tx, sql`rag.chunks where ${sameChunk} and ${constraint}`) : raw('true');

// Without the cast that the index is built on, Postgres cannot use the index for this.
export function exactScan(
  { tx, condition, constraint, vector, depth }: VectorRequest,
  { documentIds, chunkKeys }: Partial<Matching>,
): Sql {
  const { pgvector, metric } = tx.collection;
  let matches = sql`rag.embeddings where ${inScope('embeddings', tx)}`;
  if (chunkKeys) {
    matches = sql`${keyed(tx, chunkKeys, chunkKeyColumns)}, rag.embeddings where ${matchesChunk('embeddings')}`;
  } else if (documentIds) {
    matches = sql`${documentKeys(tx, documentIds)}, rag.embeddings where ${matchesDocument('embeddings')}`;
  } else if (condition && tx.collection.distribution) {
    // As a join, a namespace that the statistics have not seen would be read again for each document.
    matches = sql`${matches} and ${documentMeets(tx, 'embeddings', condition)}`;
  } else if (condition) {
    // The condition may name columns without their table, so it gets a scope in which only documents' are known.
    matches = sql`(select collection_id, namespace, id from rag.documents
        where ${inScope('documents', tx)} and ${condition} ${forEachRow(tx)}) documents, rag.embeddings
      where ${sameDocument('documents', 'embeddings')}`;
  }
  return sql`
    select embeddings.document_id as "documentId", embeddings.chunk_id as "chunkId",
      ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as cost, 0 as found
    from ${matches} and space_id = ${tx.space!.id} and ${chunkMeets(tx, chunkKeys ? undefined : constraint)}
    order by cost, 1, 2 limit ${depth}`;
}

/** The number of rows among which `sketchDepth` is measured. */
export const sketchSample = 3000;

// How the depth that is needed grows with the rows and with the hits, as measured on real text.
export const rowsExponent = 0.3;
const hitsExponent = 0.7;

// How many times further a bit scan goes, at most twice, when its first comparisons leave a doubt.
const deeper = 4;

/** How many of `rows` a bit scan compares in full at first. */
export const rescoredOf = ({ tx, limit, depth }: VectorRequest, rows: number): number =>
  Math.ceil(
    Math.max(
      2 * depth,
      sketchDepthFor(tx, limit) *
        Math.max(0.5, (rows / sketchSample) ** rowsExponent, hasCrudeBits(tx) ? rows / sketchSample : 0),
    ),
  );

/** Bits that are few, or that rank badly, rule out only a share of the rows, however many those are. */
export const hasCrudeBits = ({ space }: NamespaceTransaction): boolean =>
  space!.dimensions < leastBinaryDimensions / 4 || space!.index!.sketchDepth! > sketchSample / 3;

const sketchDepthFor = (tx: NamespaceTransaction, limit: number): number =>
  tx.space!.index!.sketchDepth! * Math.max(1, limit / 10) ** hitsExponent;

/**
 * Ranks every matching sketch by Hamming distance, and compares the best in full. Unlike an index scan, it does not
 * matter to it where the matches lie. With `cap`, it stops after one more match than that.
 */
export function bitScan(request: VectorRequest, expectedRows: number, cap: number | undefined): Sql {
  const { tx, condition, constraint, vector, limit, depth } = request;
  const { pgvector, metric } = tx.collection;
  const space = tx.space!;
  const ofSpace = sql`${inScope('sketches', tx)} and space_id = ${space.id}`;
  let matches = sql`select document_id, chunk_id, bits from rag.sketches where ${ofSpace}`;
  if (condition instanceof MetadataCondition) {
    matches = sql`
      select document_id, chunk_id, bits from (select * from rag.sketches where ${ofSpace}) documents
      where ${condition} ${condition.isIndexed ? nothing : raw('and metadata is not null')}
      union all ${matches} and metadata is null and ${documentMeets(tx, 'sketches', condition)}`;
  } else if (condition) {
    matches = sql`
      select document_id, chunk_id, bits
      from (select collection_id, namespace, id from rag.documents where ${inScope('documents', tx)} and ${condition} offset 0) documents,
        lateral (select * from rag.sketches where ${sameDocument('sketches', 'documents')} and space_id = ${space.id} offset 0) sketches`;
  }
  const most = deeper ** 2 * rescoredOf(request, expectedRows);
  const ranked = sql`
    select ${tx.collection.id}::int as collection_id, ${tx.namespace}::text as namespace, document_id, chunk_id, count(*) over () as found
    from (
      select document_id, chunk_id, bits operator(${pgvector.schema}.<~>) ${queryBits(vector, centerOf(space), metric)}::text::varbit as hamming
      from (${matches}) matches ${cap === undefined ? raw('offset 0') : sql`limit ${cap + 1}`}) matches
    order by hamming, chunk_id, document_id`;
  const best = constraint
    ? sql`select * from (${ranked} offset 0) embeddings where ${chunkMeets(tx, constraint)} limit ${most}`
    : sql`${ranked} limit ${most}`;
  // The same as rescoredOf, now that the number of rows is known.
  const needed = sql`greatest(${2 * depth}::int, ceil(${sketchDepthFor(tx, limit)}::float8
    * greatest(0.5, power(found::float8 / ${literal(sketchSample)}, ${literal(rowsExponent)}),
      ${hasCrudeBits(tx) ? sql`found::float8 / ${literal(sketchSample)}` : literal(0)})))`;
  const upTo = (factor: number): Sql => sql`(select ${literal(factor)} * needed from size)`;
  const compared = (from: number, to: number): Sql => sql`
    select k.collection_id, k.namespace, k.document_id, k.chunk_id, cost, found, place
    from (select * from ranked offset ${upTo(from)} limit ${upTo(to - from)}) k, lateral (
      select ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as cost from rag.embeddings
      where ${matchesChunk('embeddings')} and space_id = ${space.id} offset 0) embeddings`;
  // If some of the best came from the far half of those compared, the bits suit this query badly, and more lie beyond.
  const isInDoubt = (rows: string, factor: number): Sql => sql`(
    select 10 * count(*) filter (where 2 * place > ${upTo(factor)}) >= count(*)
    from (select place from ${raw(rows)} order by cost limit ${Math.max(limit, 10)}) best)`;
  // A sketch's copy of the metadata may be stale, as after a write by an earlier version, so the document decides.
  return sql`
    with ranked as materialized (select *, row_number() over () as place from (${best}) best),
      size as materialized (select ${needed}::bigint as needed from ranked limit 1),
      first as materialized (${compared(0, 1)}),
      second as materialized (select * from first union all ${compared(1, deeper)} where ${isInDoubt('first', 1)})
    select document_id as "documentId", chunk_id as "chunkId", cost, found::int from (
      select * from second union all ${compared(deeper, deeper ** 2)} where ${isInDoubt('second', deeper)} order by cost offset 0) embeddings
    where ${documentMeets(tx, 'embeddings', condition instanceof MetadataCondition ? condition : undefined)}`;
}

export interface IndexScan {
  /** Gives the key columns of `embeddings` and `distance`, only roughly in order. */
  statement: Sql;
  settings: Settings;
}

interface IndexScanRequest {
  vector: Float32Array;
  count: number;
  effort: SearchEffort;
  /** The caller's own settings, which are used as they are. */
  overrides?: Partial<SearchEffort>;
  /** A condition that the scan itself applies, going on until it has enough rows. */
  keeps?: Sql | undefined;
}

/** A scan of a vector index. Searching and tuning both use it, so what is tuned is what runs. */
export function indexScan(
  collection: CollectionState,
  space: Space,
  index: VectorIndex,
  request: IndexScanRequest,
): IndexScan {
  const { pgvector, metric } = collection;
  const { effort, overrides, keeps } = request;
  const isBinary = index.quantization === 'binary';
  // A caller who did not ask for a binary index expects `efSearch` to trade recall for time, as on any other.
  const rescore = (index.isAuto && overrides?.efSearch) || effort.rescore!;
  const wanted = isBinary ? Math.max(2 * request.count, rescore) : request.count;

  // With sorting disabled, only the index can give the order, whatever the statistics say. The scan is iterative so that
  // it gets past dead rows.
  const settings: Settings =
    index.type === 'hnsw'
      ? {
          enable_sort: 'off',
          'hnsw.ef_search': overrides?.efSearch ?? Math.min(1000, Math.max(effort.efSearch ?? 0, wanted)),
          'hnsw.iterative_scan': 'relaxed_order',
          // At its own limits pgvector returns what it has, in silence.
          'hnsw.max_scan_tuples': Math.max(1000, 4 * wanted) * (keeps ? 400 : 40),
          'hnsw.scan_mem_multiplier': 32,
        }
      : {
          enable_sort: 'off',
          'ivfflat.probes': overrides?.probes ?? Math.min(index.lists!, effort.probes!),
          'ivfflat.iterative_scan': 'relaxed_order',
        };

  const query = pgvector.value(request.vector);
  const indexed = (value: Sql): Sql => indexedForm(collection, space, index, value);
  const stored = raw('embedding');
  const distance = pgvector.distance(metric, isBinary ? stored : indexed(stored), query);
  const order = isBinary ? sql`${indexed(stored)} operator(${pgvector.schema}.<~>) ${indexed(query)}` : raw('distance');
  const statement = sql`
    select collection_id, namespace, document_id, chunk_id, ${distance} as distance
    from rag.embeddings where space_id = ${literal(space.id)} and ${keeps ?? raw('true')} order by ${order} limit ${wanted}`;
  return { statement, settings };
}

/**
 * Finds the `among` nearest chunks of the whole space, with the effort that so many need, and keeps those that match.
 * Going on from there until enough match would lose recall, since the index is tuned only for what lies near.
 */
export function nearestThatMatch(request: VectorRequest, among: number): { rows: Sql; settings: Settings } {
  const { tx, condition, constraint, vector, limit, depth, effort: overrides } = request;
  const index = tx.space!.index!;
  // The index was tuned for ten hits.
  const scale = (tuned: number | null, exponent: number): number | null =>
    tuned && Math.ceil(tuned * Math.max(1, (limit * among) / depth / 10) ** exponent);
  const effort = {
    efSearch: scale(index.efSearch, 0.5),
    probes: scale(index.probes, 0.5),
    rescore: scale(index.rescore, hitsExponent),
  };
  const keeps = sql`namespace = ${tx.namespace} and ${documentMeets(tx, 'embeddings', condition)} and ${chunkMeets(tx, constraint)}`;
  // Citus would bring the nearest rows to the coordinator, and could not join them there, so it filters in the scan.
  const isDistributed = tx.collection.distribution !== null;
  const { statement, settings } = indexScan(tx.collection, tx.space!, index, {
    vector,
    count: among,
    effort,
    overrides,
    keeps: isDistributed ? keeps : undefined,
  });
  const nearest = sql`select * from (${statement}) scan order by distance + 0, chunk_id, document_id limit ${among}`;
  const rows = sql`
    select document_id as "documentId", chunk_id as "chunkId", distance as cost, count(*) over ()::int as found
    from (select * from (${nearest}) embeddings where ${isDistributed ? raw('true') : keeps} limit ${depth}) kept`;
  return { rows, settings };
}

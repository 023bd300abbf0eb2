// The statements that find the nearest chunks. Each gives the key columns of `embeddings` and a `ScanRow`.

import type { Sql } from '../db/sql.js';
import { literal, nothing, raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import type { Scope } from '../store/candidates.js';
import { documentMeets, isInScope, isShown } from '../store/candidates.js';
import type { CollectionState, SearchEffort, Space, VectorIndex } from '../store/catalog.js';
import { MetadataCondition } from '../store/filter.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { existsForEachRow, forEachRow, inScope, matchesChunk, sameChunk, sameDocument } from '../store/keys.js';
import { indexedForm } from './definition.js';
import { centerOf, isInSketchIndex, signsOf, weightedBits } from './sketches.js';

/** One way to find the nearest chunks. With `cap`, a scan gives up on meeting more matches than that. */
export type Scan =
  | { kind: 'exact'; cap?: number | undefined }
  | { kind: 'bits'; cap?: number | undefined; rescore: number }
  | { kind: 'index'; among: number; effort: SearchEffort };

export interface ScanRequest {
  vector: Float32Array;
  scope: Scope;
  /** From phrases and exclusions: a condition on `rag.chunks`, and if few meet it, one that finds them. */
  constraint?: { condition: Sql; finding: Sql | undefined } | undefined;
  depth: number;
}

export interface ScanRow {
  cost: number;
  /** In a bit scan, the chunk's rank by its bits. A scan that gave up has a row with -1. */
  place: number;
  /** How many chunks a bit scan compared in full. */
  compared: number;
}

export const scanColumns: Sql = raw('cost, place, compared');
const keyColumns = raw('collection_id, namespace, document_id, chunk_id');

const distanceTo = ({ collection: { pgvector, metric } }: NamespaceTransaction, vector: Float32Array): Sql =>
  pgvector.distance(metric, raw('embedding'), pgvector.value(vector));

const meets = (tx: NamespaceTransaction, constraint: ScanRequest['constraint']): Sql =>
  constraint ? existsForEachRow(tx, sql`rag.chunks where ${sameChunk} and ${constraint.condition}`) : raw('true');

/** The `columns` of a table's rows in the space whose documents meet the condition. */
function meetingCondition(
  tx: NamespaceTransaction,
  table: 'embeddings' | 'sketches',
  columns: Sql,
  condition: Sql | undefined,
): Sql {
  const rows = sql`select ${columns} from rag.${raw(table)} where space_id = ${tx.space!.id} and`;
  // Citus cannot be made to start from the documents, and a join that it plans on old statistics may be quadratic.
  if (!condition || tx.collection.distribution)
    return sql`${rows} ${inScope(table, tx)} ${condition ? sql`and ${documentMeets(tx, table, condition)}` : nothing}`;
  // The condition may name columns without their table, so it gets a query in which only those of documents are known.
  return sql`select own.*
    from (select collection_id, namespace, id from rag.documents where ${inScope('documents', tx)} and ${condition} ${forEachRow(tx)}) documents,
      lateral (${rows} ${sameDocument(table, 'documents')} ${forEachRow(tx)}) own`;
}

/** The `count` rows of least `cost`. The first row past the cap gets the least of all. */
function cheapest(rows: Sql, cost: Sql, count: number, cap: number | undefined): Sql {
  const counted =
    cap === undefined ? rows : sql`select *, row_number() over () as met from (${rows}) matches limit ${cap + 1}`;
  const orPast = cap === undefined ? cost : sql`case when met > ${cap} then '-infinity' else ${cost} end`;
  return sql`select document_id, chunk_id, ${orPast} as cost from (${counted}) matches order by cost, 1, 2 limit ${count}`;
}

const withScope = ({ collection, namespace }: NamespaceTransaction): Sql =>
  sql`${collection.id}::int as collection_id, ${namespace}::text as namespace, document_id, chunk_id`;

const isPastCap = raw("cost = '-infinity'");

// Without the cast that the index is built on, Postgres cannot use the index for this.
function exactScan(
  tx: NamespaceTransaction,
  { vector, scope, constraint, depth }: ScanRequest,
  cap: number | undefined,
): Sql {
  const columns = sql`${keyColumns}, embedding`;
  const rows = constraint?.finding
    ? sql`select embeddings.* from rag.chunks, lateral (select ${columns} from rag.embeddings where ${sameChunk} and space_id = ${tx.space!.id} ${forEachRow(tx)}) embeddings
        where ${constraint.finding} and ${isInScope(tx, 'chunks', scope)}`
    : sql`select * from (${meetingCondition(tx, 'embeddings', columns, scope.condition)}) embeddings
        where ${isShown(tx, 'embeddings', scope)} and ${meets(tx, constraint)}`;
  return sql`select ${withScope(tx)}, cost, -(${isPastCap})::int as place, 0 as compared from (${cheapest(rows, distanceTo(tx, vector), depth, cap)}) best`;
}

/**
 * Ranks every matching sketch by its bits, and compares the best in full. Unlike an index scan, it does not matter to it
 * where the matches lie, and its cost grows only with their number.
 */
function bitScan(
  tx: NamespaceTransaction,
  request: ScanRequest,
  rescore: number,
  cap: number | undefined,
  rechecks: boolean,
): Sql {
  const { vector, scope, constraint, depth } = request;
  const { condition } = scope;
  const space = tx.space!;
  const columns = raw('document_id, chunk_id, bits');
  const inSpace = sql`rag.sketches documents where ${inScope('documents', tx)} and space_id = ${space.id}`;
  const isCopied = condition instanceof MetadataCondition;
  // A sketch stands in for its document, unless the metadata was too large to copy.
  const rows = isCopied
    ? sql`select ${columns} from ${inSpace} and ${condition} ${condition.isIndexed ? nothing : raw('and metadata is not null')}
        union all ${meetingCondition(tx, 'sketches', columns, undefined)} and metadata is null and ${documentMeets(tx, 'sketches', condition)}`
    : sql`${meetingCondition(tx, 'sketches', columns, condition)} ${condition ? nothing : isInSketchIndex(space)}`;
  const byBits = weightedBits(tx.collection, vector, centerOf(space), raw('bits'));
  // A copy of the metadata may be stale, as after an update by hand, so the document has the last word.
  const isWanted = isInScope(tx, 'embeddings', { ...scope, condition: isCopied && rechecks ? condition : undefined });
  return sql`
    select ${keyColumns}, cost, place, compared from (
      select own.*, place, compared from (
        select ${withScope(tx)}, case when ${isPastCap} then -1 else row_number() over () end::int as place, count(*) over ()::int as compared
        from (${cheapest(rows, byBits, rescore, cap)}) best) k, lateral (
        select ${keyColumns}, case when place < 0 then '-infinity' else ${distanceTo(tx, vector)} end as cost from rag.embeddings
        where ${matchesChunk('embeddings')} and space_id = ${space.id} ${forEachRow(tx)}) own
      order by cost, document_id, chunk_id ${forEachRow(tx)}) embeddings
    where place < 0 or ${isWanted} and ${meets(tx, constraint)} order by cost, document_id, chunk_id limit ${depth}`;
}

/** A scan of a vector index, in roughly the right order. Searching and tuning both use it, so what is tuned is what runs. */
export function indexScan(
  collection: CollectionState,
  space: Space,
  index: VectorIndex,
  {
    vector,
    count,
    effort,
    keeps,
  }: { vector: Float32Array; count: number; effort: SearchEffort; keeps?: Sql | undefined },
): { statement: Sql; settings: Settings } {
  const { pgvector, metric } = collection;
  const isBinary = index.quantization === 'binary';
  const wanted = isBinary ? Math.max(count, effort.rescore!) : count;
  // With sorting disabled, only the index can give the order, whatever the statistics say. The scan is iterative so that
  // it gets past dead rows.
  const settings: Settings =
    index.type === 'hnsw'
      ? {
          enable_sort: 'off',
          'hnsw.ef_search': effort.efSearch ?? Math.min(1000, wanted),
          'hnsw.iterative_scan': 'relaxed_order',
          // At its own limits pgvector returns what it has, in silence.
          'hnsw.max_scan_tuples':
            Math.max(1000, 4 * wanted, 4 * (effort.efSearch ?? 0)) * (collection.distribution ? 400 : 40),
          'hnsw.scan_mem_multiplier': 32,
        }
      : { enable_sort: 'off', 'ivfflat.probes': effort.probes!, 'ivfflat.iterative_scan': 'relaxed_order' };
  const indexed = indexedForm(collection, space, index, raw('embedding'));
  const cost = pgvector.distance(metric, isBinary ? raw('embedding') : indexed, pgvector.value(vector));
  const order = isBinary ? sql`${indexed} operator(${pgvector.schema}.<~>) ${signsOf(vector)}` : raw('cost');
  const statement = sql`
    select ${keyColumns}, ${cost} as cost from rag.embeddings
    where space_id = ${literal(space.id)} and ${keeps ?? raw('true')} order by ${order} limit ${wanted}`;
  return { statement, settings };
}

/**
 * Finds the `among` nearest chunks of the whole space, and keeps those that match. Going on from there until enough
 * match would lose recall, since the index is tuned only for what lies near.
 */
function nearestThatMatch(
  tx: NamespaceTransaction,
  request: ScanRequest,
  among: number,
  effort: SearchEffort,
): { statement: Sql; settings: Settings } {
  const { vector, scope, constraint, depth } = request;
  const matches = sql`namespace = ${tx.namespace} and ${documentMeets(tx, 'embeddings', scope.condition)} and ${meets(tx, constraint)}`;
  const shown = isShown(tx, 'embeddings', scope);
  // Citus would bring the nearest rows to the coordinator, and could not join them there, so it filters in the scan.
  const [inScan, after] = tx.collection.distribution ? [sql`${shown} and ${matches}`, raw('true')] : [shown, matches];
  const { statement, settings } = indexScan(tx.collection, tx.space!, tx.space!.index!, {
    vector,
    count: among,
    effort,
    keeps: inScan,
  });
  const nearest = sql`select * from (${statement}) scan order by cost + 0, document_id, chunk_id limit ${among}`;
  return {
    statement: sql`select ${keyColumns}, cost, 0 as place, 0 as compared from (${nearest}) embeddings where ${after} limit ${depth}`,
    settings,
  };
}

/** `rechecks` may be false if the caller reads the documents under the scope anyway. */
export function scanStatement(
  tx: NamespaceTransaction,
  scan: Scan,
  request: ScanRequest,
  rechecks: boolean,
): { statement: Sql; settings: Settings } {
  if (scan.kind === 'index') return nearestThatMatch(tx, request, scan.among, scan.effort);
  const statement =
    scan.kind === 'bits' ? bitScan(tx, request, scan.rescore, scan.cap, rechecks) : exactScan(tx, request, scan.cap);
  return { statement, settings: {} };
}

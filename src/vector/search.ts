import { toSimilarity } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import { literal, nothing, raw, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import type { Candidate, Matching, SideRequest } from '../store/candidates.js';
import { documentMeets, findCheapest } from '../store/candidates.js';
import type { CollectionState, IndexShape, SearchEffort, Space, VectorIndex } from '../store/catalog.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import {
  chunkKeyColumns,
  documentKeys,
  forEachRow,
  inScope,
  keyed,
  matchesChunk,
  matchesDocument,
  sameChunk,
  sameDocument,
} from '../store/keys.js';
import { exactFloor, indexedForm } from './definition.js';

/** How the vector side of a search ran. */
export interface VectorReport {
  /** `index-then-exact`: the index scan came back short, so every match was compared. */
  plan: 'exact' | 'index' | 'index-then-exact';
  /** The Postgres settings of the index scan. */
  settings: Record<string, string | number>;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

export interface VectorRequest extends Omit<SideRequest, 'matching' | 'inspect'> {
  vector: Float32Array;
  /** A condition on `rag.chunks`, from phrases and exclusions. */
  constraint?: Sql | undefined;
  /** Overrides the tuned effort. */
  effort: Partial<SearchEffort>;
}

/**
 * The most matches for which filter-first exact search beats an index scan. Its cost grows with the matches, while the
 * scan's grows with rows / matches for each candidate, so the two cross at a square root.
 */
export function exactCeiling(index: VectorIndex | null | undefined, depth: number): number {
  return Math.ceil(Math.max(exactFloor, 4 * depth, Math.sqrt(3 * depth * (index?.rows ?? 0))));
}

/** One way to find the nearest chunks. */
export interface VectorScan {
  /** Gives "documentId", "chunkId" and `cost`. */
  rows: Sql;
  settings: Settings;
  plan: 'exact' | 'index';
  /** If it finds fewer rows, it gave up too early, and every match must be compared. */
  enough: number;
}

export function planVectorScan(request: VectorRequest, matching: Matching): VectorScan {
  const { index } = request.tx.space!;
  if (!index || request.exact || matching.chunkKeys || matching.chunks <= exactCeiling(index, request.depth)) {
    return { plan: 'exact', rows: exactScan(request, matching), settings: {}, enough: 0 };
  }
  const { statement, settings, wanted } = filteredIndexScan(request, index, matching);
  const enough = Math.min(wanted, matching.capped || request.constraint ? Infinity : matching.chunks);
  return { plan: 'index', rows: sql`select *, distance as cost from (${statement}) scan`, settings, enough };
}

export async function vectorSide(
  request: VectorRequest & SideRequest,
): Promise<{ candidates: Candidate[]; report: Omit<VectorReport, 'indexes'> }> {
  const matching = await request.matching;
  const started = performance.now();
  const scan = planVectorScan(request, matching);
  const scanned = await findCheapest(request, scan.rows, scan.settings);
  const isComplete = (scanned[0]?.found ?? 0) >= scan.enough;
  const best = isComplete ? scanned : await findCheapest(request, exactScan(request, matching));
  return {
    candidates: best.map(({ documentId, chunkId, cost }) => ({
      documentId,
      chunkId,
      similarity: toSimilarity(request.tx.collection.metric, cost),
    })),
    report: {
      plan: isComplete ? scan.plan : 'index-then-exact',
      settings: scan.settings,
      candidates: best.length,
      durationMs: performance.now() - started,
    },
  };
}

const chunkMeets = (tx: NamespaceTransaction, constraint: Sql | undefined): Sql =>
  constraint
    ? sql`exists (select from rag.chunks where ${sameChunk} and ${constraint} ${forEachRow(tx)})`
    : raw('true');

// Without the cast that the index is built on, Postgres cannot use the index for this.
function exactScan(
  { tx, condition, constraint, vector, depth }: VectorRequest,
  { documentIds, chunkKeys }: Matching,
): Sql {
  const { pgvector, metric } = tx.collection;
  let matches = sql`rag.embeddings where ${inScope('embeddings', tx)}`;
  if (chunkKeys) {
    matches = sql`${keyed(tx, chunkKeys, chunkKeyColumns)}, rag.embeddings where ${matchesChunk('embeddings')}`;
  } else if (documentIds) {
    matches = sql`${documentKeys(tx, documentIds)}, rag.embeddings where ${matchesDocument('embeddings')}`;
  } else if (condition) {
    // The condition may name columns without their table, so it gets a scope in which only documents' are known.
    matches = sql`(select collection_id, namespace, id from rag.documents
        where ${inScope('documents', tx)} and ${condition} ${forEachRow(tx)}) documents, rag.embeddings
      where ${sameDocument('documents', 'embeddings')}`;
  }
  return sql`
    select embeddings.document_id as "documentId", embeddings.chunk_id as "chunkId",
      ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as cost
    from ${matches} and space_id = ${tx.space!.id} and ${chunkMeets(tx, chunkKeys ? undefined : constraint)}
    order by cost, 1, 2 limit ${depth}`;
}

function filteredIndexScan(
  { tx, condition, constraint, vector, limit, depth, effort }: VectorRequest,
  index: VectorIndex,
  matching: Matching,
): IndexScan {
  const rows = Math.max(index.rows, matching.namespaceChunks);
  const isFiltered = condition !== undefined || constraint !== undefined || matching.chunks < rows * 0.8;
  // The index was tuned for ten hits and no filter.
  const scale = (tuned: number | null, factor = 1): number | null =>
    tuned && Math.ceil(tuned * factor * Math.sqrt(Math.max(1, limit / 10)));
  return indexScan(tx.collection, tx.space!, index, {
    vector,
    // A filtered scan gives rows only roughly in order, so it brings spares.
    count: Math.max(depth, isFiltered ? Math.ceil(1.4 * limit) : 0),
    effort: {
      efSearch: scale(index.efSearch),
      probes: scale(index.probes, isFiltered ? 2 : 1),
      rescore: scale(index.rescore),
    },
    overrides: effort,
    keeps: sql`namespace = ${tx.namespace} and ${documentMeets(tx, 'embeddings', condition)} and ${chunkMeets(tx, constraint)}`,
    selectivity: matching.chunks / rows,
  });
}

export type Neighbor = ChunkKey & { distance: number };

export interface ScanRequest {
  vector: Float32Array;
  count: number;
  effort: SearchEffort;
  /** The caller's own settings, which are used as they are. */
  overrides?: Partial<SearchEffort>;
  /** A condition on the key columns of `embeddings`, and at least what share of the rows meets it. */
  keeps?: Sql;
  selectivity?: number;
  /** Adds the column `embedding`. */
  withVectors?: boolean;
}

export interface IndexScan {
  /** Gives `Neighbor` rows, only roughly in order. */
  statement: Sql;
  settings: Settings;
  /** With fewer rows than this, the scan ran out of rows or of budget. */
  wanted: number;
}

/** An iterative scan of a vector index. Searching and tuning both use it, so what is tuned is what runs. */
export function indexScan(
  collection: CollectionState,
  space: Space,
  index: IndexShape,
  request: ScanRequest,
): IndexScan {
  const { pgvector, metric } = collection;
  const { effort, overrides, keeps = sql`true`, selectivity = 1 } = request;
  const isBinary = index.quantization === 'binary';
  const wanted = isBinary ? Math.max(2 * request.count, effort.rescore!) : request.count;
  // Several times the rows that it should take to find them. Past that, exact search is the better bet.
  const rowBudget = Math.ceil(Math.max(1000, (4 * wanted) / selectivity));

  // With sorting disabled, only the index can give the order, whatever the statistics say.
  const settings: Settings =
    index.type === 'hnsw'
      ? {
          enable_sort: 'off',
          'hnsw.ef_search': overrides?.efSearch ?? Math.min(1000, Math.max(effort.efSearch ?? 0, wanted)),
          'hnsw.iterative_scan': 'relaxed_order',
          // pgvector must not give up before our budget does: it would then return what it has, in silence.
          'hnsw.max_scan_tuples': Math.min(2 ** 31 - 1, rowBudget * 40),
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
  const vectors = request.withVectors ? raw(', embedding') : nothing;
  const ofSpace = sql`rag.embeddings where space_id = ${literal(space.id)}`;
  // Citus would fetch the whole of a limited subquery to the coordinator, so there only max_scan_tuples bounds the scan.
  const statement = collection.distribution
    ? sql`
      select document_id as "documentId", chunk_id as "chunkId", ${distance} as distance ${vectors}
      from ${ofSpace} and ${keeps} order by ${order} limit ${wanted}`
    : sql`
      select document_id as "documentId", chunk_id as "chunkId", distance ${vectors} from (
        select collection_id, namespace, document_id, chunk_id, ${distance} as distance ${vectors}
        from ${ofSpace} order by ${order} limit ${rowBudget}) embeddings
      where ${keeps} limit ${wanted}`;
  return { statement, settings, wanted };
}

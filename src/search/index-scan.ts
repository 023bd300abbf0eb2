import type { CollectionState, Space } from '../db/catalog.js';
import type { ChunkKey } from '../db/keys.js';
import { literal, nothing, raw, type Sql, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { type IndexShape, indexedForm, type SearchEffort } from '../db/vector-index.js';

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

import { sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import type { CollectionState, IndexShape, ProbeKind, SearchEffort, Space, VectorIndex } from '../store/catalog.js';
import { collectionSize } from '../store/catalog.js';
import type { CollectionStore } from '../store/store.js';
import { isOutgrown } from './definition.js';

/** The vector index of a collection. What does not apply to it is null. */
export interface IndexStatus extends Omit<IndexShape, 'type'>, SearchEffort {
  /** `exact`: there is no index, and searches compare every vector. */
  type: 'exact' | 'hnsw' | 'ivfflat';
  name: string | null;
  /** False if the recorded index is gone or unusable. `ensure()` builds it again. */
  valid: boolean;
  sizeBytes: number;
  /** The collection's chunks, in all namespaces. */
  chunks: number;
  builtAt: Date | null;
  buildMs: number | null;
  targetRecall: number | null;
  /** Recall at ten, as measured when it was tuned. */
  recall: number | null;
  /** What that was measured on. Null if it has not been tuned, or only by version 0.1.0. */
  measuredOn: ProbeKind | null;
  /** Deletes and rewrites have bloated it, or the data has outgrown its lists. */
  needsRebuild: boolean;
}

/** What can be known of an index without reading the table. */
export interface Inspection {
  collection: CollectionState | undefined;
  space: Space | undefined;
  rows: number;
  valid: boolean;
  sizeBytes: number;
}

export async function describeIndex(
  db: Queryable,
  name: string,
  isDistributed = false,
): Promise<{ valid: boolean; sizeBytes: number } | undefined> {
  const size = isDistributed
    ? sql`(select sum(result::bigint) from run_command_on_shards('rag.embeddings',
        'select pg_relation_size(to_regclass(''rag.' || relname || '_'' || substring(''%s'' from ''[0-9]+$'')))') where success and result <> '')`
    : sql`pg_relation_size(indexrelid)`;
  const [row] = await db.query<{ valid: boolean; sizeBytes: number }>(sql`
    select indisvalid as valid, coalesce(${size}, 0)::float8 as "sizeBytes"
    from pg_index join pg_class on pg_class.oid = indexrelid where relnamespace = 'rag'::regnamespace and relname = ${name}`);
  return row;
}

export async function inspect(store: CollectionStore, signal?: AbortSignal): Promise<Inspection> {
  const inspection = await store.read(signal, async (tx) => {
    const { collection, space } = tx;
    const index = space?.index;
    const [[size], found] = await Promise.all([
      tx.query<{ chunks: number }>(collectionSize(collection)),
      index && describeIndex(tx, index.name, collection.distribution !== null),
    ]);
    return { collection, space, rows: size!.chunks, valid: found?.valid ?? !index, sizeBytes: found?.sizeBytes ?? 0 };
  });
  return inspection ?? { collection: undefined, space: undefined, rows: 0, valid: true, sizeBytes: 0 };
}

export function toStatus({ space, rows, valid, sizeBytes }: Inspection): IndexStatus {
  const index = space?.index;
  return {
    type: index?.type ?? 'exact',
    name: index?.name ?? null,
    valid,
    sizeBytes,
    chunks: rows,
    quantization: index?.quantization ?? null,
    m: index?.m ?? null,
    efConstruction: index?.efConstruction ?? null,
    lists: index?.lists ?? null,
    efSearch: index?.efSearch ?? null,
    probes: index?.probes ?? null,
    rescore: index?.rescore ?? null,
    builtAt: index ? new Date(index.builtAt) : null,
    buildMs: index?.buildMs ?? null,
    targetRecall: index?.targetRecall ?? null,
    recall: index?.recall ?? null,
    measuredOn: index?.measuredOn ?? null,
    needsRebuild: index ? isOutgrown(index, rows) || isBloated(index, rows, sizeBytes) : false,
  };
}

// An index never shrinks, so its bytes for each live row show how much of it is dead.
function isBloated({ builtRows, builtBytes }: VectorIndex, rows: number, sizeBytes: number): boolean {
  return builtRows > 0 && sizeBytes / Math.max(1, rows) > (1.5 * builtBytes) / builtRows;
}

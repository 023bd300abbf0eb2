import type { CollectionState, Space } from './catalog.js';
import { literal, raw, type Sql, sql } from './sql.js';

/** What decides how an index is built. */
export interface IndexShape {
  type: 'hnsw' | 'ivfflat';
  quantization: 'binary' | null;
  m: number | null;
  efConstruction: number | null;
  lists: number | null;
}

/** What decides how hard a search works. */
export interface SearchEffort {
  efSearch: number | null;
  probes: number | null;
  /** With binary quantization: candidates compared in full for every ten hits. */
  rescore: number | null;
}

/** `spaces.index`: the record of the index that serves a space. */
export interface VectorIndex extends IndexShape, SearchEffort {
  name: string;
  builtAt: string;
  buildMs: number;
  /** The collection's chunks and the index's size when it was built. */
  builtRows: number;
  builtBytes: number;
  /** False if the caller chose `lists`. */
  listsFollowRows: boolean;
  /** The collection's chunks when it was last tuned. */
  rows: number;
  targetRecall: number;
  /** Null until it has been tuned. */
  recall: number | null;
  /** A hash of the caller's queries, if it was tuned on those. */
  tunedOn: string | null;
}

/** A vector as an index holds it. A query uses the index only if it repeats this expression. */
export function indexedForm({ pgvector }: CollectionState, space: Space, shape: IndexShape, vector: Sql): Sql {
  const size = literal(space.dimensions);
  return shape.quantization === 'binary'
    ? sql`(${pgvector.schema}.binary_quantize(${vector})::bit(${size}))`
    : sql`(${vector}::${pgvector.schema}.halfvec(${size}))`;
}

export function indexDefinition(collection: CollectionState, space: Space, shape: IndexShape): Sql {
  const fullPrecision = collection.metric === 'l2' ? 'halfvec_l2_ops' : 'halfvec_ip_ops';
  const operators = raw(shape.quantization === 'binary' ? 'bit_hamming_ops' : fullPrecision);
  const parameters =
    shape.type === 'hnsw'
      ? sql`m = ${literal(shape.m!)}, ef_construction = ${literal(shape.efConstruction!)}`
      : sql`lists = ${literal(shape.lists!)}`;
  return sql`on rag.embeddings using ${raw(shape.type)}
    (${indexedForm(collection, space, shape, raw('embedding'))} ${collection.pgvector.schema}.${operators})
    with (${parameters}) where space_id = ${literal(space.id)}`;
}

// Which index a space should have, and its SQL. Nothing here reads the database.

import type { Sql } from '../db/sql.js';
import { literal, raw, sql } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { RagError } from '../errors.js';
import type { CollectionState, IndexShape, Space, VectorIndex } from '../store/catalog.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import { thresholds } from '../support/thresholds.js';

/** Where an index build stands. */
export interface IndexProgress {
  phase: 'waiting' | 'building' | 'tuning';
  /** From 0 to 1 within the phase, or null if Postgres does not tell. */
  fraction: number | null;
}

/** Options of `index.ensure`. What is left out stays as the current index has it. */
export interface IndexOptions {
  /** `auto`, the default, stays exact while that is as fast, then builds the cheapest HNSW index that meets the target. */
  type?: 'auto' | 'hnsw' | 'ivfflat';
  /** `binary` indexes one bit a dimension, and rescores the candidates in full. */
  quantization?: 'binary' | 'none';
  /** HNSW: links for each vector. Default 16. */
  m?: number;
  /** HNSW: candidates while building. Default 64. */
  efConstruction?: number;
  /** IVFFlat: by default it follows the number of chunks. */
  lists?: number;
  /** The share of the exact top ten that a search should find. Default 0.98. */
  targetRecall?: number;
  /** Real questions to tune on. By default those of the query log, or else pieces of the stored text. */
  queries?: readonly Query[];
  /** The build's `maintenance_work_mem`. By default, what it needs, up to what the server's settings say it can spare. */
  buildMemoryMb?: number;
  onProgress?: (progress: IndexProgress) => void;
  signal?: AbortSignal;
}

export const indexChecks: Record<keyof IndexOptions, Check> = {
  type: is.oneOf('auto', 'hnsw', 'ivfflat'),
  quantization: is.oneOf('binary', 'none'),
  m: is.integer(2, 100),
  efConstruction: is.integer(4, 1000),
  lists: is.integer(1, 32_768),
  targetRecall: is.between(0.01, 1),
  queries: {
    accepts: (queries) => Array.isArray(queries) && queries.length >= 1 && queries.length <= 1000,
    expected: 'an array of 1 to 1,000 queries',
  },
  buildMemoryMb: is.integer(1, 2_000_000),
  onProgress: is.function,
  signal: is.signal,
};

export const defaultTargetRecall = 0.98;
export const halfvecIndexLimit = 4000;
// A shorter vector is compared in full about as fast as its bits are.
export const leastBinaryDimensions = 256;
/** The number of rows among which `sketchDepth` is measured. */
export const sketchSample = 3000;
// How the depth of rescoring that is needed grows with the rows and with the hits, as measured on real text.
export const rowsExponent = 0.3;
export const hitsExponent = 0.7;
// Fewer vectors than this to a list make poor centroids.
const rowsPerList = 10;

const invalid = (message: string): RagError => new RagError('INVALID_ARGUMENT', message);

/** pgvector's advice: rows / 1,000 up to a million rows, and their square root above. */
function listsFor(rows: number): number {
  return Math.min(32_768, Math.max(10, Math.round(rows <= 1_000_000 ? rows / 1000 : Math.sqrt(rows))));
}

/** The index for these options, or undefined while there is too little data for it. */
export function chooseShape({ index, dimensions }: Space, options: IndexOptions, rows: number): IndexShape | undefined {
  const asked = options.type ?? index?.type ?? (options.lists ? 'ivfflat' : 'auto');
  const type = asked === 'auto' ? 'hnsw' : asked;
  if (options.quantization === 'none' && dimensions > halfvecIndexLimit) {
    throw invalid(
      `pgvector indexes at most ${halfvecIndexLimit} dimensions without quantization, and these have ${dimensions}.`,
    );
  }
  const isBinary = (options.quantization ?? index?.quantization) === 'binary' || dimensions > halfvecIndexLimit;
  const quantization = isBinary ? 'binary' : null;

  if (type === 'ivfflat') {
    if (options.m || options.efConstruction) throw invalid("m and efConstruction are for type: 'hnsw'.");
    const kept = index?.type === 'ivfflat' && !index.listsFollowRows ? index.lists : null;
    const lists = options.lists ?? kept ?? listsFor(rows);
    const hasData = rows >= Math.max(thresholds.exactFloor, lists * rowsPerList);
    return hasData ? { type, quantization, m: null, efConstruction: null, lists } : undefined;
  }
  if (options.lists) throw invalid("lists is for type: 'ivfflat'.");
  const m = options.m ?? index?.m ?? 16;
  const efConstruction = options.efConstruction ?? Math.max(index?.efConstruction ?? 64, 2 * m);
  if (efConstruction < 2 * m) throw invalid(`efConstruction (${efConstruction}) must be at least twice m (${m}).`);
  if (asked === 'auto' && !index && rows <= thresholds.exactFloor) return undefined;
  return { type, quantization, m, efConstruction, lists: null };
}

/** A number of lists that merely follows the rows is no reason to build again. */
export function hasShape(index: VectorIndex, shape: IndexShape, options: IndexOptions): boolean {
  const keys = ['type', 'quantization', 'm', 'efConstruction'] as const;
  return keys.every((key) => index[key] === shape[key]) && (options.lists ?? index.lists) === index.lists;
}

/** IVFFlat's centroids are fixed when it is built. */
export const isOutgrown = (index: VectorIndex, rows: number): boolean =>
  index.type === 'ivfflat' && rows > 2 * index.builtRows;

/** The effort that meets a recall target grows with the data. Version 0.1.0 tuned on probes that were too easy. */
export const isTuningStale = (index: VectorIndex, rows: number): boolean =>
  rows > 2 * index.rows || rows < index.rows / 4 || index.measuredOn === undefined;

/** Whether the quantization is left to measurement, which it is unless someone has described the index. */
export const isAuto = ({ index }: Space, { type, quantization, m, efConstruction, lists }: IndexOptions): boolean =>
  [quantization, m, efConstruction, lists].every((option) => option === undefined) &&
  (type === 'auto' || (type === undefined && (!index || index.isAuto === true)));

/** Past this depth of rescoring, a full-precision index answers faster than a binary one. */
export const mostRescored = ({ dimensions }: Space): number => 300 + dimensions / 3;

export const hasOutgrownBits = (index: VectorIndex, space: Space): boolean =>
  index.quantization === 'binary' &&
  space.dimensions <= halfvecIndexLimit &&
  index.recall !== null &&
  (index.recall < index.targetRecall || Math.max(index.rescore!, index.efSearch ?? 0) > mostRescored(space));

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

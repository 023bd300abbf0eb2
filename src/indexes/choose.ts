// Which index a space should have. Pure.
import type { Space } from '../db/catalog.js';
import type { IndexShape, VectorIndex } from '../db/vector-index.js';
import { RagError } from '../errors.js';
import { exactFloor } from '../search/vector.js';
import type { IndexOptions } from './options.js';

const halfvecIndexLimit = 4000;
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
    const hasData = rows >= Math.max(exactFloor, lists * rowsPerList);
    return hasData ? { type, quantization, m: null, efConstruction: null, lists } : undefined;
  }
  if (options.lists) throw invalid("lists is for type: 'ivfflat'.");
  const m = options.m ?? index?.m ?? 16;
  const efConstruction = options.efConstruction ?? Math.max(index?.efConstruction ?? 64, 2 * m);
  if (efConstruction < 2 * m) throw invalid(`efConstruction (${efConstruction}) must be at least twice m (${m}).`);
  if (asked === 'auto' && !index && rows <= exactFloor) return undefined;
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

/** The effort that meets a recall target grows with the data. */
export const isTuningStale = (index: VectorIndex, rows: number): boolean =>
  rows > 2 * index.rows || rows < index.rows / 4;

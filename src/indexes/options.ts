import { type Check, is } from '../check.js';
import type { Query } from '../search/options.js';

/** Where an index build stands. */
export interface IndexProgress {
  phase: 'waiting' | 'building' | 'tuning';
  /** From 0 to 1 within the phase, or null if Postgres does not tell. */
  fraction: number | null;
}

/** Options of `index.ensure`. What is left out stays as the current index has it. */
export interface IndexOptions {
  /** `auto`, the default, stays exact while that is as fast, then builds HNSW. */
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
  /** Real questions to tune on. By default, stored vectors stand in for them. */
  queries?: readonly Query[];
  /** The build's `maintenance_work_mem`. By default, what it needs, up to the server's `shared_buffers`. */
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

import type { ChunkFormat } from '../chunk/chunk.js';

/** What a reader finds in a file, or in one record of it. */
export interface Extracted {
  /** The record's id within the file. */
  record?: string | undefined;
  text: string;
  format: ChunkFormat;
  title?: string | undefined;
  metadata?: Record<string, unknown> | undefined;
}

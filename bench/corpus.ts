import type { Embedder } from '../src/index.js';

export interface DatasetOptions {
  /** A BEIR folder. */
  beir: string;
  /** A second one, on another subject. With it, the chunks are sentences, and a pretrained model embeds them. */
  far?: string;
  /** So many mixed chunks. Without it, each document of the folder is one chunk. */
  rows?: number;
  /** Of LSA vectors: 384, or more by rotation. */
  dimensions: number;
  /** The `dist` folder of an earlier version, which then runs too. */
  against?: string;
}

/** Texts with their vectors, and questions. */
export interface Corpus {
  rows: number;
  dimensions: number;
  text(row: number): string;
  topics: Uint8Array;
  /** The topic that a question is filtered by. */
  topicFor(query: number): number;
  /** Where to cache something of this corpus. */
  path(name: string): string;
  /** Holds the vectors. */
  file: string;
  embedder: Embedder;
  queries: { text: string; vector: number[] }[];
  /** Unit vectors of the questions and the rows, from which to find the exact neighbours. */
  exact: { asked: Float32Array[]; vectors(): Iterable<Float32Array[]> };
}

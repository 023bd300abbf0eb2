// The vectors go through a file, so that making them is no part of anyone's load time or memory.
import { appendFileSync, closeSync, mkdtempSync, openSync, readSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { clusteredVectors, zipfTexts } from '../test/support/synthetic.js';
import { range } from './measure.js';

export interface Dataset {
  file: string;
  rows: number;
  dimensions: number;
}

export interface Item {
  id: string;
  text: string;
  metadata: Record<string, number>;
  vector: Float32Array;
}

export const texts = zipfTexts();
/** Each field keeps one row in this many. */
export const fields = { tenth: 10, hundredth: 100, thousandth: 1000 };

export function createDataset(rows: number, dimensions: number): Dataset {
  const folder = mkdtempSync(join(tmpdir(), 'pg-rag-bench-'));
  process.on('exit', () => rmSync(folder, { recursive: true }));
  const file = join(folder, 'vectors');
  const vector = clusteredVectors(dimensions);
  for (let from = 0; from < rows; from += 500) {
    appendFileSync(
      file,
      Buffer.concat(range(Math.min(500, rows - from)).map((at) => Buffer.from(vector(from + at).buffer))),
    );
  }
  return { file, rows, dimensions };
}

function* vectorBatches({ file, rows, dimensions }: Dataset) {
  const descriptor = openSync(file, 'r');
  for (let from = 0; from < rows; from += 500) {
    const all = new Float32Array(Math.min(500, rows - from) * dimensions);
    readSync(descriptor, all);
    yield range(all.length / dimensions).map((at) => ({
      row: from + at,
      vector: all.subarray(at * dimensions, (at + 1) * dimensions),
    }));
  }
  closeSync(descriptor);
}

export function* batches(dataset: Dataset): Generator<Item[]> {
  for (const batch of vectorBatches(dataset)) {
    yield batch.map(({ row, vector }) => ({
      id: String(row),
      text: texts.text(row),
      metadata: Object.fromEntries(Object.entries(fields).map(([field, every]) => [field, row % every])),
      vector,
    }));
  }
}

/** Queries from the same distribution as the data, and not in it. */
export function createQueries({ dimensions }: Dataset, count: number, first = 10_000_000) {
  const vector = clusteredVectors(dimensions);
  return range(count).map((at) => ({ vector: Array.from(vector(first + at)), text: texts.question(first + at) }));
}

/** The exact float32 top ten of each query, among the rows where `row % every` equals `query % every`. */
export function exactNeighbors(dataset: Dataset, queries: { vector: number[] }[], every = 1): string[][] {
  const best = queries.map(() => [] as { row: number; score: number }[]);
  const vectors = queries.map(({ vector }) => Float32Array.from(vector));
  for (const batch of vectorBatches(dataset)) {
    for (const [at, query] of vectors.entries()) {
      for (const { row, vector } of batch) {
        if (row % every !== at % every) continue;
        let score = 0;
        for (let index = 0; index < query.length; index++) score += query[index] * vector[index];
        if (score > (best[at][9]?.score ?? -2))
          best[at] = [...best[at], { row, score }].sort((a, b) => b.score - a.score).slice(0, 10);
      }
    }
  }
  return best.map((top) => top.map(({ row }) => String(row)));
}

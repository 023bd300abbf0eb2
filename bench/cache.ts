// Files in the temp folder for what is slow to make, so that it is no part of anyone's load time or memory.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { range } from './measure.js';

export const batchSize = 500;

/** A folder whose name changes with these BEIR folders' content and with the code that makes data from them. */
export function cacheFolder(sets: string[], recipes: string[]): string {
  const hash = createHash('sha256');
  for (const set of sets)
    for (const name of ['corpus.jsonl', 'queries.jsonl']) hash.update(fs.readFileSync(join(set, name)));
  for (const name of recipes) hash.update(fs.readFileSync(join(import.meta.dirname, name)));
  const folder = join(tmpdir(), 'pg-rag-bench', `${basename(resolve(sets[0]))}-${hash.digest('hex').slice(0, 12)}`);
  fs.mkdirSync(folder, { recursive: true });
  return folder;
}

/** Makes a file unless it is there. An interrupted run leaves nothing under its name. */
export function cachedFile(file: string, write: (draft: string) => void): string {
  if (!fs.existsSync(file)) {
    write(`${file}.${process.pid}`);
    fs.renameSync(`${file}.${process.pid}`, file);
  }
  return file;
}

export const cached = <Value>(file: string, make: () => Value): Value =>
  deserialize(fs.readFileSync(cachedFile(file, (draft) => fs.writeFileSync(draft, serialize(make())))));

export async function cachedAsync<Value>(file: string, make: () => Promise<Value>): Promise<Value> {
  const made = fs.existsSync(file) ? undefined : await make();
  return cached(file, () => made!);
}

export const appendVectors = (file: string, vectors: Float32Array[]) =>
  fs.appendFileSync(file, Buffer.concat(vectors.map(({ buffer }) => Buffer.from(buffer))));

export function* readVectors(file: string, dimensions: number): Generator<Float32Array[]> {
  const descriptor = fs.openSync(file, 'r');
  try {
    for (;;) {
      const all = new Float32Array(batchSize * dimensions);
      const rows = fs.readSync(descriptor, all) / 4 / dimensions;
      if (rows === 0) return;
      yield range(rows).map((at) => all.subarray(at * dimensions, (at + 1) * dimensions));
    }
  } finally {
    fs.closeSync(descriptor);
  }
}

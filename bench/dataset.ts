// const data = await openDataset({ beir, rows: 50_000, dimensions: 1536 }); for (const items of data.batches()) load(items);
// recallOf(found, data.truth('topic', 10)), where found[at] answers data.queries[at] under filterFor('topic', at).
//
// Real text and real questions, embedded by LSA. All that is slow to make is cached in the temp folder, so it is no part
// of anyone's load time or memory.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { dot, fitLsa, fitTopics, lsaEmbedder, project, rotation, shuffled } from '../test/support/lsa.js';
import { seededRandom } from '../test/support/synthetic.js';
import { range } from './measure.js';
import { mixedTexts } from './mixed.js';

export interface DatasetOptions {
  /** A BEIR folder. */
  beir: string;
  /** So many mixed chunks. Without it, each document of the folder is one chunk. */
  rows?: number;
  /** 384, or more by rotation. */
  dimensions: number;
}

export interface Item {
  id: string;
  text: string;
  metadata: Record<Field, number>;
  vector: Float32Array;
}

export type Dataset = Awaited<ReturnType<typeof openDataset>>;
export type Field = keyof typeof fields;

/** How many values each field has. `topic` follows the vectors, and the others are dealt at random. */
export const fields = { tenth: 10, hundredth: 100, thousandth: 1000, topic: 10 };
/** The filter of a question. Its value does not depend on what the question asks. */
export const filterFor = (field: Field | undefined, query: number) => field && { [field]: query % fields[field] };

const batchSize = 500;
const mostNeighbors = 100;

/** Makes a file unless it is there. An interrupted run leaves nothing under its name. */
function cachedFile(file: string, write: (draft: string) => void): string {
  if (!fs.existsSync(file)) {
    write(`${file}.${process.pid}`);
    fs.renameSync(`${file}.${process.pid}`, file);
  }
  return file;
}

const cached = <Value>(file: string, make: () => Value): Value =>
  deserialize(fs.readFileSync(cachedFile(file, (draft) => fs.writeFileSync(draft, serialize(make())))));

const appendVectors = (file: string, vectors: Float32Array[]) =>
  fs.appendFileSync(file, Buffer.concat(vectors.map(({ buffer }) => Buffer.from(buffer))));

function* readVectors(file: string, dimensions: number): Generator<Float32Array[]> {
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

/** The texts of a dataset and the folder's judged questions. A title opens its text, so every library gets it alike. */
export async function openTexts({ beir, rows }: Omit<DatasetOptions, 'dimensions'>) {
  const hash = createHash('sha256');
  const recipes = ['dataset.ts', 'mixed.ts', '../test/support/lsa.ts', '../test/support/synthetic.ts'];
  for (const name of ['corpus.jsonl', 'queries.jsonl']) hash.update(fs.readFileSync(join(beir, name)));
  for (const name of recipes) hash.update(fs.readFileSync(join(import.meta.dirname, name)));
  const folder = join(tmpdir(), 'pg-rag-bench', `${basename(resolve(beir))}-${hash.digest('hex').slice(0, 12)}`);
  fs.mkdirSync(folder, { recursive: true });

  const file = join(folder, 'texts');
  const read = fs.existsSync(file) ? undefined : await (await import('../src/cli/cases.js')).readBeir(beir);
  const { documents, questions } = cached(file, () => ({
    documents: read!.documents.filter(({ text }) => text.trim()).map(({ title, text }) => ({ title, text })),
    questions: read!.cases.map(({ query }) => query),
  }));
  const whole = ({ title, text }: { title?: string | null; text: string }) => (title ? `${title} ${text}` : text);
  const source = rows === undefined ? (row: number) => documents[row] : mixedTexts(documents);
  return {
    folder,
    questions,
    rows: rows ?? documents.length,
    corpus: () => documents.map(whole),
    text: (row: number) => whole(source(row)).trim(),
  };
}

export async function openDataset(options: DatasetOptions) {
  const { dimensions } = options;
  const { folder, questions, rows, corpus, text } = await openTexts(options);
  const model = cached(join(folder, 'model'), () => fitLsa(corpus()));
  const { components } = model;
  const rotate = rotation(components, dimensions);
  const path = (name: string) => join(folder, `${options.rows ?? 'corpus'}-${name}`);

  const plain = cachedFile(path(`vectors-${components}`), (draft) => {
    for (let from = 0; from < rows; from += batchSize) {
      const vectors = range(Math.min(batchSize, rows - from)).map((at) => project(model, text(from + at)));
      appendVectors(draft, vectors);
    }
  });
  const file = cachedFile(path(`vectors-${dimensions}`), (draft) => {
    for (const vectors of readVectors(plain, components)) appendVectors(draft, vectors.map(rotate));
  });
  const topics = cached(path('topics'), () => {
    const sample: Float32Array[] = [];
    for (const vectors of readVectors(plain, components)) if (sample.push(...vectors) >= 10_000) break;
    const topicOf = fitTopics(sample, fields.topic);
    const all: number[] = [];
    for (const vectors of readVectors(plain, components)) all.push(...vectors.map(topicOf));
    return Uint8Array.from(all);
  });
  const lots = shuffled(rows, seededRandom(11));
  const value = (field: Field, row: number) => (field === 'topic' ? topics[row] : lots[row] % fields[field]);
  const asked = questions.map((question) => project(model, question));

  /**
   * The ids of each question's exact nearest chunks among those that `keeps` allows, cached under `name`. The rotation
   * keeps angles, so they are found in float32 before it.
   */
  function truthAmong(name: string, keeps: (row: number, query: number) => boolean, limit = 10): string[][] {
    if (limit > mostNeighbors) throw new Error(`The truth holds ${mostNeighbors} neighbours.`);
    const neighbors = cached(path(`truth-${name}`), () => {
      const best = asked.map(() => [] as { row: number; score: number }[]);
      let from = 0;
      for (const vectors of readVectors(plain, components)) {
        for (const [query, top] of best.entries()) {
          const least = top[mostNeighbors - 1]?.score ?? -2;
          for (let at = 0; at < vectors.length; at++) {
            if (!keeps(from + at, query)) continue;
            const score = dot(asked[query], vectors[at]);
            if (score > least) top.push({ row: from + at, score });
          }
          top.sort((a, b) => b.score - a.score).splice(mostNeighbors);
        }
        from += vectors.length;
      }
      return best.map((top) => top.map(({ row }) => String(row)));
    });
    return neighbors.map((ids) => ids.slice(0, limit));
  }

  return {
    options,
    rows,
    dimensions,
    embedder: lsaEmbedder(model, dimensions),
    queries: questions.map((text, at) => ({ text, vector: Array.from(rotate(asked[at])) })),
    *batches(): Generator<Item[]> {
      let next = 0;
      for (const vectors of readVectors(file, dimensions)) {
        yield vectors.map((vector) => {
          const row = next++;
          const metadata = Object.fromEntries(Object.keys(fields).map((field) => [field, value(field as Field, row)]));
          return { id: String(row), text: text(row), metadata: metadata as Item['metadata'], vector };
        });
      }
    },
    truthAmong,
    /** The exact answers with no filter, or under `filterFor(field, query)`. */
    truth: (field?: Field, limit = 10) =>
      truthAmong(field ?? 'all', (row, query) => !field || value(field, row) === query % fields[field], limit),
  };
}

// const data = await openDataset({ beir, rows: 50_000, dimensions: 1536 }); for (const items of data.batches()) load(items);
// recallOf(found, data.truth('topic', 10)), where found[at] answers data.queries[at] under data.filterFor('topic', at).
import { dot, shuffled } from '../test/support/lsa.js';
import { seededRandom } from '../test/support/synthetic.js';
import { cached, readVectors } from './cache.js';
import type { DatasetOptions } from './corpus.js';
import { lsaCorpus } from './lsa-corpus.js';
import { neuralCorpus } from './neural-corpus.js';

export type { DatasetOptions };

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

const mostNeighbors = 100;

export async function openDataset(options: DatasetOptions) {
  const corpus = await (options.far ? neuralCorpus : lsaCorpus)(options, fields.topic);
  const { rows, dimensions, text, topics, path, file, embedder, queries, exact } = corpus;
  const lots = shuffled(rows, seededRandom(11));
  const value = (field: Field, row: number) => (field === 'topic' ? topics[row] : lots[row] % fields[field]);
  const wantedValue = (field: Field, query: number) =>
    field === 'topic' ? corpus.topicFor(query) : query % fields[field];

  /** The ids of each question's exact nearest chunks among those that `keeps` allows, cached under `name`. */
  function truthAmong(name: string, keeps: (row: number, query: number) => boolean, limit = 10): string[][] {
    if (limit > mostNeighbors) throw new Error(`The truth holds ${mostNeighbors} neighbours.`);
    const neighbors = cached(path(`truth-${name}`), () => {
      const best = exact.asked.map(() => [] as { row: number; score: number }[]);
      let from = 0;
      for (const vectors of exact.vectors()) {
        for (const [query, top] of best.entries()) {
          const least = top[mostNeighbors - 1]?.score ?? -2;
          for (let at = 0; at < vectors.length; at++) {
            if (!keeps(from + at, query)) continue;
            const score = dot(exact.asked[query], vectors[at]);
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
    ...{ options, rows, dimensions, embedder, queries, text },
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
    /** The filter of a question. Its value does not depend on what the question asks. */
    filterFor: (field: Field | undefined, query: number) => field && { [field]: wantedValue(field, query) },
    /** The exact answers with no filter, or under `filterFor(field, query)`. */
    truth: (field?: Field, limit = 10) =>
      truthAmong(field ?? 'all', (row, query) => !field || value(field, row) === wantedValue(field, query), limit),
  };
}

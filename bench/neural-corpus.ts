// Distinct real sentences from two BEIR folders, and the first one's questions, embedded by a pretrained model.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fitTopics, normalize, shuffled } from '../test/support/lsa.js';
import { seededRandom } from '../test/support/synthetic.js';
import { appendVectors, cached, cachedAsync, cachedFile, cacheFolder, readVectors } from './cache.js';
import type { Corpus, DatasetOptions } from './corpus.js';

const dimensions = 384;

async function readSentences(beir: string) {
  const { documents, cases } = await (await import('../src/cli/cases.js')).readBeir(beir);
  const all = documents.flatMap(({ title, text }) => [title ?? '', ...text.split(/(?<=[.?!])\s+/)]);
  const sentences = [...new Set(all.map((one) => one.trim()).filter((one) => one.length >= 20))];
  return { sentences, questions: cases.map(({ query }) => query) };
}

/** Topic 0 has the sentences of `far`, a folder on another subject. Every question is asked of that topic. */
export async function neuralCorpus({ beir, far, rows = 50_000 }: DatasetOptions, topicCount: number): Promise<Corpus> {
  const folder = cacheFolder([beir, far!], ['neural-corpus.ts']);
  const path = (name: string) => join(folder, `${rows}-${name}`);
  const { items, questions } = await cachedAsync(path('texts'), async () => {
    const [near, other] = await Promise.all([beir, far!].map(readSentences));
    const farRows = Math.round(rows / topicCount);
    const all = [
      ...other.sentences.slice(0, farRows).map((text) => ({ text, isFar: true })),
      ...near.sentences.slice(0, rows - farRows).map((text) => ({ text, isFar: false })),
    ];
    if (all.length < rows) throw new Error(`These folders give only ${all.length} of ${rows} sentences.`);
    return { items: Array.from(shuffled(rows, seededRandom(5)), (at) => all[at]), questions: near.questions };
  });

  // The model is loaded only when it is needed, so that it adds nothing to another library's memory.
  let model: Promise<Corpus['embedder']> | undefined;
  const embed: Corpus['embedder']['embed'] = async (texts, context) => {
    model ??= import('./models.js').then(({ cachedEmbedder, englishModel }) => cachedEmbedder(englishModel));
    return (await model).embed(texts, context);
  };
  const unitVectors = async (texts: string[], purpose: 'query' | 'document') =>
    (await embed(texts, { purpose })).map((vector) => normalize(Float32Array.from(vector)));
  const made: Float32Array[] = [];
  for (let from = 0; from < rows && !existsSync(path('vectors')); from += 1000)
    made.push(
      ...(await unitVectors(
        items.slice(from, from + 1000).map(({ text }) => text),
        'document',
      )),
    );
  const file = cachedFile(path('vectors'), (draft) => appendVectors(draft, made.splice(0)));
  const asked = await cachedAsync(path('questions'), () => unitVectors(questions, 'query'));
  const topics = cached(path('topics'), () => {
    const vectors = [...readVectors(file, dimensions)].flat();
    const topicOf = fitTopics(vectors.filter((_, row) => !items[row].isFar).slice(0, 10_000), topicCount - 1);
    return Uint8Array.from(vectors, (vector, row) => (items[row].isFar ? 0 : 1 + topicOf(vector)));
  });
  return {
    ...{ rows, dimensions, topics, path, file },
    text: (row) => items[row].text,
    embedder: { id: 'neural', dimensions, embed },
    queries: questions.map((text, at) => ({ text, vector: Array.from(asked[at]) })),
    exact: { asked, vectors: () => readVectors(file, dimensions) },
    topicFor: () => 0,
  };
}

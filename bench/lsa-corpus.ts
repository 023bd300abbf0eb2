// Real text and real questions, embedded by LSA, which is quick enough for any number of chunks and dimensions.
import { join } from 'node:path';
import { fitLsa, fitTopics, lsaEmbedder, project, rotation } from '../test/support/lsa.js';
import { appendVectors, batchSize, cached, cachedAsync, cachedFile, cacheFolder, readVectors } from './cache.js';
import type { Corpus, DatasetOptions } from './corpus.js';
import { range } from './measure.js';
import { mixedTexts } from './mixed.js';

/** The texts of a dataset and the folder's judged questions. A title opens its text, so every library gets it alike. */
export async function openTexts({ beir, rows }: Pick<DatasetOptions, 'beir' | 'rows'>) {
  const folder = cacheFolder(
    [beir],
    ['lsa-corpus.ts', 'mixed.ts', '../test/support/lsa.ts', '../test/support/synthetic.ts'],
  );
  const { documents, questions } = await cachedAsync(join(folder, 'texts'), async () => {
    const read = await (await import('../src/cli/cases.js')).readBeir(beir);
    return {
      documents: read.documents.filter(({ text }) => text.trim()).map(({ title, text }) => ({ title, text })),
      questions: read.cases.map(({ query }) => query),
    };
  });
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

export async function lsaCorpus(options: DatasetOptions, topicCount: number): Promise<Corpus> {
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
    const topicOf = fitTopics(sample, topicCount);
    const all: number[] = [];
    for (const vectors of readVectors(plain, components)) all.push(...vectors.map(topicOf));
    return Uint8Array.from(all);
  });
  const asked = questions.map((question) => project(model, question));
  return {
    ...{ rows, dimensions, text, topics, path, file },
    embedder: lsaEmbedder(model, dimensions),
    queries: questions.map((text, at) => ({ text, vector: Array.from(rotate(asked[at])) })),
    // The rotation keeps angles, so the exact neighbours are found before it.
    exact: { asked, vectors: () => readVectors(plain, components) },
    topicFor: (query) => query % topicCount,
  };
}

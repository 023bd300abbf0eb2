// Recall as users meet it: short questions that are unlike the stored chunks, with every setting at its default.
import { beforeAll, describe, expect, test } from 'vitest';
import { dot, fitLsa, lsaEmbedder } from '../support/lsa.js';
import { givenVectors, ids, noServer, useDatabase } from '../support/rag.js';
import { seededRandom } from '../support/synthetic.js';
import { setThresholds } from '../support/thresholds.js';

const [chunkCount, topics, subjectsPerTopic] = [3900, 3, 50];
const random = seededRandom(12);
const below = (count: number) => Math.floor(random() * count);
const skewed = (count: number) => Math.floor(count * random() ** 2);
const several = <Value>(length: number, make: (at: number) => Value) => Array.from({ length }, (_, at) => make(at));

// A chunk dwells on one subject of its topic, and borrows some words from the whole topic and from everyday language.
const subjectWord = (topic: number, subject: number) => `topic${topic}subject${subject}word${skewed(8)}`;
const topicWord = (topic: number) => `topic${topic}word${skewed(40)}`;
const everydayWord = () => `word${skewed(300)}`;
const chunks = several(chunkCount, (row) => {
  const [topic, subject] = [row % topics, below(subjectsPerTopic)];
  const words = several(40, () => {
    const kind = random();
    return kind < 0.3 ? subjectWord(topic, subject) : kind < 0.5 ? topicWord(topic) : everydayWord();
  });
  return {
    id: String(row),
    text: words.join(' '),
    metadata: { topic, half: below(2), tenth: below(10), hundredth: below(100) },
  };
});
// A question is a few words, and joins subjects that no chunk joins.
const questions = several(100, () => {
  const topic = below(topics);
  const named = several(1 + below(2), () => subjectWord(topic, below(subjectsPerTopic)));
  return [...named, topicWord(topic), ...several(2 + below(4), everydayWord)].join(' ');
});

describe('recall of short questions, with default settings', () => {
  const database = useDatabase();
  let whole: ReturnType<typeof database.collection>;
  let tenants: typeof whole;
  let tuned: Awaited<ReturnType<typeof whole.index.ensure>>;
  /** For each question, every chunk from the nearest to the farthest. */
  let rankings: (typeof chunks)[];

  beforeAll(async () => {
    const texts = chunks.map(({ text }) => text);
    const embedder = lsaEmbedder(fitLsa(texts.slice(0, 2000), { components: 128 }), 768);
    const vectors = await embedder.embed(texts, { purpose: 'document' });
    rankings = (await embedder.embed(questions, { purpose: 'query' })).map((question) => {
      const scores = vectors.map((vector) => dot(question, vector));
      return chunks.toSorted((a, b) => scores[Number(b.id)] - scores[Number(a.id)]);
    });
    const documents = chunks.map(({ id, text, metadata }, row) => ({
      id,
      metadata,
      chunks: [{ text, embedding: vectors[row] }],
    }));
    [whole, tenants] = [database.collection({ embedder }), database.collection({ embedder })];
    await whole.upsert(documents);
    for (let topic = 0; topic < topics; topic++) {
      await tenants.namespace(`topic-${topic}`).upsert(documents.filter(({ metadata }) => metadata.topic === topic));
    }
    tuned = await whole.index.ensure();
    await tenants.index.ensure();
  }, 120_000);

  /** The value that a question filters by does not depend on what it asks, so its rows often lie far from it. */
  async function recall({ field = '', values = 1, limit = 10, asTenant = false }) {
    const shares = questions.map(async (question, at) => {
      const value = at % values;
      const docs = asTenant ? tenants.namespace(`topic-${value}`) : whole;
      const filter = field && !asTenant ? { [field]: value } : undefined;
      const found = ids(await docs.search(question, { mode: 'vector', filter, limit }));
      const wanted = rankings[at].filter(({ metadata }) => !field || metadata[field] === value).slice(0, limit);
      return wanted.filter(({ id }) => found.includes(id)).length / wanted.length;
    });
    return (await Promise.all(shares)).reduce((sum, share) => sum + share) / questions.length;
  }

  test('ensure() builds an index, and says that it measured on pieces of the text', async () => {
    expect(tuned).toMatchObject({ action: 'built', meetsTarget: true, targetRecall: 0.98, measuredOn: 'text' });
    expect(await whole.index.status()).toMatchObject({ measuredOn: 'text' });
  });

  test.each([
    ['with no filter', {}],
    ['under a filter that keeps half at random', { field: 'half', values: 2 }],
    ['under a filter that keeps 10% at random', { field: 'tenth', values: 10 }],
    ['under a filter that keeps 1% at random', { field: 'hundredth', values: 100 }],
    ['under a filter that keeps one topic', { field: 'topic', values: topics }],
    ['as a tenant with one topic', { field: 'topic', values: topics, asTenant: true }],
    ['at limit 100', { limit: 100 }],
  ])('is at least 0.965 %s', async (_, scene) => {
    expect(await recall(scene)).toBeGreaterThanOrEqual(0.965);
  });

  // At this size the filters above are answered from sketches. In a large collection, broad ones go to HNSW.
  test.each([
    ['half at random', { field: 'half', values: 2 }],
    ['one topic', { field: 'topic', values: topics }],
  ])('is at least 0.965 through HNSW, under a filter that keeps %s', async (_, scene) => {
    setThresholds({ exactFloor: 100, bitCeiling: 500 });
    const { vector } = await whole.explain(questions[0], { mode: 'vector', filter: { [scene.field]: 0 } });
    expect([vector!.plan.startsWith('index'), vector!.indexes.includes(tuned.name!)]).toEqual([true, true]);
    expect(await recall(scene)).toBeGreaterThanOrEqual(0.965);
  });
});

describe('unusual vectors', () => {
  const context = useDatabase();

  test.skipIf(noServer)('those of few dimensions keep their recall under a filter of many chunks', async () => {
    const random = seededRandom(3);
    const draw = () => Float32Array.from({ length: 4 }, () => random() - 0.5);
    const docs = context.collection({ embedder: givenVectors(4) });
    await docs.upsert(
      Array.from({ length: 140 }, (_, at) => ({
        id: `d${at}`,
        metadata: { kept: true },
        chunks: Array.from({ length: 100 }, (_, place) => ({ text: `w${place}`, embedding: draw() })),
      })),
    );
    await docs.index.ensure({ m: 4, efConstruction: 8 });
    let found = 0;
    for (let round = 0; round < 30; round++) {
      const query = { vector: draw() };
      const texts = async (exact: boolean) =>
        (await docs.search(query, { filter: { kept: true }, exact })).map((hit) => hit.documentId + hit.text);
      const wanted = await texts(true);
      found += (await texts(false)).filter((text) => wanted.includes(text)).length;
    }
    expect(found / 300).toBeGreaterThan(0.965);
  });
});

// What keeps recall true as a collection changes: its sketches, and the data that its index was tuned on.

import { describe, expect, test } from 'vitest';
import { hashEmbedder } from '../../../src/index.js';
import { corpus } from '../../support/corpus.js';
import { givenVectors, ids, noServer, useDatabase } from '../../support/rag.js';
import { zipfTexts } from '../../support/synthetic.js';
import { smallIndexes, useThresholds } from '../../support/thresholds.js';

const context = useDatabase();
const data = corpus(64);
const [{ vector }] = data.queries(1);
const cheap = { m: 4, efConstruction: 8 };

const given = (dimensions = 64, options = {}) => context.collection({ embedder: givenVectors(dimensions), ...options });
const ofCollection = 'collection_id = (select id from rag.collections where name = $1)';
const mapVectors = (documents, change) =>
  documents.map((one) => ({ ...one, chunks: [{ ...one.chunks[0], embedding: change(one.chunks[0].embedding) }] }));

describe('after writes that keep no sketches, as those of the first release', () => {
  useThresholds(smallIndexes);
  async function indexed() {
    const docs = given();
    await docs.upsert(data.documents(0, 110));
    await docs.index.ensure(cheap);
    return docs;
  }

  test('a rebuild deletes the sketches of deleted documents', async () => {
    const docs = await indexed();
    await context.query(`delete from rag.documents where ${ofCollection} and (metadata -> 'n')::int >= 10`, [
      docs.name,
    ]);
    await docs.upsert(data.documents(200, 300));
    await docs.index.rebuild();
    const counted = `select count(*)::int from rag.sketches where ${ofCollection}`;
    expect(await context.query(counted, [docs.name])).toEqual([{ count: 110 }]);
  });

  test('a filter that keeps only such documents finds them, and tuning mends the rest', async () => {
    const docs = await indexed();
    await context.query(`delete from rag.sketches where ${ofCollection} and document_id = 'd7'`, [docs.name]);
    expect(ids(await docs.search({ vector }, { filter: { n: 7 } }))).toEqual(['d7']);
    await docs.index.ensure({ targetRecall: 0.9 });
    expect(ids(await docs.search({ vector }, { filter: { n: { $in: [7, 107] } } })).sort()).toEqual(['d107', 'd7']);
  });
});

describe('an index that is made before its data', () => {
  test('leaves filters their recall once the data has come', async () => {
    const docs = given();
    await docs.upsert(data.documents(0, 3));
    await docs.index.ensure({ type: 'hnsw', ...cheap, queries: data.queries(30) });
    await docs.upsert(data.documents(3, 1500));
    expect(await data.recall(docs, { filter: { tenth: { $in: [1, 2, 3, 4, 5] } } }, 20)).toBeGreaterThan(0.965);
  });

  test('is tuned again once the pending chunks have their vectors', async () => {
    const docs = context.collection({ embedder: hashEmbedder({ dimensions: 32 }) });
    const documents = data.documents(0, 1100).map(({ id, chunks }) => ({ id, text: chunks[0].text }));
    await docs.upsert(documents.slice(0, 10));
    await docs.upsert(documents.slice(10), { embed: 'later' });
    await docs.index.ensure();
    await docs.embedPending();
    expect(await docs.index.ensure()).toMatchObject({ action: 'tuned' });
    expect(await docs.index.recall()).toBeGreaterThan(0.96);
    expect(await docs.index.ensure()).toMatchObject({ action: 'unchanged' });
  });
});

describe('a rebuild', () => {
  useThresholds(smallIndexes);
  test('measures the center again once the data has drifted, and only then', async () => {
    const docs = given();
    const centers = () => context.query(`select center from rag.spaces where ${ofCollection}`, [docs.name]);
    await docs.upsert(data.documents(0, 150));
    await docs.index.ensure(cheap);
    const first = await centers();
    await docs.index.rebuild();
    expect(await centers()).toEqual(first);

    const drifted = (values: Float32Array) => values.map((value) => value + 0.3);
    await docs.upsert(mapVectors(data.documents(150, 300), drifted).map((one, at) => ({ ...one, id: `d${at}` })));
    await docs.index.rebuild();
    expect(await centers()).not.toEqual(first);
    const constant = await context.query(
      `select from rag.sketches where ${ofCollection} and length(replace(bits::text, '1', '')) < 8`,
      [docs.name],
    );
    expect(constant).toEqual([]);
  });
});

describe('unusual vectors', () => {
  test('those of a tiny length get a true recall', async () => {
    const docs = given(64, { metric: 'dot' });
    const shrink = (values: Float32Array) => values.map((value) => value / 1000);
    await docs.upsert(mapVectors(data.documents(0, 1100), shrink));
    const queries = data.queries(40).map(({ vector }) => ({ vector: shrink(vector) }));
    const { recall } = await docs.index.ensure({ ...cheap, queries });
    let found = 0;
    for (const query of queries) {
      const exact = ids(await docs.search(query, { exact: true }));
      found += ids(await docs.search(query)).filter((id) => exact.includes(id)).length;
    }
    expect(found / 400).toBeCloseTo(recall!, 2);
  });

  test('one that is further from the center than half precision reaches is stored and found', async () => {
    const docs = given(64, { metric: 'l2' });
    await docs.upsert(mapVectors(data.documents(0, 1100), (values) => values.map((value) => 1000 * value + 30_000)));
    await docs.index.ensure({ ...cheap, targetRecall: 0.5 });
    await docs.upsert(mapVectors(data.documents(5000, 5001), (values) => values.map(() => -60_000)));
    expect(ids(await docs.search({ vector }, { filter: { n: 5000 } }))).toEqual(['d5000']);
  });
});

describe('tuning', () => {
  test('does not take another model for the stored one because they share a large mean', async () => {
    const offset = (values: Float32Array) => values.map((value) => value + 10);
    const other = hashEmbedder({ dimensions: 64 });
    const embed = async (texts, options) =>
      (await other.embed(texts, options)).map((values) => offset(Float32Array.from(values)));
    const docs = context.collection({ embedder: { ...other, embed } });
    await docs.upsert(mapVectors(data.documents(0, 200), offset));
    expect(await docs.index.ensure({ type: 'hnsw' })).toMatchObject({ measuredOn: 'vectors' });
  });

  test('samples many texts when every tenant has the same documents', async () => {
    const inner = hashEmbedder({ dimensions: 32 });
    const asked = new Set<string>();
    const embed: typeof inner.embed = (texts, options) => {
      if (options.purpose === 'query') for (const text of texts) asked.add(text);
      return inner.embed(texts, options);
    };
    const docs = context.collection({ embedder: { ...inner, embed } });
    const { text } = zipfTexts({ words: 6 });
    const documents = Array.from({ length: 60 }, (_, at) => ({ id: `d${at}`, text: text(at) }));
    for (let tenant = 0; tenant < 15; tenant++) await docs.namespace(`t${tenant}`).upsert(documents);
    await docs.index.ensure({ type: 'hnsw', ...cheap });
    expect(asked.size).toBeGreaterThan(40);
  });

  test.skipIf(noServer)('keeps a binary index that auto chose, once the caller names it', async () => {
    const wide = corpus(512);
    const docs = given(512);
    await docs.upsert(wide.documents(0, 1100));
    expect(await docs.index.ensure({ queries: wide.queries(30) })).toMatchObject({ quantization: 'binary' });
    // The bits of such a question are all ones, so a binary index does badly on it.
    const queries = wide
      .queries(10)
      .map(({ vector }) => ({ vector: vector.map((value) => (value > 0 ? value : 1e-4)) }));
    expect(await docs.index.ensure({ quantization: 'binary', queries })).toMatchObject({
      action: 'tuned',
      quantization: 'binary',
    });
  });
});

// Each library through its public interface, with its defaults. The peers on Postgres get HNSW at m = 16,
// ef_construction = 64. Every search fetches the text and metadata of its hits.
import pg from 'pg';
import { importBuild, ownBuild } from './builds.js';
import { type Dataset, fields, type Item } from './dataset.js';

type Query = Dataset['queries'][number];

export interface Ask {
  filter?: Record<string, number>;
  limit?: number;
  /** The length of HNSW's candidate list, in place of the library's own. */
  ef?: number;
  /** LanceDB rescores this many times the limit. */
  refine?: number;
}

const notCalled = () => Promise.reject(new Error('Every vector is given.'));
const documentIds = (hits: { documentId: string }[]) => hits.map((hit) => hit.documentId);
const toDocument = ({ id, text, metadata, vector }: Item) => ({ id, metadata, chunks: [{ text, embedding: vector }] });

async function pgRag(url: string, { embedder, batches }: Dataset, build = ownBuild) {
  const { createRag } = await importBuild(build);
  const pool = new pg.Pool({ connectionString: url, idleTimeoutMillis: 0 }).on('error', () => {});
  const rag = createRag({ db: pool });
  await rag.migrate();
  const docs = rag.collection('bench', { embedder });
  function* documents() {
    for (const batch of batches()) yield* batch.map(toDocument);
  }
  return {
    docs,
    load: () => docs.upsert(documents()),
    index: () => docs.index.ensure(),
    upsert: (item: Item) => docs.upsert(toDocument(item)),
    search: async ({ vector }: Query, { filter, limit, ef }: Ask = {}) =>
      documentIds(await docs.search({ vector }, { filter, limit, efSearch: ef })),
    keyword: async ({ text }: Query) => documentIds(await docs.search(text, { mode: 'keyword' })),
    hybrid: async (query: Query) => documentIds(await docs.search(query)),
    close: () => pool.end(),
  };
}

/** Each topic is a namespace. */
async function pgRagTenants(url: string, dataset: Dataset, build?: string) {
  const { docs, index, close } = await pgRag(url, dataset, build);
  const tenants = Array.from({ length: fields.topic }, (_, topic) => docs.namespace(`topic-${topic}`));
  return {
    docs,
    index,
    close,
    async load() {
      const waiting = tenants.map((): Item[] => []);
      const flush = (topic: number) => tenants[topic].upsert(waiting[topic].splice(0).map(toDocument));
      for (const batch of dataset.batches()) {
        for (const item of batch)
          if (waiting[item.metadata.topic].push(item) === 1000) await flush(item.metadata.topic);
      }
      for (const topic of tenants.keys()) await flush(topic);
    },
    search: async ({ vector }: Query, { filter, limit }: Ask) =>
      documentIds(await tenants[filter!.topic].search({ vector }, { limit })),
  };
}

async function langChain(url: string, { dimensions, batches }: Dataset) {
  const { PGVectorStore } = await import('@langchain/community/vectorstores/pgvector');
  const store = await PGVectorStore.initialize(
    { embedQuery: notCalled, embedDocuments: notCalled },
    { postgresConnectionOptions: { connectionString: url, idleTimeoutMillis: 0 }, tableName: 'bench', dimensions },
  );
  return {
    async load() {
      for (const batch of batches()) {
        await store.addVectors(
          batch.map(({ vector }) => Array.from(vector)),
          batch.map(({ id, text, metadata }) => ({ pageContent: text, metadata: { ...metadata, id } })),
        );
      }
    },
    index: () => store.createHnswIndex({ dimensions, m: 16, efConstruction: 64 }),
    search: async ({ vector }: Query, { filter, limit = 10 }: Ask = {}) =>
      (await store.similaritySearchVectorWithScore(vector, limit, filter)).map(([document]) => document.metadata.id),
    close: () => store.end(),
  };
}

async function mastra(url: string, { dimensions: dimension, batches }: Dataset) {
  const { PgVector } = await import('@mastra/pg');
  const store = new PgVector({ id: 'bench', connectionString: url, idleTimeoutMillis: 3_600_000 });
  const indexName = 'bench';
  const indexConfig = { type: 'hnsw', hnsw: { m: 16, efConstruction: 64 } } as const;
  return {
    async load() {
      await store.createIndex({ indexName, dimension, buildIndex: false });
      for (const batch of batches()) {
        await store.upsert({
          indexName,
          ids: batch.map(({ id }) => id),
          vectors: batch.map(({ vector }) => Array.from(vector)),
          metadata: batch.map(({ text, metadata }) => ({ ...metadata, text })),
        });
      }
    },
    async index() {
      await store.buildIndex({ indexName, metric: 'cosine', indexConfig });
      const metadataIndexes = Object.keys(fields);
      await store.createIndex({ indexName, dimension, indexConfig, buildIndex: false, metadataIndexes });
    },
    search: async ({ vector }: Query, { filter, limit = 10, ef }: Ask = {}) =>
      (await store.query({ indexName, queryVector: vector, topK: limit, filter, ef })).map(({ id }) => id),
    close: () => store.disconnect(),
  };
}

async function lanceDb(folder: string, { dimensions, batches }: Dataset) {
  // Else it logs two deprecation warnings for every hybrid search, which would count in its time.
  process.env.LANCEDB_LOG ??= 'error';
  const { connect, Index, rerankers } = await import('@lancedb/lancedb');
  const arrow = await import('apache-arrow');
  const db = await connect(folder);
  const type = new arrow.FixedSizeList(dimensions, new arrow.Field('item', new arrow.Float32(), true));
  // Whole columns, since LanceDB converts rows of objects a number at a time.
  const toArrow = (items: Item[]) => {
    const numbers = new Float32Array(items.length * dimensions);
    for (const [at, { vector }] of items.entries()) numbers.set(vector, at * dimensions);
    const child = arrow.makeData({ type: new arrow.Float32(), data: numbers });
    const strings = (key: 'id' | 'text') =>
      arrow.vectorFromArray(
        items.map((item) => item[key]),
        new arrow.Utf8(),
      );
    const integers = (field: string) => arrow.makeVector(Int32Array.from(items, ({ metadata }) => metadata[field]));
    return new arrow.Table({
      id: strings('id'),
      text: strings('text'),
      ...Object.fromEntries(Object.keys(fields).map((field) => [field, integers(field)])),
      vector: arrow.makeVector(arrow.makeData({ type, length: items.length, child })),
    });
  };
  let table = (await db.tableNames()).includes('bench') ? await db.openTable('bench') : undefined;
  const fusion = await rerankers.RRFReranker.create();
  const columns = ['id', 'text', ...Object.keys(fields)];
  const nearest = ({ vector }: Query, { filter = {}, limit = 10, ef, refine }: Ask) => {
    const search = table!.query().nearestTo(vector).distanceType('cosine').limit(limit);
    for (const [field, value] of Object.entries(filter)) search.where(`${field} = ${value}`);
    if (ef) search.ef(ef);
    if (refine) search.refineFactor(refine);
    return search;
  };
  const ids = (rows) => rows.map((row) => row.toJSON().id as string);
  return {
    async load() {
      for (const batch of batches()) {
        if (table) await table.add(toArrow(batch));
        else table = await db.createTable('bench', toArrow(batch));
      }
    },
    async index() {
      // Each write made a fragment, and searches are quicker on few.
      await table!.optimize({ cleanupOlderThan: new Date() });
      await table!.createIndex('vector', { config: Index.hnswSq({ distanceType: 'cosine' }) });
      await table!.createIndex('text', { config: Index.fts() });
      for (const field of Object.keys(fields)) await table!.createIndex(field, { config: Index.bitmap() });
      await table!.optimize({ cleanupOlderThan: new Date() });
    },
    search: async (query: Query, ask: Ask = {}) =>
      ids(
        await nearest(query, ask)
          .select([...columns, '_distance'])
          .toArray(),
      ),
    keyword: async ({ text }: Query) =>
      ids(
        await table!
          .query()
          .fullTextSearch(text)
          .limit(10)
          .select([...columns, '_score'])
          .toArray(),
      ),
    hybrid: async (query: Query, ask: Ask = {}) =>
      ids(await nearest(query, ask).fullTextSearch(query.text).rerank(fusion).select(columns).toArray()),
    close: async () => db.close(),
  };
}

export const contenders = {
  'pg-rag': pgRag,
  'pg-rag, tenants': pgRagTenants,
  Earlier: (url: string, dataset: Dataset) => pgRag(url, dataset, dataset.options.against),
  'Earlier, tenants': (url: string, dataset: Dataset) => pgRagTenants(url, dataset, dataset.options.against),
  'LangChain.js': langChain,
  Mastra: mastra,
  LanceDB: lanceDb,
};
export type Contender = keyof typeof contenders;

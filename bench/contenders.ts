// Each library through its public interface, with its defaults, and HNSW at m = 16, ef_construction = 64.
import pg from 'pg';
import type { Item } from './dataset.js';

type Filter = Record<string, number> | undefined;
const notCalled = () => Promise.reject(new Error('Every vector is given.'));

async function pgRag(url: string, dimensions: number) {
  const { createRag } = await import('../dist/index.js');
  const pool = new pg.Pool({ connectionString: url, idleTimeoutMillis: 0 });
  const rag = createRag({ db: pool });
  await rag.migrate();
  const docs = rag.collection('bench', { embedder: { id: 'given', dimensions, embed: notCalled } });
  function* documents(batches: Iterable<Item[]>) {
    for (const batch of batches) {
      for (const { id, text, metadata, vector } of batch) yield { id, metadata, chunks: [{ text, embedding: vector }] };
    }
  }
  return {
    docs,
    load: (batches: Iterable<Item[]>) => docs.upsert(documents(batches)),
    index: () => docs.index.ensure(),
    search: async (vector: number[], filter?: Filter, efSearch?: number) =>
      (await docs.search({ vector }, { filter, efSearch })).map((hit) => hit.documentId),
    close: () => pool.end(),
  };
}

async function langChain(url: string, dimensions: number) {
  const { PGVectorStore } = await import('@langchain/community/vectorstores/pgvector');
  const store = await PGVectorStore.initialize(
    { embedQuery: notCalled, embedDocuments: notCalled },
    { postgresConnectionOptions: { connectionString: url, idleTimeoutMillis: 0 }, tableName: 'bench', dimensions },
  );
  return {
    async load(batches: Iterable<Item[]>) {
      for (const batch of batches) {
        await store.addVectors(
          batch.map(({ vector }) => Array.from(vector)),
          batch.map(({ id, text, metadata }) => ({ pageContent: text, metadata: { ...metadata, id } })),
        );
      }
    },
    index: () => store.createHnswIndex({ dimensions, m: 16, efConstruction: 64 }),
    search: async (vector: number[], filter?: Filter) =>
      (await store.similaritySearchVectorWithScore(vector, 10, filter)).map(([document]) => document.metadata.id),
    close: () => store.end(),
  };
}

async function mastra(url: string, dimension: number) {
  const { PgVector } = await import('@mastra/pg');
  const store = new PgVector({ id: 'bench', connectionString: url, idleTimeoutMillis: 3_600_000 });
  const indexName = 'bench';
  const indexConfig = { type: 'hnsw', hnsw: { m: 16, efConstruction: 64 } } as const;
  return {
    async load(batches: Iterable<Item[]>) {
      await store.createIndex({ indexName, dimension, buildIndex: false });
      for (const batch of batches) {
        await store.upsert({
          indexName,
          ids: batch.map(({ id }) => id),
          vectors: batch.map(({ vector }) => Array.from(vector)),
          metadata: batch.map(({ text, metadata }) => ({ ...metadata, text })),
        });
      }
    },
    index: () => store.buildIndex({ indexName, metric: 'cosine', indexConfig }),
    indexMetadata: (metadataIndexes: string[]) =>
      store.createIndex({ indexName, dimension, indexConfig, buildIndex: false, metadataIndexes }),
    search: async (queryVector: number[], filter?: Filter, ef?: number) =>
      (await store.query({ indexName, queryVector, topK: 10, filter, ef })).map(({ id }) => id),
    close: () => store.disconnect(),
  };
}

export const contenders = { 'pg-rag': pgRag, 'LangChain.js': langChain, Mastra: mastra };

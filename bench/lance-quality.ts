// LanceDB's hybrid search at its defaults, on the chunks and vectors that pg-rag stored. Its vector side is exact.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import type { Embedder } from '../src/index.js';

// LanceDB's default tokenizer splits at spaces, which Chinese lacks.
const analysis = {
  english: {},
  german: { language: 'German' },
  simple: { baseTokenizer: 'ngram', ngramMinLength: 1, ngramMaxLength: 2, stem: false, removeStopWords: false },
};

/** The best ten documents for each question. */
export async function lanceHybrid(
  pool: pg.Pool,
  { name, language, embedder }: { name: string; language: string; embedder: Embedder },
  questions: string[],
): Promise<string[][]> {
  process.env.LANCEDB_LOG ??= 'error';
  const { connect, Index, rerankers } = await import('@lancedb/lancedb');
  const { rows } = await pool.query(
    `select d.id, concat_ws(' ', d.title, k.text) as text, e.embedding::real[] as vector
    from rag.collections c join rag.documents d on d.collection_id = c.id
      join rag.chunks k on (k.collection_id, k.namespace, k.document_id) = (c.id, d.namespace, d.id)
      join rag.embeddings e on (e.collection_id, e.namespace, e.document_id, e.chunk_id) = (c.id, d.namespace, d.id, k.id)
    where c.name = $1`,
    [name],
  );
  const folder = mkdtempSync(join(tmpdir(), 'pg-rag-bench-lance-'));
  try {
    const table = await (await connect(folder)).createTable('chunks', rows);
    await table.createIndex('text', { config: Index.fts(analysis[language] ?? {}) });
    const fusion = await rerankers.RRFReranker.create();
    const found: string[][] = [];
    for (const text of questions) {
      const [vector] = await embedder.embed([text], { purpose: 'query' });
      const nearest = table.query().nearestTo(Array.from(vector)).distanceType('cosine');
      // As deep as each of pg-rag's sides.
      const hits = await nearest.fullTextSearch(text).rerank(fusion).select(['id']).limit(50).toArray();
      found.push([...new Set<string>(hits.map(({ id }) => id))].slice(0, 10));
    }
    return found;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

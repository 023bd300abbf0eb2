// npm run bench:quality -- <BEIR folder> [--language english] [--run <dense run.json>]
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { createRag, type SearchOptions } from '../src/index.js';
import { startBenchDatabase } from './database.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { language: { type: 'string', default: 'english' }, run: { type: 'string' } },
});
const folder = positionals[0];
if (!folder) throw new Error('Give a folder with corpus.jsonl, queries.jsonl and qrels.tsv.');
const lines = (name: string) => readFileSync(join(folder, name), 'utf8').split('\n').filter(Boolean);
const corpus = lines('corpus.jsonl').map((line) => JSON.parse(line));
const grades = new Map<string, Record<string, number>>();
for (const [query, document, grade] of lines('qrels.tsv')
  .slice(1)
  .map((line) => line.split('\t'))) {
  grades.set(query, { ...grades.get(query), [document]: Number(grade) });
}
const queries = lines('queries.jsonl')
  .map((line) => JSON.parse(line))
  .filter((query) => grades.has(query._id));

async function ndcg(rank: (text: string, at: number) => Promise<string[]>) {
  const gain = (list: number[]) => list.slice(0, 10).reduce((sum, grade, at) => sum + grade / Math.log2(at + 2), 0);
  let sum = 0;
  for (const [at, query] of queries.entries()) {
    const relevant = grades.get(query._id)!;
    const ids = await rank(query.text, at);
    sum += gain(ids.map((id) => relevant[id] ?? 0)) / gain(Object.values(relevant).sort((a, b) => b - a));
  }
  return (sum / queries.length).toFixed(4);
}

// A recorded run has scores and no vectors. With one dimension for each query, dot products give those scores back.
const runPath = values.run ?? join(folder, 'minilm-run.json');
const run: Record<string, [string, number][]> | undefined = existsSync(runPath)
  ? JSON.parse(readFileSync(runPath, 'utf8'))
  : undefined;
const dimensions = queries.length + 1;
const axis = (at: number) => Float32Array.from({ length: dimensions }, (_, index) => (index === at ? 1 : 0));
const vectors = new Map(corpus.map((document) => [document._id, axis(queries.length)]));
for (const [at, query] of queries.entries())
  for (const [id, score] of run?.[query._id] ?? []) vectors.get(id)![at] = score;

const database = await startBenchDatabase();
const pool = new pg.Pool({ connectionString: database.url });
try {
  const rag = createRag({ db: pool });
  await rag.migrate();
  const embedder = run && {
    id: 'recorded-run',
    dimensions,
    embed: () => Promise.reject(new Error('Every vector is given.')),
  };
  const docs = rag.collection('quality', { language: values.language, metric: 'dot', embedder });
  await docs.upsert(
    corpus
      .filter((d) => d.text.trim())
      .map((d) => ({ id: d._id, title: d.title, chunks: [{ text: d.text, embedding: run && vectors.get(d._id) }] })),
  );
  const ours = (options: SearchOptions) =>
    ndcg(async (text, at) =>
      (await docs.search({ text, vector: run && axis(at) }, options)).map((hit) => hit.documentId),
    );
  await pool.query(
    `create table recipe as select id, to_tsvector('${values.language}', coalesce(title, '') || ' ' || text) tsv from rag.documents; create index on recipe using gin (tsv); analyze`,
  );
  const recipe =
    'select id from recipe, plainto_tsquery($1::regconfig, $2) q where tsv @@ q order by ts_rank(tsv, q) desc limit 10';
  console.log(
    'plainto_tsquery + ts_rank',
    await ndcg(async (text) => (await pool.query(recipe, [values.language, text])).rows.map((row) => row.id)),
  );
  console.log('pg-rag keyword', await ours({ mode: 'keyword' }));
  console.log('pg-rag keyword, exact', await ours({ mode: 'keyword', exact: true }));
  if (run) {
    console.log('recorded dense run', await ours({ mode: 'vector' }));
    console.log('pg-rag hybrid', await ours({}));
    console.log('pg-rag hybrid, rrf', await ours({ fusion: 'rrf' }));
  }
} finally {
  await pool.end();
  await database.stop();
}

// npm run bench:quality -- <BEIR folder> [--language english] [--run <dense run.json>]
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { readBeir } from '../src/cli/cases.js';
import { createRag } from '../src/index.js';
import { mean, measure } from '../src/quality/metrics.js';
import { startBenchDatabase } from './database.js';
import { printTable } from './measure.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { language: { type: 'string' }, run: { type: 'string' } },
});
const [folder] = positionals;
if (!folder) throw new Error('Give a folder with corpus.jsonl, queries.jsonl and qrels.tsv.');
const language = values.language ?? { de: 'german', zh: 'simple' }[basename(folder).split('-').at(-1)!] ?? 'english';
const { documents, cases } = await readBeir(folder);

// A recorded run has scores and no vectors. With dimensions of its own for each query, dot products give the scores
// back: one for the coarse part and one for the rest, since half precision alone would make ties.
const runPath = values.run ?? join(folder, 'minilm-run.json');
const run: Record<string, [string, number][]> | undefined = existsSync(runPath)
  ? JSON.parse(readFileSync(runPath, 'utf8'))
  : undefined;
const dimensions = 2 * cases.length + 1;
const axes = (...at: number[]) => Float32Array.from({ length: dimensions }, (_, axis) => Number(at.includes(axis)));
const vectors = new Map(run && documents.map(({ id }) => [id, axes(dimensions - 1)]));
for (const [at, { id }] of cases.entries()) {
  for (const [document, score] of run?.[id] ?? [])
    vectors.get(document)!.set([Math.round(score * 1024) / 1024, score - Math.round(score * 1024) / 1024], 2 * at);
}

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
  const docs = rag.collection('quality', { language, metric: 'dot', embedder });
  // One chunk a document, as published figures have it.
  await docs.upsert(
    documents.map(({ id, title, text }) => ({
      id,
      title,
      chunks: text.trim() ? [{ text, embedding: vectors.get(id) }] : [],
    })),
  );
  await pool.query(
    `create table recipe as select id, to_tsvector($1::regconfig, coalesce(title, '') || ' ' || text) as tsv from rag.documents`,
    [language],
  );
  await pool.query('create index on recipe using gin (tsv); analyze');

  const recipe =
    'select id from recipe, plainto_tsquery($1::regconfig, $2) terms where tsv @@ terms order by ts_rank(tsv, terms) desc limit 10';
  const usual = [];
  for (const { query, relevant } of cases) {
    const { rows } = await pool.query(recipe, [language, query]);
    usual.push(
      measure(
        rows.map(({ id }) => id),
        relevant as Map<string, number>,
        10,
      ),
    );
  }
  const rows = [
    [
      '`plainto_tsquery` + `ts_rank`',
      ...['ndcg', 'recall'].map((metric) => mean(usual.map((one) => one[metric])).toFixed(3)),
    ],
  ];

  const asked = cases.map((one, at) => ({
    ...one,
    query: { text: one.query, vector: run && axes(2 * at, 2 * at + 1) },
  }));
  const searches = {
    'pg-rag keyword': { mode: 'keyword' },
    ...(run && {
      'The recorded dense run': { mode: 'vector' },
      'pg-rag hybrid': {},
      'pg-rag hybrid, RRF': { fusion: 'rrf' },
    }),
  };
  for (const [name, options] of Object.entries(searches)) {
    const { ndcg, recall } = await docs.evaluate(asked, options as object);
    rows.push([name, ndcg.toFixed(3), recall.toFixed(3)]);
  }
  printTable(`${basename(folder)}, ${language}, ${cases.length} queries`, ['', 'nDCG@10', 'Recall@10'], rows);
} finally {
  await pool.end();
  await database.stop();
}

// Keyword search on real text, beside ts_rank over ORed terms.
import pg from 'pg';
import { createRag } from '../dist/index.js';
import { createDatabase } from '../test/support/databases.js';
import { openTexts } from './lsa-corpus.js';
import { mean, printTable, race, range } from './measure.js';

/** The mean share of the exact top ten that a keyword search finds. Any chunk that ties for tenth place is right. */
export async function shareKept(docs, questions: string[]) {
  const shares = [];
  for (const question of questions) {
    const [found, best] = [
      await docs.search(question, { mode: 'keyword' }),
      await docs.search(question, { mode: 'keyword', exact: true, limit: 100 }),
    ];
    const tenth = best.slice(0, 10).at(-1);
    const right = new Set(best.filter(({ score }) => score >= tenth.score - 1e-9).map(({ documentId }) => documentId));
    if (tenth) shares.push(found.filter(({ documentId }) => right.has(documentId)).length / Math.min(10, best.length));
  }
  return mean(shares);
}

export async function benchKeyword(serverUrl: string, options: { beir: string; rows: number }) {
  const texts = await openTexts(options);
  const { url, drop } = await createDatabase(serverUrl);
  const pool = new pg.Pool({ connectionString: url }).on('error', () => {});
  const rag = createRag({ db: pool });
  await rag.migrate();
  const docs = rag.collection('bench');
  await docs.upsert(range(texts.rows).map((row) => ({ id: String(row), chunks: [{ text: texts.text(row) }] })));
  await pool.query(`create table recipe as select id, text, to_tsvector('english', text) as tsv from rag.documents`);
  await pool.query('create index on recipe using gin (tsv)');
  await pool.query('vacuum analyze');

  const questions = texts.questions.slice(0, 100);
  const ored = 'select id, text from recipe where tsv @@ $1::tsquery order by ts_rank(tsv, $1::tsquery) desc limit 10';
  const tsqueries = [];
  for (const question of questions) {
    tsqueries.push(
      (await pool.query(`select replace(plainto_tsquery('english', $1)::text, '&', '|') as terms`, [question])).rows[0]
        .terms,
    );
  }
  const timings = await race<{ score?: number }[]>(
    {
      'pg-rag': (at) => docs.search(questions[at]),
      'pg-rag, `exact: true`': (at) => docs.search(questions[at], { exact: true }),
      'ORed `ts_rank`': async (at) => (await pool.query(ored, [tsqueries[at]])).rows,
    },
    questions.length,
  );
  const [own] = Object.values(timings);
  const kept = await shareKept(docs, questions);
  printTable(
    `Keyword search, ${texts.rows.toLocaleString('en')} chunks`,
    ['', 'p50, ms', 'p95, ms', 'Against pg-rag', 'Exact BM25 top ten kept'],
    Object.entries(timings).map(([name, { p50, p95 }], at) => [
      name,
      p50.toFixed(1),
      p95.toFixed(1),
      `${(p50 / own.p50).toFixed(1)}×`,
      at === 0 ? `${(100 * kept).toFixed(1)}%` : '',
    ]),
  );
  await pool.end();
  await drop();
}

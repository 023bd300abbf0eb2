// npm run bench:quality -- <BEIR folder> [--language english] [--run <dense run.json>] [--only keyword,typo]
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { readBeir } from '../src/cli/cases.js';
import { createRag, type EvaluationCase, hashEmbedder } from '../src/index.js';
import { mean, measure } from '../src/quality/metrics.js';
import { seededRandom } from '../test/support/synthetic.js';
import { withTypo } from '../test/support/typos.js';
import { startBenchDatabase } from './database.js';
import { printTable } from './measure.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { language: { type: 'string' }, run: { type: 'string' }, only: { type: 'string' } },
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

/** Makes a thing when a row first needs it, so that `--only` saves the loading too. */
function lazy<Value>(make: () => Promise<Value>) {
  let made: Promise<Value> | undefined;
  return () => (made ??= make());
}

const random = seededRandom(1);
const misspelt = cases.map((one) => ({ ...one, query: withTypo(one.query, random) }));
/** The questions with the vectors that give `floor + scale × the recorded score`. Every chunk has the last axis. */
const withVectors = (floor: number, scale: number) =>
  cases.map((one, at) => ({
    ...one,
    query: {
      text: one.query,
      vector: axes(2 * at, 2 * at + 1).map((value, axis) => (axis === dimensions - 1 ? floor : scale * value)),
    },
  }));

const database = await startBenchDatabase();
const pool = new pg.Pool({ connectionString: database.url }).on('error', () => {});
try {
  const rag = createRag({ db: pool });
  await rag.migrate();
  const collection = (name: string, options: object, given?: typeof vectors) =>
    lazy(async () => {
      const docs = rag.collection(name, { language, ...options });
      // One chunk a document, as published figures have it.
      await docs.upsert(
        documents.map(({ id, title, text }) => ({
          id,
          title,
          chunks: text.trim() ? [{ text, embedding: given?.get(id) }] : [],
        })),
      );
      await pool.query('analyze');
      return docs;
    });
  const embedder = run && {
    id: 'recorded-run',
    dimensions,
    embed: () => Promise.reject(new Error('Every vector is given.')),
  };
  const recorded = collection('quality', { metric: 'dot', embedder }, vectors);
  const hashed = collection('hashed', { embedder: hashEmbedder() });
  const evaluate = (open: typeof recorded, asked: EvaluationCase[], options: object = {}) =>
    lazy(async () => (await open()).evaluate(asked, options));

  async function recipe() {
    await pool.query('create table recipe (id text, tsv tsvector)');
    await pool.query(
      'insert into recipe select id, to_tsvector($1::regconfig, text) from unnest($2::text[], $3::text[]) given (id, text)',
      [language, documents.map(({ id }) => id), documents.map(({ title, text }) => `${title ?? ''} ${text}`)],
    );
    await pool.query('create index on recipe using gin (tsv); analyze recipe');
    const statement =
      'select id from recipe, plainto_tsquery($1::regconfig, $2) terms where tsv @@ terms order by ts_rank(tsv, terms) desc limit 10';
    const results = [];
    for (const { query, relevant } of cases) {
      const found = (await pool.query(statement, [language, query])).rows.map(({ id }) => id);
      results.push(measure(found, relevant as Map<string, number>, 10));
    }
    return { ndcg: mean(results.map(({ ndcg }) => ndcg)), recall: mean(results.map(({ recall }) => recall)) };
  }

  const keyword = evaluate(recorded, cases, { mode: 'keyword' });
  const mistyped = evaluate(recorded, misspelt, { mode: 'keyword' });
  const corrected = evaluate(recorded, misspelt, { mode: 'keyword', typos: true });
  const searches = {
    '`plainto_tsquery` + `ts_rank`': recipe,
    'pg-rag keyword': keyword,
    ...(run && {
      'The recorded dense run': evaluate(recorded, withVectors(0, 1), { mode: 'vector' }),
      'pg-rag hybrid': evaluate(recorded, withVectors(0, 1)),
      'pg-rag hybrid, RRF': evaluate(recorded, withVectors(0, 1), { fusion: 'rrf' }),
      // Some models give every pair of texts a high similarity.
      'pg-rag hybrid, similarities squeezed': evaluate(recorded, withVectors(0.75, 0.15)),
    }),
    'The defaults with `hashEmbedder`': evaluate(hashed, cases),
    'A typo in each question': mistyped,
    'A typo in each question, `typos: true`': corrected,
  };
  const only = values.only?.toLowerCase().split(/[\s,]+/) ?? [''];
  const chosen = Object.entries(searches).filter(([name]) => only.some((word) => name.toLowerCase().includes(word)));
  if (chosen.length === 0)
    throw new Error(`No row has such a word. The rows are: ${Object.keys(searches).join('; ')}.`);
  const rows = [];
  for (const [name, search] of chosen) {
    const { ndcg, recall } = await search();
    rows.push([name, ndcg.toFixed(3), recall.toFixed(3)]);
  }
  printTable(`${basename(folder)}, ${language}, ${cases.length} queries`, ['', 'nDCG@10', 'Recall@10'], rows);

  if (chosen.some(([, search]) => search === corrected)) {
    const [right, wrong, mended] = [(await keyword()).ndcg, (await mistyped()).ndcg, (await corrected()).ndcg];
    const share = ((100 * (mended - wrong)) / (right - wrong)).toFixed(0);
    if (right > wrong)
      console.log(`\nThe typos cost ${(right - wrong).toFixed(3)}, and \`typos: true\` recovers ${share}% of that.`);
  }
} finally {
  await pool.end();
  await database.stop();
}

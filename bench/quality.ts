// npm run bench:quality -- <BEIR folder> [--questions <BEIR folder>] [--language english] [--model <hub id>] [--only keyword,typo]
//   --questions  asks another folder's questions, such as a translation with the same document ids
//   --every      asks only every third question, say, which saves time with the reranker
import { basename, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { readBeir } from '../src/cli/cases.js';
import { createRag, type Embedder, type EvaluationCase, hashEmbedder } from '../src/index.js';
import { type Metrics, mean, measure } from '../src/quality/metrics.js';
import { seededRandom } from '../test/support/synthetic.js';
import { withTypo } from '../test/support/typos.js';
import { startBenchDatabase } from './database.js';
import { lanceHybrid } from './lance-quality.js';
import { printTable } from './measure.js';
import { cachedEmbedder, cachedReranker, englishModel, multilingualModel, rerankModel } from './models.js';

const string = { type: 'string' } as const;
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { questions: string, language: string, model: string, only: string, every: string },
});
const [folder] = positionals;
if (!folder) throw new Error('Give a folder with corpus.jsonl, queries.jsonl and qrels.tsv.');
const nameOf = (path: string) => basename(resolve(path));
const language = values.language ?? { de: 'german', zh: 'simple' }[nameOf(folder).split('-').at(-1)!] ?? 'english';
const model = values.model ?? (language === 'english' ? englishModel : multilingualModel);
const { documents } = await readBeir(folder);
const cases = (await readBeir(values.questions ?? folder)).cases.filter(
  (_, at) => at % Number(values.every ?? 1) === 0,
);

/** Makes a thing when a row first needs it, so that `--only` saves the loading too. */
function lazy<Value>(make: () => Promise<Value>) {
  let made: Promise<Value> | undefined;
  return () => (made ??= make());
}

const random = seededRandom(1);
const misspelt = cases.map((one) => ({ ...one, query: withTypo(one.query, random) }));
const questions = cases.map(({ query }) => query);
const scored = (found: string[][]) =>
  found.map((ids, at) => measure(ids, cases[at].relevant as Map<string, number>, 10));

const database = await startBenchDatabase();
const pool = new pg.Pool({ connectionString: database.url }).on('error', () => {});
try {
  const rag = createRag({ db: pool });
  await rag.migrate();
  const collection = (name: string, open: () => Promise<Embedder>) =>
    lazy(async () => {
      const embedder = await open();
      const docs = rag.collection(name, { language, embedder });
      await docs.upsert(documents);
      await pool.query('analyze');
      return { docs, name, language, embedder };
    });
  const neural = collection('neural', () => cachedEmbedder(model));
  const hashed = collection('hashed', async () => hashEmbedder());
  const reranker = lazy(() => cachedReranker(rerankModel));
  const evaluate = (open: typeof neural, asked: EvaluationCase[], options: object = {}) =>
    lazy(async () => (await (await open()).docs.evaluate(asked, options)).cases);
  const reranked = (rerankWeight: number) => async () =>
    evaluate(neural, cases, { rerank: await reranker(), rerankWeight, candidates: 20 })();

  async function recipe() {
    await pool.query('create table recipe (id text, tsv tsvector)');
    await pool.query(
      'insert into recipe select id, to_tsvector($1::regconfig, text) from unnest($2::text[], $3::text[]) given (id, text)',
      [language, documents.map(({ id }) => id), documents.map(({ title, text }) => `${title ?? ''} ${text}`)],
    );
    await pool.query('create index on recipe using gin (tsv); analyze recipe');
    const statement =
      'select id from recipe, plainto_tsquery($1::regconfig, $2) terms where tsv @@ terms order by ts_rank(tsv, terms) desc limit 10';
    const found = [];
    for (const query of questions)
      found.push((await pool.query(statement, [language, query])).rows.map(({ id }) => id));
    return scored(found);
  }

  const searches: Record<string, () => Promise<Metrics[]>> = {
    '`plainto_tsquery` + `ts_rank`': recipe,
    'pg-rag keyword': evaluate(neural, cases, { mode: 'keyword' }),
    'pg-rag vector': evaluate(neural, cases, { mode: 'vector' }),
    'pg-rag hybrid': evaluate(neural, cases),
    'pg-rag with RRF': evaluate(neural, cases, { fusion: 'rrf' }),
    LanceDB: async () => scored(await lanceHybrid(pool, await neural(), questions)),
    'Reranked, `rerankWeight: 1`': reranked(1),
    'Reranked, `rerankWeight: 0.3`': reranked(0.3),
    'The defaults with `hashEmbedder`': evaluate(hashed, cases),
    'A typo in each question': evaluate(neural, misspelt, { mode: 'keyword' }),
    'A typo in each question, `typos: true`': evaluate(neural, misspelt, { mode: 'keyword', typos: true }),
  };
  const only = values.only?.toLowerCase().split(/[\s,]+/) ?? [''];
  const chosen = Object.entries(searches).filter(([name]) => only.some((word) => name.toLowerCase().includes(word)));
  if (chosen.length === 0)
    throw new Error(`No row has such a word. The rows are: ${Object.keys(searches).join('; ')}.`);
  const rows = [];
  for (const [name, search] of chosen) {
    const results = await search();
    // Constants are chosen on the first, third, fifth … question.
    const heldOut = results.filter((_, at) => at % 2 === 1);
    const average = (some: Metrics[], metric: keyof Metrics) => mean(some.map((one) => one[metric])).toFixed(3);
    rows.push([name, average(results, 'ndcg'), average(heldOut, 'ndcg'), average(results, 'recall')]);
  }
  printTable(
    `${nameOf(folder)}, ${language}, ${cases.length} questions of ${nameOf(values.questions ?? folder)}, ${model}`,
    ['', 'nDCG@10', 'On the held-out half', 'Recall@10'],
    rows,
  );
} finally {
  await pool.end();
  await database.stop();
}

// What a search page, a prefix and a typo cost beside a plain search, on real text.
import pg from 'pg';
import { readBeir } from '../dist/cli/cases.js';
import { createRag } from '../dist/index.js';
import { createDatabase } from '../test/support/databases.js';
import { seededRandom } from '../test/support/synthetic.js';
import { withTypo } from '../test/support/typos.js';
import { mean, printTable, race, range } from './measure.js';
import { mixedTexts } from './mixed.js';

/** The last word with only its first two thirds typed. */
const unfinished = (query: string) =>
  query.replace(/(\p{L}+)\P{L}*$/u, (_, word) => word.slice(0, Math.ceil((word.length * 2) / 3)));

export async function benchPage(serverUrl: string, { beir, chunks }: { beir: string; chunks: number }) {
  const { documents, cases } = await readBeir(beir);
  const { url, drop } = await createDatabase(serverUrl);
  const pool = new pg.Pool({ connectionString: url }).on('error', () => {});
  const rag = createRag({ db: pool });
  await rag.migrate();
  const docs = rag.collection('bench');
  const random = seededRandom(1);
  // As in real facets, a few values are common and many are rare.
  const skewed = (count: number) => Math.floor(count * random() ** 2);
  const mixed = mixedTexts(documents);
  await docs.upsert(
    range(chunks).map((row) => {
      const { title, text } = mixed(row);
      const metadata = { team: `team ${skewed(20)}`, tags: range(1 + skewed(4)).map(() => `tag ${skewed(200)}`) };
      return { id: String(row), title, metadata, chunks: [{ text }] };
    }),
  );
  await pool.query('vacuum analyze');

  const questions = cases.slice(0, 200).map(({ query }) => query);
  const sets = {
    questions,
    'two words': questions.flatMap((question) => /\b[A-Za-z]{4,} [A-Za-z]{7,}\b/.exec(question)?.[0] ?? []),
  };
  for (const [name, queries] of Object.entries(sets)) {
    const misspelt = queries.map((query) => withTypo(query, random));
    const timings = await race<unknown[]>(
      {
        'A plain search': (at) => docs.search(queries[at]),
        'A page with two facets and highlights': async (at) =>
          (await docs.searchDocuments(queries[at], { facets: ['team', 'tags'], highlight: true })).documents,
        'An unfinished word, `prefix: true`': (at) => docs.search(unfinished(queries[at]), { prefix: true }),
        'A misspelt word, `typos: true`': (at) => docs.search(misspelt[at], { typos: true }),
      },
      queries.length,
    );
    const [plain] = Object.values(timings);
    printTable(
      `A search page, ${chunks.toLocaleString('en')} chunks, ${name}`,
      ['', 'p50, ms', 'p95, ms', 'Against a plain search', 'Results'],
      Object.entries(timings).map(([row, { p50, p95, results }]) => [
        row,
        p50.toFixed(1),
        p95.toFixed(1),
        `${(p50 / plain.p50).toFixed(2)}×`,
        mean(results.map(({ length }) => length)).toFixed(1),
      ]),
    );
  }
  await pool.end();
  await drop();
}

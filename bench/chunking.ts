// npm run bench:chunking -- <folder>: how much of the answers each chunker's chunks bring back.
import { chunkText, createRag } from '../dist/index.js';
import { countTokens, recursiveSplitter, timeChunkers } from './chunker.js';
import { startBenchDatabase } from './database.js';
import { mean, printTable } from './measure.js';
import { covered, readSpanSet, type Span } from './spans.js';

const { corpora, questions } = readSpanSet(process.argv[2]);
await timeChunkers(
  'Chunker speed on these texts',
  corpora.map(({ text }) => text),
);

const chunkers = {
  'pg-rag': (text: string, maxTokens: number, overlapTokens: number): Promise<Span[]> =>
    chunkText(text, { maxTokens, overlapTokens }),
  async 'LangChain.js'(text: string, size: number, overlap: number): Promise<Span[]> {
    let start = -1;
    let end = 0;
    return (await recursiveSplitter(size, overlap).splitText(text)).map((chunk) => {
      start = text.indexOf(chunk, Math.max(start + 1, end - chunk.length));
      end = start + chunk.length;
      return { start, end };
    });
  },
};

const database = await startBenchDatabase();
const rag = createRag({ db: database.url });
try {
  await rag.migrate();
  const rows = [];
  for (const [size, overlap, budget] of [
    [200, 0, 1000],
    [256, 25, 1000],
    [512, 50, 2000],
  ]) {
    const row = [size, overlap, budget];
    for (const [name, split] of Object.entries(chunkers)) {
      // Both go in as ready chunks, so neither gains from titles or headings, and BM25 retrieves.
      const docs = rag.collection(`${name} ${size}`);
      const recalls = [];
      for (const corpus of corpora) {
        const spans = await split(corpus.text, size, overlap);
        const chunks = spans.map(({ start, end }) => ({ text: corpus.text.slice(start, end) }));
        await docs.namespace(corpus.name).upsert({ id: 'text', chunks });
        for (const question of questions.filter((one) => one.corpus === corpus.name)) {
          const hits = await docs.namespace(corpus.name).search(question.text, { limit: 50 });
          let left = budget;
          const fitting = hits.filter(({ text }) => {
            const tokens = countTokens(text);
            if (tokens > left) return false;
            left -= tokens;
            return true;
          });
          recalls.push(
            covered(
              corpus.text,
              question.spans,
              fitting.map(({ chunkIndex }) => spans[chunkIndex]),
            ),
          );
        }
      }
      row.push(`${(100 * mean(recalls)).toFixed(2)}%`);
    }
    rows.push(row);
  }
  printTable('Answer spans recovered', ['Chunk size', 'Overlap', 'Token budget', ...Object.keys(chunkers)], rows);
} finally {
  await rag.close();
  await database.stop();
}

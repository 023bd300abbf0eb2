// npm run bench:compress -- <folder>: what `compress` saves, and how much of the answers it keeps.
import { createRag } from '../dist/index.js';
import { startBenchDatabase } from './database.js';
import { printTable } from './measure.js';
import { covered, readSpanSet } from './spans.js';

const { corpora, questions } = readSpanSet(process.argv[2]);
const database = await startBenchDatabase();
const rag = createRag({ db: database.url });
try {
  await rag.migrate();
  const docs = rag.collection('compress');
  for (const { name, text } of corpora) await docs.namespace(name).upsert({ id: name, text });
  const rows = [];
  for (const limit of [3, 5, 10]) {
    const sums = [false, true].map((compress) => ({ compress, tokens: 0, answer: 0 }));
    for (const { corpus, text, spans } of questions) {
      for (const sum of sums) {
        // The budget never binds, so both start from the same hits.
        const { tokens, passages } = await docs
          .namespace(corpus)
          .context(text, { limit, compress: sum.compress, maxTokens: 100_000 });
        sum.tokens += tokens;
        sum.answer += covered(
          corpora.find(({ name }) => name === corpus)!.text,
          spans,
          passages.flatMap(({ excerpts }) => excerpts),
        );
      }
    }
    const [whole, compressed] = sums;
    const percent = (share: number) => `${(100 * share).toFixed(1)}%`;
    rows.push([
      limit,
      Math.round(whole.tokens / questions.length),
      percent(1 - compressed.tokens / whole.tokens),
      percent(compressed.answer / whole.answer),
    ]);
  }
  printTable('Compression', ['Hits', 'Tokens before', 'Tokens saved', 'Retrieved answer spans kept'], rows);
} finally {
  await rag.close();
  await database.stop();
}

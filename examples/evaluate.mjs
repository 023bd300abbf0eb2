// Compares the three kinds of search on a few model-labelled questions about this project's docs.
import { openManual } from './manual.mjs';

const cases = [
  { query: 'How do I run the migrations with drizzle-kit?', relevant: ['migrations.md'] },
  { query: 'When is an IVFFlat index trained again?', relevant: ['indexes.md'] },
  { query: 'Are symbolic links followed?', relevant: ['files.md'] },
  { query: 'How long may a document id be?', relevant: { 'limits.md': 2, 'ingestion.md': 1 } },
];

const { docs, close } = await openManual();
for (const mode of ['keyword', 'vector', 'hybrid']) {
  const { ndcg, recall, mrr } = await docs.evaluate(cases, { mode, k: 3 });
  console.log(`${mode.padEnd(8)} nDCG ${ndcg.toFixed(2)}  recall ${recall.toFixed(2)}  MRR ${mrr.toFixed(2)}`);
}
await close();

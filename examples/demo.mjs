// Ingests this project's own docs into an embedded Postgres and asks it questions. Needs no key, Docker or server.
import { readdir, readFile } from 'node:fs/promises';
import { createRag, hashEmbedder } from 'pg-rag';
import { embeddedDatabase } from 'pg-rag/embedded';

const questions = [
  'Which grants does the app role need?',
  'How do I filter by a range of dates?',
  'What happens when an upsert fails halfway?',
  'Can I use Ollama for embeddings?',
];

const db = embeddedDatabase();
const rag = createRag({ db });
await rag.migrate();

console.log('Embedding with hashEmbedder, which matches spelling, not meaning.');
const docs = rag.collection('manual', { embedder: hashEmbedder(), chunking: { maxTokens: 200 } });
const folder = new URL('../docs/', import.meta.url);
const names = (await readdir(folder)).filter((name) => name.endsWith('.md'));
const pages = await Promise.all(names.map(async (id) => ({ id, text: await readFile(new URL(id, folder), 'utf8') })));
const { added, chunks } = await docs.upsert(pages);
console.log(`Stored ${added} pages as ${chunks} chunks.`);

for (const question of questions) {
  const [hit] = await docs.search(question, { limit: 1, alpha: 0.25 });
  console.log(`\n? ${question}\n  ${[hit.documentId, ...hit.headings.slice(1)].join(' > ')}\n`);
  console.log(hit.text.replace(/^/gm, '    '));
}
await db.close();

// Asks this project's own docs a few questions. Needs no key, Docker or server.
import { openManual } from './manual.mjs';

const questions = [
  'Which grants does the app role need?',
  'How do I filter by a range of dates?',
  'What happens when an upsert fails halfway?',
  'Can I use Ollama for embeddings?',
];

const { docs, close } = await openManual();
// hashEmbedder knows no meanings, so its vectors get little weight.
const alpha = docs.embedder.id.startsWith('hash:') ? 0.25 : undefined;
for (const question of questions) {
  const [hit] = await docs.search(question, { limit: 1, alpha });
  console.log(`\n? ${question}\n  ${[hit.documentId, ...hit.headings.slice(1)].join(' > ')}\n`);
  console.log(hit.text.replace(/^/gm, '    '));
}
await close();

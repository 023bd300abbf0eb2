// Shared by the examples: this project's own docs, in an embedded Postgres.
import { fileURLToPath } from 'node:url';
import { createRag, hashEmbedder } from 'pg-rag';
import { embeddedDatabase } from 'pg-rag/embedded';
import { loadDirectory } from 'pg-rag/files';

export async function openManual() {
  const db = embeddedDatabase();
  const rag = createRag({ db });
  await rag.migrate();

  console.log('Embedding with hashEmbedder, which matches spelling, not meaning.');
  const docs = rag.collection('manual', { embedder: hashEmbedder(), chunking: { maxTokens: 200 } });
  const { added, chunks } = await docs.upsert(
    loadDirectory(fileURLToPath(new URL('../docs', import.meta.url)), { include: ['*.md'] }),
  );
  console.log(`Stored ${added} pages as ${chunks} chunks.`);
  return { docs, close: () => db.close() };
}

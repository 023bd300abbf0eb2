// Shared by the examples: this project's own docs, in an embedded Postgres.
import { fileURLToPath } from 'node:url';
import { createRag, hashEmbedder } from 'pg-rag';
import { embeddedDatabase } from 'pg-rag/embedded';
import { loadDirectory } from 'pg-rag/files';
import { transformersEmbedder } from 'pg-rag/transformers';

async function chooseEmbedder() {
  try {
    const embedder = await transformersEmbedder('Xenova/all-MiniLM-L6-v2', { dtype: 'q8' });
    console.log('Embedding with all-MiniLM-L6-v2, a small English model.');
    return embedder;
  } catch (error) {
    console.log(`Embedding with hashEmbedder, which matches spelling, not meaning. ${error.message}`);
    return hashEmbedder();
  }
}

export async function openManual() {
  const db = embeddedDatabase();
  const rag = createRag({ db });
  await rag.migrate();

  const docs = rag.collection('manual', { embedder: await chooseEmbedder(), chunking: { maxTokens: 200 } });
  const { added, chunks } = await docs.upsert(
    loadDirectory(fileURLToPath(new URL('../docs', import.meta.url)), { include: ['*.md'] }),
  );
  console.log(`Stored ${added} pages as ${chunks} chunks.`);
  return { docs, close: () => db.close() };
}

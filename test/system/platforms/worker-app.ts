// The Worker that worker.test.ts bundles. A request names a connection and one call.
import pg from 'pg';
import { createRag } from 'pg-rag';
import { openaiChat, openaiEmbedder } from 'pg-rag/openai';
import postgres from 'postgres';
import postgres3 from 'postgres-3';

declare const API: string;

// Every request shares these, as in most apps.
const embedder = openaiEmbedder('text-embedding-3-small', { baseURL: API, dimensions: 64 });
const model = openaiChat('local-model', { baseURL: API });
let kept: ReturnType<typeof createRag> | undefined;

async function open(driver: string, connectionString: string) {
  if (driver === 'a kept connection string') {
    kept ??= createRag({ db: connectionString });
    return { rag: kept, end: async () => {} };
  }
  if (driver === 'a pg Client') {
    const db = new pg.Client({ connectionString });
    await db.connect();
    return { rag: createRag({ db }), end: () => db.end() };
  }
  const db =
    driver === 'a pg Pool'
      ? new pg.Pool({ connectionString, max: 5 })
      : (driver === 'postgres.js 3' ? postgres3 : postgres)(connectionString, { max: 5 });
  return { rag: createRag({ db }), end: () => db.end() };
}

export default {
  async fetch(request, env, context) {
    const { driver, collection, method, input, options } = await request.json();
    const { rag, end } = await open(driver, env.HYPERDRIVE.connectionString);
    try {
      const docs = rag.collection(collection, { embedder });
      return Response.json(await docs[method](input, method === 'answer' ? { ...options, model } : options));
    } catch (error) {
      return new Response(`${error.stack}\n${error.cause?.stack}`, { status: 500 });
    } finally {
      context.waitUntil(end());
    }
  },
};

import { type Collection, createRag, hashEmbedder, RagError } from 'pg-rag';
import { embeddedDatabase } from 'pg-rag/embedded';
import { openaiChat, openaiEmbedder } from 'pg-rag/openai';
import { transformersEmbedder } from 'pg-rag/transformers';

const hasKey = Boolean(process.env.OPENAI_API_KEY);

export const chatModel = hasKey ? openaiChat(process.env.OPENAI_MODEL ?? 'gpt-5-mini') : undefined;
export const searchOptions = { limit: 6, highlight: true };

async function open(): Promise<Collection> {
  const db = process.env.DATABASE_URL || embeddedDatabase('.pg-rag');
  const rag = createRag({ db, onEvent: (event) => event.type === 'warning' && console.warn(event.message) });
  await rag.migrate();
  if (hasKey) return rag.collection('uploads', { embedder: openaiEmbedder() });
  const local = await transformersEmbedder('Xenova/all-MiniLM-L6-v2', { dtype: 'q8' }).catch((error: Error) => {
    console.warn(`Using hashEmbedder, which matches spelling, not meaning. ${error.message}`);
    return undefined;
  });
  return rag.collection(local ? 'uploads-local' : 'uploads-hash', { embedder: local ?? hashEmbedder() });
}

// A hot reload runs this module again. On globalThis, the one pool outlives it.
const shared = globalThis as { uploads?: Promise<Collection> };

export function uploads(): Promise<Collection> {
  shared.uploads ??= open().catch((error) => {
    shared.uploads = undefined;
    throw error;
  });
  return shared.uploads;
}

/** What the browser may be told. A database's errors stay in the server's log. */
export function publicMessage(error: unknown): string {
  if (error instanceof RagError && /^(FILE_|LIMIT_|INVALID_|QUOTA_|PROVIDER_)/.test(error.code)) return error.message;
  // The search page cancels a request whenever a newer one starts, which is no fault.
  if (!(error instanceof RagError && error.code === 'ABORTED')) console.error(error);
  return 'That failed. The server log has the reason.';
}

export const failed = (error: unknown) => Response.json({ message: publicMessage(error) }, { status: 400 });

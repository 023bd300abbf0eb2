import { eq, inArray } from 'drizzle-orm';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import { createRag, type Embedder } from 'pg-rag';
import { documents } from 'pg-rag/schema';
import { articles, permissions } from './schema.js';

export async function createArticles(db: NodePgDatabase, embedder: Embedder) {
  const docs = createRag({ db }).collection('articles', { embedder });
  // The triggers queue every change to the table, whether it comes from this app, an admin tool or plain SQL.
  await docs.follow({ table: articles, id: 'id', title: 'title', text: 'body' });
  return {
    /** For a cron job. A long-running process would call `docs.watch()` instead. */
    catchUp: () => docs.catchUp({ signal: AbortSignal.timeout(50_000) }),

    async publish(article: typeof articles.$inferInsert, readers: string[]) {
      await db.transaction(async (tx) => {
        await tx.insert(articles).values(article);
        await tx.insert(permissions).values(readers.map((userId) => ({ userId, articleId: article.id })));
      });
    },

    search(userId: string, question: string) {
      const readable = db.select({ id: permissions.articleId }).from(permissions).where(eq(permissions.userId, userId));
      return docs.search(question, { where: inArray(documents.id, readable) });
    },
  };
}

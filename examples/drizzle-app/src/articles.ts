import { eq, inArray } from 'drizzle-orm';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import { createRag, type Embedder } from 'pg-rag';
import { documents } from 'pg-rag/schema';
import { articles, permissions } from './schema.js';

export function createArticles(db: NodePgDatabase, embedder: Embedder) {
  const docs = createRag({ db }).collection('articles', { embedder });
  return {
    async publish(article: typeof articles.$inferInsert, readers: string[]) {
      await db.transaction(async (tx) => {
        await tx.insert(articles).values(article);
        // 'later' keeps the embedder's latency out of the transaction.
        await docs
          .withTransaction(tx)
          .upsert({ id: article.id, title: article.title, text: article.body }, { embed: 'later' });
        await tx.insert(permissions).values(readers.map((userId) => ({ userId, articleId: article.id })));
      });
      await docs.embedPending();
    },

    search(userId: string, question: string) {
      const readable = db.select({ id: permissions.articleId }).from(permissions).where(eq(permissions.userId, userId));
      return docs.search(question, { where: inArray(documents.id, readable) });
    },
  };
}

import { pgTable, primaryKey, text } from 'drizzle-orm/pg-core';

export const articles = pgTable('articles', {
  id: text().primaryKey(),
  title: text().notNull(),
  body: text().notNull(),
});

export const permissions = pgTable(
  'permissions',
  {
    userId: text('user_id').notNull(),
    articleId: text('article_id')
      .notNull()
      .references(() => articles.id, { onDelete: 'cascade' }),
  },
  (table) => [primaryKey({ columns: [table.userId, table.articleId] })],
);

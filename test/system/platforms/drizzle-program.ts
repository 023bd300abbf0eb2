// An app that is type-checked and then run on Drizzle 1.0. It fails by a type error or an assertion.
import { deepStrictEqual, rejects } from 'node:assert';
import { and, arrayContains, eq, gt, inArray, is, type SQL, sql } from 'drizzle-orm';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import { alias, boolean, integer, jsonb, PgTable, snakeCase, text, timestamp } from 'drizzle-orm/pg-core';
import { drizzle as onPostgresJs } from 'drizzle-orm/postgres-js';
import pg from 'pg';
import { createRag, hashEmbedder } from 'pg-rag';
import * as published from 'pg-rag/schema';
import postgres from 'postgres';
import type * as source from './schema.js';

const { chunks, documents, embeddings } = published;

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
type Shape<Table> = Table extends { $inferSelect: infer Row; $inferInsert: infer New; _: { columns: infer Columns } }
  ? [
      Row,
      New,
      {
        [Key in keyof Columns]: Columns[Key] extends { dataType: infer Type; enumValues: infer Values }
          ? [Type, Values]
          : never;
      },
    ]
  : never;
type Tables = Exclude<keyof typeof source, 'ragSchema'>;
// The published types are those that this version of Drizzle infers from the source.
type Differing = {
  [Name in Tables]: Same<Shape<(typeof published)[Name]>, Shape<(typeof source)[Name]>> extends true ? never : Name;
}[Tables];
export const differing: never[] = [] as Differing[];

const posts = snakeCase.table('blogPosts', {
  postId: integer().primaryKey(),
  bodyText: text().notNull(),
  isPublic: boolean().notNull(),
  labels: jsonb().$type<string[]>(),
  tags: text().array(),
  notes: jsonb().array(),
  writtenAt: timestamp({ withTimezone: true }),
});

const url = process.env.DATABASE_URL!;
const pool = new pg.Pool({ connectionString: url });
const client = postgres(url, { onnotice() {} });
await createRag({ db: pool }).migrate();
await pool.query(`
  create table "blogPosts" (post_id int primary key, body_text text not null, is_public boolean not null, labels jsonb,
    tags text[], notes jsonb[], written_at timestamptz);
  insert into "blogPosts" values (1, 'apples', true, '["x"]', array['a"b'], array['["n"]'::jsonb], '2020-01-01'),
    (2, 'pears', true, '["y"]', '{c}', '{}', '2010-01-01'), (3, 'plums', false, '["x"]', '{}', '{}', '2010-01-01')`);

const databases = { pg: onPg({ client: pool }), postgresJs: onPostgresJs({ client }) };
for (const [name, db] of Object.entries({ ...databases, pool })) {
  const rag = createRag({ db });
  const docs = rag.collection(name, { embedder: hashEmbedder() });
  await docs.upsert([
    { id: '1', text: 'fruit apples', metadata: { n: 1 } },
    { id: '2', text: 'fruit pears', metadata: { n: 2 } },
  ]);
  const found = async (where: SQL | undefined) => (await docs.search('fruit', { where })).map((hit) => hit.documentId);
  deepStrictEqual(await found(inArray(documents.id, ['2', '9'])), ['2']);
  deepStrictEqual(await found(eq(documents.metadata, { n: 2 })), ['2']);
  await rejects(found(eq(documents.id, sql.placeholder('id'))), {
    code: 'INVALID_ARGUMENT',
    message: /placeholder id/,
  });

  const conditions = [
    and(eq(posts.isPublic, true), eq(posts.labels, ['x'])),
    arrayContains(posts.tags, ['a"b']),
    eq(posts.notes, [['n']]),
    gt(posts.writtenAt, new Date('2015-01-01')),
  ];
  for (const condition of conditions) {
    const matching = databases.pg
      .select({ id: sql`${posts.postId}::text` })
      .from(posts)
      .where(condition);
    deepStrictEqual(await found(inArray(documents.id, matching)), ['1']);
  }

  const followed = rag.collection(`${name}-posts`, { embedder: hashEmbedder() });
  await followed.follow({
    table: posts,
    id: 'postId',
    text: 'bodyText',
    metadata: ['isPublic'],
    where: and(...conditions),
  });
  deepStrictEqual([await followed.count(), (await followed.get('1'))?.metadata], [1, { isPublic: true }]);
  // @ts-expect-error A column goes by its key.
  await rejects(followed.follow({ table: posts, id: 'post_id', text: 'bodyText' }), { code: 'INVALID_ARGUMENT' });
}

for (const [name, db] of Object.entries(databases)) {
  const docs = createRag({ db }).collection(name, { embedder: hashEmbedder() });
  await db.transaction(async (tx) => {
    await docs.withTransaction(tx).upsert({ id: `kept-${name}`, text: 'kept', metadata: { n: 3 } });
  });
  const undone = db.transaction(async (tx) => {
    await docs.withTransaction(tx).upsert({ id: 'undone', text: 'undone' });
    throw new Error('undo');
  });
  await rejects(undone, /undo/);
  deepStrictEqual(await docs.count(), 3);

  const part = alias(chunks, 'part');
  const [row] = await db
    .select({ document: documents, text: part.text, embedding: embeddings.embedding })
    .from(documents)
    .innerJoin(part, eq(part.documentId, documents.id))
    .innerJoin(embeddings, eq(embeddings.documentId, documents.id))
    .where(eq(documents.id, `kept-${name}`));
  const typed: [string, Date, Record<string, unknown>, number[]] = [
    row.text,
    row.document.updatedAt,
    row.document.metadata,
    row.embedding,
  ];
  deepStrictEqual(
    [typed[0], typed[1] instanceof Date, typed[2], typeof typed[3][0]],
    ['kept', true, { n: 3 }, 'number'],
  );
  // @ts-expect-error The count is a number.
  eq(documents.chunkCount, 'one');
  for (const table of Object.values(published)) if (is(table, PgTable)) await db.select().from(table);
}
await Promise.all([pool.end(), client.end()]);

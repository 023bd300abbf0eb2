// Compiled by docs.test.ts against the built package. Each line under a directive must fail to compile.
import { pgTable, serial, text } from 'drizzle-orm/pg-core';
import type { Collection, FollowOptions } from 'pg-rag';

declare const docs: Collection<{ team: string; year?: number }>;
declare const either: Collection<{ team: string } | { owner: string }>;
declare const untyped: Collection;
const table = pgTable('articles', { id: serial(), body: text(), team: text(), owner: text() });
const columns = { id: 'id', text: 'body' } as const;

await docs.follow({ table, ...columns });
await docs.follow({ table, ...columns, metadata: ['team'] });
await docs.follow<typeof table>({ table, ...columns, metadata: ['team'] });
await docs.follow({ table: 'articles', ...columns, metadata: ['team', 'year'] });
await either.follow({ table, ...columns, metadata: ['team', 'owner'] });
await untyped.follow({ table, ...columns, metadata: ['owner'] });
export const some = <M extends { team: string }>(to: Collection<M>) =>
  to.follow({ table, ...columns, metadata: ['team'] });
export const passOn = <M>(to: Collection<M>, options: FollowOptions<typeof table>) => to.follow(options);

// @ts-expect-error Meta lacks this column.
await docs.follow({ table, ...columns, metadata: ['team', 'owner'] });
// @ts-expect-error Also for a table's name.
await docs.follow({ table: 'articles', ...columns, metadata: ['taem'] });
// @ts-expect-error And in the SQL.
await docs.followSql({ table, ...columns, metadata: ['owner'] });
// @ts-expect-error The table lacks this key.
await docs.follow({ table, ...columns, metadata: ['year'] });
// @ts-expect-error An unknown option.
await docs.follow({ table, ...columns, metdata: ['team'] });

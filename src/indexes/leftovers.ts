import type { Space } from '../db/catalog.js';
import type { Database } from '../db/scope.js';
import { identifier, type Sql, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { type Session, withSession } from './session.js';

/** Vector indexes that no space records, and field indexes that a failed build left invalid. */
export async function findLeftovers(db: Queryable): Promise<string[]> {
  const rows = await db.query<{ name: string }>(sql`
    select relname::text as name from pg_index join pg_class on pg_class.oid = indexrelid
    where relnamespace = 'rag'::regnamespace and (
      relname ~ '^embeddings_[0-9]+_[0-9a-f]{8}$' and not exists (select from rag.spaces where index ->> 'name' = relname)
      or relname ~ '^documents_field_[0-9a-f]{12}$' and not indisvalid)`);
  return rows.map(({ name }) => name);
}

export const dropIndex = (session: Session, name: string): Sql =>
  sql`drop index ${session.concurrently} if exists rag.${identifier(name)}`;

export async function dropLeftovers(session: Session): Promise<void> {
  for (const name of await findLeftovers(session)) await session.query(dropIndex(session, name));
}

/** After spaces are deleted. Their data is gone either way, so an index that cannot be dropped now is only reported. */
export async function dropIndexesOf(database: Database, collection: string, spaces: Space[]): Promise<void> {
  if (!spaces.some(({ index }) => index)) return;
  const onBusy = (): never => {
    throw new RagError('DATABASE_LOCKED', 'Another process is building an index.');
  };
  await withSession(database, { onBusy }, dropLeftovers).catch((cause: RagError) => {
    const message = `An empty vector index is left, which the next index build will drop. ${cause.message}`;
    database.emit({ type: 'warning', code: 'INDEX_LEFT_BEHIND', collection, message, cause });
  });
}

import type { Database } from '../db/scope.js';
import { identifier, type Sql, sql } from '../db/sql.js';
import { type Queryable, type Settings, transact } from '../db/transaction.js';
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

export async function dropLeftovers(session: Session, settings?: Settings): Promise<void> {
  for (const name of await findLeftovers(session)) await session.query(dropIndex(session, name), settings);
}

/**
 * Tidying that the caller's work does not depend on, so it waits only briefly and a failure is only reported. While
 * another process builds, what looks left over may be its new index, and it drops the rest itself.
 */
export async function tidyLeftovers(database: Database, collection: string): Promise<void> {
  const busy = new Error();
  const onBusy = (): never => {
    throw busy;
  };
  try {
    if ((await transact(database.driver, 'read', undefined, findLeftovers)).length > 0)
      await withSession(database, { onBusy }, (session) => dropLeftovers(session, { lock_timeout: 2000 }));
  } catch (cause) {
    if (cause === busy) return;
    const message = `An unused index is left, which the next index build will drop. ${(cause as Error).message}`;
    database.emit({ type: 'warning', code: 'INDEX_LEFT_BEHIND', collection, message, cause });
  }
}

import { sql } from './sql.js';
import type { Queryable } from './transaction.js';

/** Tells every process that remembers this collection to read it again. */
export async function revise(db: Queryable, collectionId: number): Promise<void> {
  await db.query(sql`update rag.collections set revision = gen_random_uuid() where id = ${collectionId}`);
}

/** The same, after a change to the whole database. */
export async function reviseAll(db: Queryable): Promise<void> {
  await db.query(sql`update rag.collections set revision = gen_random_uuid()`);
}

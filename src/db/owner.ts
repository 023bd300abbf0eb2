import { RagError } from '../errors.js';
import { sql } from './sql.js';
import type { Queryable } from './transaction.js';

/** Asked before work of several steps, so that a role which cannot finish it changes nothing. */
export async function requireOwner(db: Queryable, what: string): Promise<void> {
  const [other] = await db.query<{ owner: string }>(sql`
    select tableowner::text as owner from pg_tables
    where schemaname = 'rag' and tablename = 'embeddings' and not pg_has_role(tableowner, 'USAGE')`);
  if (other) throw new RagError('PERMISSION_DENIED', `${what} needs the role that owns the tables, ${other.owner}.`);
}

// Btree indexes for range filters. Equality and containment already have the GIN index on metadata.
import { parsePath, rangeKey } from '../db/filter.js';
import type { Scope } from '../db/scope.js';
import { identifier, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import { hashToUuid } from '../hash.js';
import { dropIndex, dropLeftovers } from './leftovers.js';
import { withSession } from './session.js';
import { describeIndex } from './status.js';

export type FieldType = 'number' | 'string';

const indexName = (field: string, type: FieldType): string => `documents_field_${hashToUuid(type, field).slice(-12)}`;

export async function ensureFieldIndex(scope: Scope, field: string, type: FieldType): Promise<void> {
  const key = rangeKey(parsePath(field), type);
  const name = indexName(field, type);
  const existing = await transact(scope.driver, 'read', undefined, async (tx) => {
    await scope.catalog.verify(tx);
    return describeIndex(tx, name);
  });
  if (existing?.valid) return;
  await withSession(scope, {}, async (session) => {
    await dropLeftovers(session);
    // Not partial: Postgres keeps statistics on the expression only for an index of the whole table.
    await session.query(sql`
      create index ${session.concurrently} if not exists ${identifier(name)} on rag.documents (${key}, collection_id, namespace)`);
    await session.query(sql`analyze rag.documents`);
  });
}

export async function dropFieldIndex(scope: Scope, field: string, type: FieldType): Promise<void> {
  await withSession(scope, {}, (session) => session.query(dropIndex(session, indexName(field, type))));
}

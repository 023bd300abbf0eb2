// A following collection holds documents whose rows are gone until a worker deletes them. No read may return those.

import type { Sql } from '../db/sql.js';
import { sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { quote } from '../support/check.js';
import type { CollectionState } from './catalog.js';
import type { NamespaceStore } from './store.js';

const isTruncated = (collectionId: number): Sql =>
  sql`exists (select from rag.truncations where truncations.collection_id = ${collectionId})`;

/** A condition on `rag.documents`. */
export const isRemoved = (collectionId: number): Sql => sql`(${isTruncated(collectionId)} or exists (
  select from rag.removals where removals.collection_id = documents.collection_id
    and removals.namespace = documents.namespace and removals.document_id = documents.id offset 0))`;

const without = (collectionId: number, condition: Sql | undefined): Sql =>
  sql`${condition ?? sql`true`} and not ${isRemoved(collectionId)}`;

/** Narrows a condition on `rag.documents` to those that a read may return. */
export const visible = ({ collection }: { collection: CollectionState }, condition?: Sql): Sql | undefined =>
  collection.follower ? without(collection.id, condition) : condition;

/**
 * The same for a search, whose plans are faster without the condition. So it is left out if nothing is removed now,
 * which covers every transaction that committed before the search began.
 */
export async function searchable(
  store: NamespaceStore,
  condition: Sql | undefined,
  signal: AbortSignal | undefined,
): Promise<{ condition: Sql | undefined; isFollowing: boolean }> {
  if (!(await store.isFollowing(signal))) return { condition, isFollowing: false };
  const rows = await store.read(signal, (tx) =>
    withCommit(
      tx.query<{ id: number }>(sql`
        select ${tx.collection.id}::int as id where ${isTruncated(tx.collection.id)} or exists (
          select from rag.removals where collection_id = ${tx.collection.id} and namespace = ${tx.namespace})`),
    ),
  );
  return { condition: rows?.[0] ? without(rows[0].id, condition) : condition, isFollowing: true };
}

/** The next pass would undo a write that does not come from the table. */
export function refuseIfFollowing({ collection }: { collection: CollectionState }): void {
  if (!collection.follower) return;
  throw new RagError(
    'INVALID_ARGUMENT',
    `Collection ${quote(collection.name)} follows the table ${collection.follower.table}. Write to that table, or call unfollow() first.`,
  );
}

// A following collection holds documents whose rows are gone until a worker deletes them. No read may return those.

import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import { quote } from '../support/check.js';
import type { CollectionState } from './catalog.js';
import type { Table } from './keys.js';
import { documentIdOf } from './keys.js';

export const isTruncated = (collectionId: number): Sql =>
  sql`exists (select from rag.truncations where truncations.collection_id = ${collectionId})`;

/** A condition on the rows of a table that has a document's key. */
export const isRemoved = (
  collectionId: number,
  table: Table = 'documents',
): Sql => sql`(${isTruncated(collectionId)} or exists (
  select from rag.removals where removals.collection_id = ${raw(table)}.collection_id and removals.namespace = ${raw(table)}.namespace
    and removals.document_id = ${documentIdOf(table)} offset 0))`;

/** Narrows a condition on `rag.documents` to those that a read may return. */
export const visible = ({ collection }: { collection: CollectionState }, condition?: Sql): Sql | undefined =>
  collection.follower ? sql`${condition ?? sql`true`} and not ${isRemoved(collection.id)}` : condition;

/** The next pass would undo a write that does not come from the table. */
export function refuseIfFollowing({ collection }: { collection: CollectionState }): void {
  if (!collection.follower) return;
  throw new RagError(
    'INVALID_ARGUMENT',
    `Collection ${quote(collection.name)} follows the table ${collection.follower.table}. Write to that table, or call unfollow() first.`,
  );
}

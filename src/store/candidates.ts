// What the two sides of a search share: which chunks it may find, and what it knows of those that it has found.

import { toSimilarity } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import { MetadataCondition } from './filter.js';
import type { ChunkKey, NamespaceTransaction, Table } from './keys.js';
import { chunkKeyColumns, documentIdOf, existsForEachRow, keyed, keyOf, matchesChunk, sameDocument } from './keys.js';
import { isRemoved } from './removals.js';

export interface Candidate extends ChunkKey {
  similarity: number | null;
}

/** Which documents a search may find. Only `condition` can rule out many, so only it has a say in the plan. */
export interface Scope {
  /** The filter and `where`, as a condition on `rag.documents`. */
  condition: Sql | undefined;
  /** The id of one document to leave out. */
  except?: string | undefined;
}

/** Whether the document of each row of a table meets the condition. */
export function documentMeets(tx: NamespaceTransaction, table: Table, condition: Sql | undefined): Sql {
  const test = condition instanceof MetadataCondition ? condition.forOneRow : (condition ?? raw('true'));
  if (!condition || table === 'documents') return test;
  return existsForEachRow(tx, sql`rag.documents where ${sameDocument('documents', table)} and ${test}`);
}

/** Whether it is neither the one to leave out, nor one whose followed row is gone. */
export function isShown({ collection }: NamespaceTransaction, table: Table, { except }: Scope): Sql {
  const isOther = except === undefined ? raw('true') : sql`${documentIdOf(table)} <> ${except}`;
  return collection.follower ? sql`${isOther} and not ${isRemoved(collection.id, table)}` : isOther;
}

export const isInScope = (tx: NamespaceTransaction, table: Table, scope: Scope): Sql =>
  sql`${isShown(tx, table, scope)} and ${documentMeets(tx, table, scope.condition)}`;

/** Gives a similarity to the candidates that only the keyword side found. */
export async function fillSimilarity(
  tx: NamespaceTransaction,
  vector: Float32Array,
  candidates: Candidate[],
): Promise<void> {
  const missing = new Map(candidates.filter(({ similarity }) => similarity === null).map((one) => [keyOf(one), one]));
  if (missing.size === 0) return;
  const { pgvector, metric } = tx.collection;
  const rows = await tx.query<ChunkKey & { distance: number }>(sql`
    select k.document_id as "documentId", k.chunk_id as "chunkId",
      ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as distance
    from ${keyed(tx, [...missing.values()], chunkKeyColumns)}, rag.embeddings
    where ${matchesChunk('embeddings')} and space_id = ${tx.space!.id}`);
  for (const row of rows) missing.get(keyOf(row))!.similarity = toSimilarity(metric, row.distance);
}

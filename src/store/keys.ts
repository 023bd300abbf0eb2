// Conditions on the composite keys of documents, chunks and embeddings.
//
// Statistics are wrong for every new tenant, so plans must not depend on them. Three idioms steer the planner:
// `offset 0` keeps a subquery from being flattened, so it runs for each outer row; `column + 0` hides a column from
// its index; and `(condition) is true` does the same for a whole condition.

import type { Columns, Sql } from '../db/sql.js';
import { nothing, raw, sql, table } from '../db/sql.js';
import type { Outcome, Queryable } from '../db/transaction.js';
import type { CollectionState, Space } from './catalog.js';
import { totalsTerm } from './catalog.js';

interface CheckedTransaction extends Queryable {
  collection: CollectionState;
  /** That of the handle's embedder. */
  space: Space | undefined;
  /** Only for a write inside a transaction of the app's that is stricter than read committed. */
  snapshot?: { transactionId: string } | undefined;
}

/** A transaction on one namespace of a collection. Only a store makes one, after its checks. */
export interface NamespaceTransaction extends CheckedTransaction {
  namespace: string;
  /**
   * Adds upkeep that nothing depends on, for a read-committed transaction of its own after this write. If this one has
   * a snapshot, the upkeep runs on the app's pool once that has committed. A failure is ignored.
   */
  afterwards(work: (tx: NamespaceTransaction) => Outcome<unknown>): void;
}

/** A transaction on every namespace. It fails, rather than see only the rows that a policy allows. */
export interface CollectionTransaction extends CheckedTransaction {
  spansNamespaces: true;
}

export type Table = 'documents' | 'chunks' | 'embeddings' | 'sketches';

export interface ChunkKey {
  documentId: string;
  chunkId: string;
}

const documentId = (name: Table): string => (name === 'documents' ? 'documents.id' : `${name}.document_id`);
export const documentIdOf = (name: Table): Sql => raw(documentId(name));
const chunkId = (name: Table): string => (name === 'chunks' ? 'chunks.id' : `${name}.chunk_id`);

export const keyOf = (key: ChunkKey): string => key.chunkId + key.documentId;

export function inScope(
  name: Table | 'terms' | 'claims' | 'query_log',
  { collection, namespace }: NamespaceTransaction,
): Sql {
  return sql`${raw(name)}.collection_id = ${collection.id} and ${raw(name)}.namespace = ${namespace}`;
}

/** The same for a lookup by number, where a namespace that looks tiny to the planner must not be scanned instead. */
export function inScopeByNumber(name: 'documents' | 'chunks', tx: NamespaceTransaction): Sql {
  // Citus sends a statement to one worker only if it can see the namespace.
  const routed =
    tx.collection.distribution === 'namespace' ? sql` and ${raw(name)}.namespace = ${tx.namespace}` : nothing;
  return sql`(${inScope(name, tx)}) is true${routed}`;
}

/** How many of the low bits of a chunk's number tell it from the others of its document. */
export const slotBits = 20;

/** The two parts of `chunks.number`, which as a whole can be too large for a JavaScript number. */
export const documentOf: Sql = raw(`(chunks.number >> ${slotBits})::float8`);
export const slotOf: Sql = raw(`(chunks.number & ${2 ** slotBits - 1})::int`);

export function sameDocument(a: Table, b: Table): Sql {
  return raw(
    `${a}.collection_id = ${b}.collection_id and ${a}.namespace = ${b}.namespace and ${documentId(a)} = ${documentId(b)}`,
  );
}

export const sameChunk: Sql = sql`${sameDocument('chunks', 'embeddings')} and chunks.id = embeddings.chunk_id`;

/**
 * Items as the table `k`, each with the scope in its row. Joined on the whole key, they are always looked up one by
 * one. With the scope as constants, a namespace that the statistics have not seen looks tiny, and Postgres reads all
 * of it for every batch.
 */
export function keyed<Item>(
  { collection, namespace }: NamespaceTransaction,
  items: readonly Item[],
  columns: Columns<Item>,
): Sql {
  const scope = { collection_id: ['int', () => collection.id] } satisfies Columns<Item>;
  // Citus sends a statement to one worker only if it can see the namespace.
  if (collection.distribution === 'namespace') {
    return sql`(select collection_id, ${namespace}::text as namespace, ${raw(Object.keys(columns).join(', '))}
      from ${table('k', items, { ...scope, ...columns })}) k`;
  }
  return table('k', items, { ...scope, namespace: ['text', () => namespace], ...columns });
}

/**
 * Ends a subquery that must run once for each outer row, as a lookup by key, whatever the statistics say. Citus cannot
 * push such a subquery down, so there the planner is left to choose.
 */
export const forEachRow = ({ collection }: CheckedTransaction): Sql =>
  collection.distribution ? nothing : raw('offset 0');

/** Whether a lookup by key finds a row. On Citus, `is true` is what keeps it from becoming a join. */
export const existsForEachRow = (tx: CheckedTransaction, from: Sql): Sql =>
  tx.collection.distribution ? sql`(exists (select from ${from}) is true)` : sql`exists (select from ${from} offset 0)`;

export const documentKeys = (tx: NamespaceTransaction, ids: readonly string[]): Sql =>
  keyed(tx, ids, { document_id: ['text', (id) => id] });

export const chunkKeyColumns: Columns<ChunkKey> = {
  document_id: ['text', (key) => key.documentId],
  chunk_id: ['uuid', (key) => key.chunkId],
};

export const matchesScope = (name: Table): Sql =>
  raw(`${name}.collection_id = k.collection_id and ${name}.namespace = k.namespace`);

export const matchesDocument = (name: Table): Sql =>
  sql`${matchesScope(name)} and ${raw(documentId(name))} = k.document_id`;

export const matchesChunk = (name: Table): Sql => sql`${matchesDocument(name)} and ${raw(chunkId(name))} = k.chunk_id`;

/** Whether the row of `chunks` has a vector in the target's space. */
export function isEmbedded(tx: CheckedTransaction): Sql {
  // Citus refuses a subquery whose condition can never hold.
  if (!tx.space) return raw('false');
  return existsForEachRow(tx, sql`rag.embeddings where ${sameChunk} and space_id = ${tx.space.id}::int`);
}

/** How many chunks the namespace has, and their length in words. */
export function namespaceSize(tx: NamespaceTransaction): Sql {
  return sql`
    select coalesce(sum(chunk_count), 0)::float8 as chunks, coalesce(sum(term_count), 0)::float8 as length
    from rag.terms where ${inScope('terms', tx)} and term = ${totalsTerm}`;
}

/** Changes with every write to a row of `documents`. */
export const documentVersion: Sql = raw('(content_hash::text || extract(epoch from updated_at)::text)');

/** A document of more chunks than this lists them in `chunk_ids`. */
export const longDocument = 50;

/** A fixed order for chunks that tie, so that pages fit together. */
export const compareKeys = (a: ChunkKey, b: ChunkKey): number =>
  a.documentId === b.documentId
    ? a.chunkId < b.chunkId
      ? -1
      : Number(a.chunkId > b.chunkId)
    : a.documentId < b.documentId
      ? -1
      : 1;

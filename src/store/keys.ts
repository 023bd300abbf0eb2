// Conditions on the composite keys of documents, chunks and embeddings.

import type { Columns, Sql } from '../db/sql.js';
import { nothing, raw, sql, table } from '../db/sql.js';
import type { Target } from './access.js';

type Table = 'documents' | 'chunks' | 'embeddings';

export interface ChunkKey {
  documentId: string;
  chunkId: string;
}

const documentId = (name: Table): string => (name === 'documents' ? 'documents.id' : `${name}.document_id`);
const chunkId = (name: Table): string => (name === 'chunks' ? 'chunks.id' : `${name}.chunk_id`);

export const keyOf = (key: ChunkKey): string => key.chunkId + key.documentId;

export function inScope(name: Table | 'terms' | 'query_log', { collection, namespace }: Target): Sql {
  return sql`${raw(name)}.collection_id = ${collection.id} and ${raw(name)}.namespace = ${namespace}`;
}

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
export function keyed<Item>({ collection, namespace }: Target, items: readonly Item[], columns: Columns<Item>): Sql {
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
export const forEachRow = ({ collection }: Target): Sql => (collection.distribution ? nothing : raw('offset 0'));

export const documentKeys = (target: Target, ids: readonly string[]): Sql =>
  keyed(target, ids, { document_id: ['text', (id) => id] });

export const chunkKeyColumns: Columns<ChunkKey> = {
  document_id: ['text', (key) => key.documentId],
  chunk_id: ['uuid', (key) => key.chunkId],
};

export const matchesScope = (name: Table): Sql =>
  raw(`${name}.collection_id = k.collection_id and ${name}.namespace = k.namespace`);

export const matchesDocument = (name: Table): Sql =>
  sql`${matchesScope(name)} and ${raw(documentId(name))} = k.document_id`;

export const matchesChunk = (name: Table): Sql => sql`${matchesDocument(name)} and ${raw(chunkId(name))} = k.chunk_id`;

/** Every table that holds a tenant's data. */
export const tenantTables = ['embeddings', 'chunks', 'documents', 'terms', 'query_log', 'claims'];

/** With `row_security` off, this fails for a role that a policy limits. Work on every namespace asks it before it writes. */
export const requireEveryRow: Sql = sql`select from rag.documents limit 0`;

/** Whether the row of `chunks` has a vector in the target's space. */
export function isEmbedded(target: Target): Sql {
  return sql`exists (select from rag.embeddings where ${sameChunk} and space_id = ${target.space?.id ?? null}::int ${forEachRow(target)})`;
}

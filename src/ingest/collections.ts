// Work on collections as wholes.
import type { CollectionSettings, CollectionState } from '../db/catalog.js';
import { collectionLock } from '../db/locks.js';
import type { Database } from '../db/scope.js';
import { raw, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';

/** A collection and its recorded settings. */
export interface CollectionInfo extends CollectionSettings {
  name: string;
  /** Oldest first. There are two while the model changes, and none if the collection is keyword-only. */
  embedders: { id: string; dimensions: number; state: 'filling' | 'ready' }[];
}

export async function listCollections({ driver, catalog }: Database): Promise<CollectionInfo[]> {
  const states = await transact(driver, 'read', undefined, (tx) => catalog.loadAll(tx));
  return states.map(({ name, language, metric, chunking, spaces }) => ({
    name,
    language,
    metric,
    chunking,
    embedders: spaces.map(({ embedder, dimensions, state }) => ({ id: embedder, dimensions, state })),
  }));
}

/** Returns what it dropped. The vector indexes are left to the index manager. */
export function dropCollection({ driver, catalog }: Database, name: string): Promise<CollectionState | undefined> {
  return transact(driver, 'write', undefined, async (tx) => {
    await tx.query(sql`select pg_advisory_xact_lock(${collectionLock(name)})`);
    const collection = await catalog.load(tx, name);
    if (!collection) return undefined;
    for (const table of ['embeddings', 'chunks', 'documents', 'terms', 'query_log']) {
      await tx.query(sql`delete from rag.${raw(table)} where collection_id = ${collection.id}`);
    }
    await tx.query(sql`delete from rag.collections where id = ${collection.id}`);
    return collection;
  });
}

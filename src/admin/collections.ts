// Work on collections as wholes.

import { raw, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { FollowerStats } from '../ingest/follow/follower.js';
import { followerStats } from '../ingest/follow/follower.js';
import { dropTriggers, followerTables, stopTriggers } from '../ingest/follow/install.js';
import type { CollectionSettings } from '../store/catalog.js';
import type { Database } from '../store/handle.js';
import { plainHandle } from '../store/handle.js';
import { deleteEndedLeases } from '../store/lease.js';
import { CollectionStore, notFound } from '../store/store.js';
import { tidyLeftovers } from '../vector/build.js';
import { describeIndex } from '../vector/status.js';

/** A collection and its recorded settings. */
export interface CollectionInfo extends CollectionSettings {
  name: string;
  /** Oldest first. There are two while the model changes, and none if the collection is keyword-only. */
  embedders: { id: string; dimensions: number; state: 'filling' | 'ready'; server?: string }[];
}

export async function listCollections({ driver, catalog }: Database): Promise<CollectionInfo[]> {
  const states = await transact(driver, 'read', undefined, (tx) => catalog.loadAll(tx));
  return states.map(({ name, language, metric, chunking, spaces }) => ({
    name,
    language,
    metric,
    chunking,
    embedders: spaces.map(({ embedder, dimensions, state, server }) => ({
      id: embedder,
      dimensions,
      state,
      ...(server && { server }),
    })),
  }));
}

/** Those that refer to others come first. */
const collectionTables = [
  'sketches',
  'embeddings',
  'chunks',
  'documents',
  'terms',
  'query_log',
  'claims',
  ...followerTables,
];

/** False if there was no such collection. */
export async function dropCollection(database: Database, name: string): Promise<boolean> {
  const store = new CollectionStore(plainHandle(database, name));
  // In a transaction of its own, so that the app's table is not locked while the rows are deleted.
  await stopTriggers(store);
  const dropped = await store.alter({}, async (tx) => {
    const { id } = tx.collection;
    if (tx.collection.follower?.isActive) await dropTriggers(tx);
    for (const table of collectionTables)
      await tx.query(sql`delete from rag.${raw(table)} where collection_id = ${id}`);
    await tx.query(sql`delete from rag.collections where id = ${id}`);
    await tx.query(
      deleteEndedLeases(sql`not exists (select from rag.collections where collections.name = leases.name)`),
    );
    return true;
  });
  if (dropped) await tidyLeftovers(store);
  return dropped ?? false;
}

/** Rows are keyed by a collection's id, so only the names change. */
export async function swapCollections(database: Database, first: string, second: string): Promise<void> {
  if (first === second) throw new RagError('INVALID_ARGUMENT', 'swapCollections needs two different names.');
  const swapped = await new CollectionStore(plainHandle(database, first))
    .alter({ alsoLocks: [second] }, async (tx) => {
      const other = await database.catalog.load(tx, second);
      if (!other) throw notFound(second);
      // Names are unique at every step, and no collection can have the empty one.
      for (const [id, name] of [
        [tx.collection.id, ''],
        [other.id, first],
        [tx.collection.id, second],
      ]) {
        await tx.query(sql`update rag.collections set name = ${name}, revision = gen_random_uuid() where id = ${id}`);
      }
      // Leases go by name, so no delete would find these again.
      await tx.query(deleteEndedLeases(sql`name in (${first}, ${second})`));
      return true;
    })
    .finally(() => database.caches.noteWrite(second));
  if (!swapped) throw notFound(first);
}

/** A collection's counts and sizes, over all its namespaces. */
export interface CollectionStats {
  namespaces: number;
  documents: number;
  chunks: number;
  /** Of the documents' text. */
  textBytes: number;
  /** Stored vectors, of every embedder, and their size. */
  vectors: number;
  vectorBytes: number;
  indexBytes: number;
  /** Only if the collection follows a table. */
  following?: FollowerStats;
}

export async function collectionStats(database: Database, name: string): Promise<CollectionStats> {
  const stats = await new CollectionStore(plainHandle(database, name)).read(undefined, async (tx) => {
    const { collection } = tx;
    const [texts] = await tx.query<CollectionStats>(sql`
      select count(distinct namespace)::float8 as namespaces, count(*)::float8 as documents,
        coalesce(sum(chunk_count), 0)::float8 as chunks, coalesce(sum(octet_length(text)), 0)::float8 as "textBytes"
      from rag.documents where collection_id = ${collection.id}`);
    const sums = { ...texts!, vectors: 0, vectorBytes: 0, indexBytes: 0 };
    for (const { id, dimensions, index } of collection.spaces) {
      const [row] = await tx.query<{ count: number }>(sql`
        select count(*)::float8 as count from rag.embeddings where collection_id = ${collection.id} and space_id = ${id}`);
      sums.vectors += row!.count;
      sums.vectorBytes += row!.count * (2 * dimensions + 8);
      sums.indexBytes +=
        (index && (await describeIndex(tx, index.name, collection.distribution !== null))?.sizeBytes) ?? 0;
    }
    return collection.follower ? { ...sums, following: await followerStats(tx) } : sums;
  });
  if (!stats) throw notFound(name);
  return stats;
}

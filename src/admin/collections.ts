// Work on collections as wholes.

import { collectionLock } from '../db/locks.js';
import { raw, sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { transact } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Database, Scope, Target } from '../store/access.js';
import { read, wholeCollection, write } from '../store/access.js';
import type { CollectionSettings, CollectionState } from '../store/catalog.js';
import { revise } from '../store/catalog.js';
import { requireEveryRow, tenantTables } from '../store/keys.js';
import { quote } from '../support/check.js';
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
    embedders: spaces.map(({ embedder, dimensions, state }) => ({ id: embedder, dimensions, state })),
  }));
}

/** False if there was no such collection. */
export async function dropCollection(database: Database, name: string): Promise<boolean> {
  const dropped = await lockedAlone(database, [name], async (tx, [collection]) => {
    if (!collection) return false;
    for (const table of tenantTables)
      await tx.query(sql`delete from rag.${raw(table)} where collection_id = ${collection.id}`);
    await tx.query(sql`delete from rag.collections where id = ${collection.id}`);
    return true;
  });
  if (dropped) await tidyLeftovers(database, name);
  return dropped;
}

/** Rows are keyed by a collection's id, so only the names change. */
export async function swapCollections(database: Database, first: string, second: string): Promise<void> {
  if (first === second) throw new RagError('INVALID_ARGUMENT', 'swapCollections needs two different names.');
  await lockedAlone(database, [first, second], async (tx, [a, b]) => {
    if (!a || !b) throw notFound(a ? second : first);
    // Names are unique at every step, and no collection can have the empty one.
    for (const [id, name] of [
      [a.id, ''],
      [b.id, first],
      [a.id, second],
    ]) {
      await tx.query(sql`update rag.collections set name = ${name}, revision = gen_random_uuid() where id = ${id}`);
    }
  });
}

function lockedAlone<T>(
  { driver, catalog, caches }: Database,
  names: string[],
  work: (tx: Transaction, collections: (CollectionState | undefined)[]) => Promise<T>,
): Promise<T> {
  return transact(driver, 'write', undefined, async (tx) => {
    tx.use({ row_security: 'off' });
    for (const name of names.toSorted()) await tx.query(sql`select pg_advisory_xact_lock(${collectionLock(name)})`);
    const collections = await Promise.all(names.map((name) => catalog.load(tx, name)));
    await tx.query(requireEveryRow);
    return work(tx, collections);
  }).finally(() => {
    for (const name of names) caches.noteWrite(name);
  });
}

export function existing(scope: Scope, target: Target | undefined): Target {
  if (target) return target;
  throw notFound(scope.name);
}

/** A write to the collection as a whole, with no other writer at work. */
export function alter<T>(
  scope: Scope,
  signal: AbortSignal | undefined,
  work: (tx: Transaction, target: Target) => Promise<T>,
): Promise<T> {
  return write({ ...scope, spansNamespaces: true }, { signal, exclusive: true }, async (tx, found) => {
    const target = existing(scope, found);
    await Promise.all([tx.query(requireEveryRow), revise(tx, target.collection.id)]);
    return work(tx, target);
  });
}

export async function findCollection({ driver, catalog }: Database, name: string): Promise<CollectionState> {
  const collection = await transact(driver, 'read', undefined, (tx) => catalog.load(tx, name));
  if (!collection) throw notFound(name);
  return collection;
}

const notFound = (name: string): RagError => new RagError('NOT_FOUND', `There is no collection ${quote(name)}.`);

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
}

export async function collectionStats(database: Database, name: string): Promise<CollectionStats> {
  const collection = await findCollection(database, name);
  return read(wholeCollection(database, collection), undefined, async (tx) => {
    const [texts] = await tx.query<CollectionStats>(sql`
      select count(distinct namespace)::float8 as namespaces, count(*)::float8 as documents,
        coalesce(sum(chunk_count), 0)::float8 as chunks, coalesce(sum(octet_length(text)), 0)::float8 as "textBytes"
      from rag.documents where collection_id = ${collection.id}`);
    const stats = { ...texts!, vectors: 0, vectorBytes: 0, indexBytes: 0 };
    for (const { id, dimensions, index } of collection.spaces) {
      const [row] = await tx.query<{ count: number }>(sql`
        select count(*)::float8 as count from rag.embeddings where collection_id = ${collection.id} and space_id = ${id}`);
      stats.vectors += row!.count;
      stats.vectorBytes += row!.count * (2 * dimensions + 8);
      stats.indexBytes +=
        (index && (await describeIndex(tx, index.name, collection.distribution !== null))?.sizeBytes) ?? 0;
    }
    return stats;
  });
}

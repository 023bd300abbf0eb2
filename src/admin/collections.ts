// Work on collections as wholes.
import { quote } from '../check.js';
import type { CollectionSettings, CollectionState } from '../db/catalog.js';
import { collectionLock } from '../db/locks.js';
import { revise } from '../db/revision.js';
import { requireEveryRow, tenantTables } from '../db/row-security.js';
import { type Database, type Scope, type Target, write } from '../db/scope.js';
import { raw, sql } from '../db/sql.js';
import { type Transaction, transact } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { tidyLeftovers } from '../indexes/leftovers.js';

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

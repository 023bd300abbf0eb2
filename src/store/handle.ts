// What a handle stands for, and whether it agrees with the collection that the database records.

import { resolveChunking } from '../chunk/chunk.js';
import type { Driver } from '../db/driver.js';
import type { Source } from '../db/drivers/detect.js';
import type { Drivers } from '../db/session.js';
import { RagError } from '../errors.js';
import type { Emit } from '../events.js';
import type { Embedder } from '../models.js';
import { quote } from '../support/check.js';
import type { Caches } from './caches.js';
import type { Catalog, CollectionSettings, CollectionState, Space } from './catalog.js';
import { isSpaceOf } from './catalog.js';

/** The namespace of a handle that names none. `namespace()` refuses it, so no tenant can share it. */
export const defaultNamespace = '(default)';

export const publicNamespace = (namespace: string): string | null =>
  namespace === defaultNamespace ? null : namespace;

/** What every collection of one `createRag` shares. */
export interface Database extends Source, Drivers {
  /** True for the connection of `withTransaction`. */
  isAppTransaction: boolean;
  /** The app's pool, even where `driver` is a transaction of the app's. Undefined if it gave a single client. */
  pool: Driver | undefined;
  /** The namespaces in which this instance is running a sync. */
  syncs: Set<string>;
  catalog: Catalog;
  caches: Caches;
  emit: Emit;
}

/** What the app asked for by `rag.collection()` and `namespace()`. It cannot reach any row: open a store for that. */
export interface Handle {
  database: Database;
  name: string;
  namespace: string;
  embedder: Embedder | undefined;
  /** Where it is silent, the recorded setting holds. */
  asked: Partial<Omit<CollectionSettings, 'chunking'> & CollectionSettings['chunking']>;
  /** What its first write would record. */
  initial: CollectionSettings;
  logsQueries: boolean;
}

/** A handle that asks for nothing but a name. */
export function plainHandle(database: Database, name: string): Handle {
  const initial: CollectionSettings = { language: 'english', metric: 'cosine', chunking: resolveChunking({}) };
  return { database, name, namespace: defaultNamespace, embedder: undefined, asked: {}, initial, logsQueries: false };
}

export function checkSettings({ name, asked }: Handle, collection: CollectionState): void {
  const recorded = { language: collection.language, metric: collection.metric, ...collection.chunking };
  for (const key of Object.keys(recorded) as (keyof typeof recorded)[]) {
    if (asked[key] === undefined || asked[key] === recorded[key]) continue;
    throw new RagError(
      'SETTINGS_MISMATCH',
      `Collection ${quote(name)} has ${key} ${recorded[key]}, but this handle asks for ${asked[key]}. Leave the option out, or change the collection with reconfigure().`,
    );
  }
}

/** The space of an embedder, which must be ready unless the caller is the one filling it. */
export function findSpace(
  collection: CollectionState,
  embedder: Pick<Embedder, 'id' | 'dimensions'>,
  acceptsFilling: boolean,
): Space {
  const space = collection.spaces.find((one) => isSpaceOf(one, embedder));
  if (space && (space.state === 'ready' || acceptsFilling)) return space;
  const name = quote(collection.name);
  const describe = (id: string, dimensions: number): string => `${id} (${dimensions} dimensions)`;
  const own = describe(embedder.id, embedder.dimensions);
  if (space) {
    throw new RagError(
      'EMBEDDER_NOT_READY',
      `Collection ${name} is still being embedded with ${own}. Let reembed() finish.`,
    );
  }
  const recorded = collection.spaces.map((other) => describe(other.embedder, other.dimensions)).join(' and ');
  throw new RagError(
    'EMBEDDER_MISMATCH',
    `Collection ${name} ${recorded ? `is embedded with ${recorded}` : 'is keyword-only'}, but this handle has ${own}. To change it, call reembed({ to }).`,
  );
}

export function requireEmbedder({ name, embedder }: Pick<Handle, 'name' | 'embedder'>, what: string): Embedder {
  if (embedder) return embedder;
  throw new RagError(
    'EMBEDDER_REQUIRED',
    `${what} needs an embedder. Give one to rag.collection(${quote(name)}, { embedder }).`,
  );
}

/** For long work in many transactions. */
export function outsideTransaction(handle: Handle, what: string): Handle {
  if (!handle.database.isAppTransaction) return handle;
  throw new RagError(
    'INVALID_ARGUMENT',
    `${what} cannot join a transaction. Use a handle that is not from withTransaction().`,
  );
}

import type { Driver } from '../db/driver.js';
import type { Source } from '../db/drivers/detect.js';
import { sqlState } from '../db/errors.js';
import { collectionLock } from '../db/locks.js';
import { sql } from '../db/sql.js';
import type { Settings, Transaction } from '../db/transaction.js';
import { transact } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Emit } from '../events.js';
import type { Embedder } from '../models.js';
import { quote } from '../support/check.js';
import type { Caches } from './caches.js';
import type { Catalog, CollectionSettings, CollectionState, Space } from './catalog.js';
import { createCollection } from './catalog.js';

/** The namespace of a handle that names none. `namespace()` refuses it, so no tenant can share it. */
export const defaultNamespace = '(default)';

/** What every collection of one `createRag` shares. */
export interface Database extends Source {
  /** For work that needs a session, if `driver` goes through a transaction pooler. */
  direct: Driver | undefined;
  catalog: Catalog;
  caches: Caches;
  emit: Emit;
}

/** Everything that a collection handle stands for. */
export interface Scope extends Database {
  name: string;
  namespace: string;
  embedder: Embedder | undefined;
  /** What the handle asked for. Where it is silent, the recorded setting holds. */
  asked: Partial<Omit<CollectionSettings, 'chunking'> & CollectionSettings['chunking']>;
  /** What its first write would record. */
  initial: CollectionSettings;
  /** True for a handle from `withTransaction`. */
  joined?: boolean;
  logsQueries?: boolean;
  /** For index and model work, which must fail rather than see only the rows that a policy allows. */
  spansNamespaces?: boolean;
  /** For work in many transactions, which must not go on in another collection that has taken the name. */
  collectionId?: number;
  /** For `reembed`, the one user of a space that is not ready. */
  acceptsFilling?: boolean;
}

/** A scope checked against the database. `space` is that of the handle's embedder. */
export interface Target {
  collection: CollectionState;
  namespace: string;
  space: Space | undefined;
}

// Our statements are short lookups by key. A table that looked empty at its last ANALYZE would otherwise be scanned
// for each foreign-key check, and the cost of a disabled plan must not start the JIT compiler.
const byKey = { enable_seqscan: 'off', jit: 'off' };

/** The settings of every transaction on this scope's rows. */
export function sessionSettings(scope: Scope, collection: CollectionState | undefined): Settings {
  if (!collection?.rowSecurity && !collection?.distribution) return byKey;
  return {
    // First, so that the rest reach the workers.
    ...(collection.distribution && { 'citus.propagate_set_commands': 'local' }),
    ...byKey,
    ...(collection.rowSecurity &&
      (scope.spansNamespaces ? { row_security: 'off' } : { 'rag.namespace': scope.namespace })),
  };
}

export const publicNamespace = ({ namespace }: Pick<Scope, 'namespace'>): string | null =>
  namespace === defaultNamespace ? null : namespace;

/** A scope for work on a recorded collection that no handle stands for. */
export function wholeCollection(database: Database, collection: CollectionState): Scope {
  return {
    ...database,
    name: collection.name,
    namespace: defaultNamespace,
    embedder: undefined,
    asked: {},
    initial: collection,
    spansNamespaces: true,
    collectionId: collection.id,
  };
}

class StaleState extends Error {}

/** Reads from one snapshot. `work` gets no target if the collection has never been written to. */
export async function read<T>(
  scope: Scope,
  signal: AbortSignal | undefined,
  work: (tx: Transaction, target: Target | undefined) => Promise<T>,
): Promise<T> {
  const start = async (tx: Transaction, collection: CollectionState | undefined): Promise<T> => {
    tx.use(sessionSettings(scope, collection));
    return work(tx, collection && bind(scope, collection));
  };
  const startAnew = async (tx: Transaction): Promise<T> => start(tx, await scope.catalog.load(tx, scope.name));
  const remembered = scope.catalog.remembered(scope.name);
  try {
    if (remembered) {
      return await transact(scope.driver, 'read', signal, async (tx) => {
        const isCurrent = tx
          .query(sql`select revision from rag.collections where name = ${scope.name}`)
          .then(([row]) => row?.revision === remembered.revision);
        // Work that is dropped is rolled back, which must not happen unseen on a connection that the app shares.
        if (scope.driver.isShared) return (await isCurrent) ? start(tx, remembered) : startAnew(tx);
        // The check shares a round trip with the work's first statements, whose result is dropped if it fails.
        const result = start(tx, remembered);
        result.catch(() => {});
        if (!(await isCurrent)) throw new StaleState();
        return result;
      });
    }
  } catch (error) {
    if (!(error instanceof StaleState)) throw error;
  }
  return transact(scope.driver, 'read', signal, startAnew);
}

/** The current state, with nothing else read. */
export function resolve(scope: Scope, signal?: AbortSignal): Promise<Target | undefined> {
  return read(scope, signal, async (_tx, target) => target);
}

/** The same scope, held to the collection that has its name now. */
export async function pinned(scope: Scope, signal?: AbortSignal): Promise<Scope> {
  const bare = { ...scope, embedder: undefined, asked: {} };
  return { ...scope, collectionId: (await resolve(bare, signal))?.collection.id };
}

/** The state as last seen, if the handle agrees with it. Only a hint: `read` and `write` check it again. */
export async function peek(scope: Scope, signal?: AbortSignal): Promise<Target | undefined> {
  const remembered = scope.catalog.remembered(scope.name);
  try {
    if (remembered) return bind(scope, remembered);
  } catch {
    // The database may have changed since. If not, reading it gives the same error.
  }
  return resolve(scope, signal);
}

interface WriteOptions {
  signal?: AbortSignal | undefined;
  /** Records the collection if it is new. */
  create?: boolean;
  /** Waits for every other writer, and keeps them out until the end. */
  exclusive?: boolean;
}

/** Writes in one transaction, during which the collection cannot be dropped, swapped or given another space. */
export async function write<T>(
  scope: Scope,
  { signal, create, exclusive }: WriteOptions,
  work: (tx: Transaction, target: Target | undefined) => Promise<T>,
): Promise<T> {
  const lock = collectionLock(scope.name);
  for (let attempt = 1; ; attempt++) {
    try {
      return await transact(scope.driver, 'write', signal, async (tx) => {
        let [, collection] = await Promise.all([
          tx.query(
            exclusive ? sql`select pg_advisory_xact_lock(${lock})` : sql`select pg_advisory_xact_lock_shared(${lock})`,
          ),
          scope.catalog.load(tx, scope.name),
          // The app's snapshot may be from before a swap or a drop. Locking the row makes that a serialization failure.
          tx.isNested &&
            tx.query(sql`
              select from rag.collections
              where name = ${scope.name} and current_setting('transaction_isolation') <> 'read committed' for share`),
        ]);
        if (!collection && create) {
          await createCollection(tx, scope.name, scope.initial, scope.embedder);
          collection = await scope.catalog.load(tx, scope.name);
        }
        tx.use(sessionSettings(scope, collection));
        return work(tx, collection && bind(scope, collection));
      }).finally(() => scope.caches.noteWrite(scope.name, scope.joined));
    } catch (error) {
      // Our writers lock in id order, but an app's transaction may not. Ours can simply run again.
      if (scope.joined || attempt === 3 || sqlState(error) !== '40P01') throw error;
    }
  }
}

function bind(scope: Scope, collection: CollectionState): Target {
  if ((scope.collectionId ?? collection.id) !== collection.id) {
    throw new RagError(
      'SETTINGS_MISMATCH',
      `Collection ${quote(scope.name)} was swapped or replaced during this call. Run it again.`,
    );
  }
  const recorded = { language: collection.language, metric: collection.metric, ...collection.chunking };
  for (const key of Object.keys(recorded) as (keyof typeof recorded)[]) {
    const asked = scope.asked[key];
    if (asked !== undefined && asked !== recorded[key]) {
      throw new RagError(
        'SETTINGS_MISMATCH',
        `Collection ${quote(scope.name)} has ${key} ${recorded[key]}, but this handle asks for ${asked}. Leave the option out, or change the collection with reconfigure().`,
      );
    }
  }
  return {
    collection,
    namespace: scope.namespace,
    space: scope.embedder && readySpace(collection, scope.embedder, scope.acceptsFilling),
  };
}

/** Whether a space holds this embedder's vectors. */
export const isSpaceOf = (space: Space, embedder: Pick<Embedder, 'id' | 'dimensions'> | undefined): boolean =>
  space.embedder === embedder?.id && space.dimensions === embedder.dimensions;

function readySpace(collection: CollectionState, embedder: Embedder, acceptsFilling = false): Space {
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

export function requireEmbedder(scope: Scope, what: string): Embedder {
  if (scope.embedder) return scope.embedder;
  throw new RagError(
    'EMBEDDER_REQUIRED',
    `${what} needs an embedder. Give one to rag.collection(${quote(scope.name)}, { embedder }).`,
  );
}

/** For long work in many transactions. */
export function outsideTransaction(scope: Scope, what: string): Scope {
  if (!scope.joined) return scope;
  throw new RagError(
    'INVALID_ARGUMENT',
    `${what} cannot join a transaction. Use a handle that is not from withTransaction().`,
  );
}

// The one way in to a collection's rows. Each call of the public interface opens a store, and every transaction of
// that store applies the settings and locks, and checks that the name still stands for the same collection.

import { setTimeout as delay } from 'node:timers/promises';
import type { Driver } from '../db/driver.js';
import type { Lock } from '../db/locks.js';
import { collectionLock, transactLocked } from '../db/locks.js';
import type { Sql } from '../db/sql.js';
import { sql } from '../db/sql.js';
import type { Outcome, Settings, Transaction } from '../db/transaction.js';
import { transact, withCommit } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { WarningCode } from '../events.js';
import type { Embedder } from '../models.js';
import { withGrace, withTimeout } from '../support/abort.js';
import { quote } from '../support/check.js';
import type { CollectionState } from './catalog.js';
import { awaitsFirstPass, createCollection, isSpaceOf, revise } from './catalog.js';
import type { Database, Handle } from './handle.js';
import { checkSettings, findSpace, plainHandle } from './handle.js';
import type { CollectionTransaction, NamespaceTransaction } from './keys.js';
import { RecipeChoice, recipesOf } from './recipes.js';

/** The collection was swapped or dropped between two transactions of one call. */
class CollectionReplaced extends RagError {
  constructor(name: string) {
    super('SETTINGS_MISMATCH', `Collection ${quote(name)} was swapped or replaced during this call. Run it again.`);
  }
}

class StaleState extends Error {}

/** Which collection a call works on. Its first transaction settles that, and all stores derived from it share it. */
interface Identity {
  id?: number;
  /** If the name was free at first: the collections that existed then, which only a swap can bring under it. */
  others?: Set<number>;
  /** The call has counted on the collection not following a table. */
  followsNothing?: boolean;
  recipes?: RecipeChoice;
}

interface WriteOptions {
  signal?: AbortSignal | undefined;
  /** For rows that no search reads, so that cached results stay. */
  keepsCache?: boolean;
  /** Taken besides the collection's own. */
  locks?: Lock[];
}

type AfterCommit = (store: NamespaceStore) => Promise<unknown>;

/** For each pool, the app's transactions whose commit is being waited for, with the namespace and what is to follow. */
const awaitedCommits = new WeakMap<Driver, Map<string, Set<AfterCommit>>>();
// Later writes find what the upkeep of a very long transaction has left out.
const mostAfterCommit = 200;

type Work<Tx, T> = (tx: Tx) => Outcome<T>;
type Located = Pick<NamespaceTransaction, 'collection' | 'space'>;
type Checked = Omit<NamespaceTransaction, 'namespace' | 'afterwards'>;
type Upkeep = (signal: AbortSignal | undefined) => Promise<unknown>;

// Our statements are short lookups by key. A table that looked empty at its last ANALYZE would otherwise be scanned
// for each foreign-key check, and the cost of a disabled plan must not start the JIT compiler.
const byKey = { enable_seqscan: 'off', jit: 'off' };

/** `read` and `write` give undefined, and do not call their work, while the collection has never been written to. */
abstract class Store<Tx> {
  constructor(
    readonly handle: Handle,
    protected readonly identity: Identity = {},
    protected readonly acceptsFilling = false,
  ) {}

  /** The settings that apply under row security. */
  protected abstract policySettings(): Settings;
  protected abstract narrow(tx: Checked, upkeep: Upkeep[]): Tx;

  get database(): Database {
    return this.handle.database;
  }

  get name(): string {
    return this.handle.name;
  }

  /** The handle's embedder, in the recipe of the collection once that has been read. */
  get embedder(): Embedder | undefined {
    return this.acceptsFilling ? this.handle.embedder : this.recipes.of(this.handle.embedder);
  }

  get recipes(): RecipeChoice {
    this.identity.recipes ??= new RecipeChoice();
    return this.identity.recipes;
  }

  warn(code: WarningCode, message: string, cause?: unknown): void {
    this.database.emit({
      type: 'warning',
      code,
      collection: this.name,
      message,
      ...(cause !== undefined && { cause }),
    });
  }

  /** The collection as it is recorded now. */
  state(signal?: AbortSignal): Promise<Located | undefined> {
    return this.read(signal, (tx) => {
      const { collection, space } = tx as Checked;
      return withCommit(Promise.resolve({ collection, space }));
    });
  }

  /** The collection as this process last saw it, if the handle agrees with that. Transactions check it again. */
  async cachedState(signal?: AbortSignal): Promise<Located | undefined> {
    return this.remembered() ?? this.state(signal);
  }

  /** Whether the collection follows a table. If it starts to after this has said no, the call must start over. */
  async isFollowing(signal?: AbortSignal): Promise<boolean> {
    const isFollowing = Boolean((await this.cachedState(signal))?.collection.follower);
    this.identity.followsNothing = !isFollowing;
    return isFollowing;
  }

  /** Reads from one snapshot, except inside a transaction of the app's that has none. */
  async read<T>(signal: AbortSignal | undefined, work: Work<Tx, T>): Promise<T | undefined> {
    const { driver } = this.database;
    // On a connection that the app shares, rolling back stale work could undo the app's statements too.
    const remembered = driver.isShared ? undefined : this.remembered();
    try {
      if (remembered) {
        const { id, revision } = remembered.collection;
        const result = await transact(driver, 'read', signal, (tx) => {
          // The check shares a round trip with the work's first statements.
          tx.guard(sql`select revision from rag.collections where name = ${this.name}`, ([row]) => {
            if (row?.revision !== revision) throw new StaleState();
          });
          return work(this.enter(tx, remembered));
        });
        this.settle(id);
        return result;
      }
    } catch (error) {
      if (!(error instanceof StaleState)) throw error;
    }
    const wasSettled = this.identity.id !== undefined;
    let located: Located | undefined;
    const result = await transact<T | undefined>(driver, 'read', signal, async (tx) => {
      const collection = await this.database.catalog.load(tx, this.name);
      const isUnwritten = collection && !wasSettled && (await this.isUnwritten(tx, collection));
      located = await this.locate(tx, isUnwritten ? undefined : collection, wasSettled);
      return located && work(this.enter(tx, located));
    });
    this.settle(located?.collection.id);
    return result;
  }

  /** `read`, for a collection that the call has already found. */
  async readExisting<T>(signal: AbortSignal | undefined, work: Work<Tx, T>): Promise<T> {
    const result = await this.read(signal, work);
    if (this.identity.id === undefined) throw new CollectionReplaced(this.name);
    return result as T;
  }

  /**
   * Writes in one transaction, during which the collection cannot be dropped, swapped or altered. `work` is run again
   * if it meets a lock, so it must change nothing outside the database.
   */
  write<T>(options: WriteOptions, work: Work<Tx, T>): Promise<T | undefined> {
    return this.writeLocked([collectionLock(this.name, false), ...(options.locks ?? [])], options, false, work);
  }

  /** Deletes or frees rows that this call holds, by their whole key, even if the collection has been swapped since. */
  async cleanUp(statement: Sql, signal: AbortSignal | undefined): Promise<void> {
    const cleaning = transactLocked(this.database.driver, [], withTimeout(undefined, 5000), (tx) => {
      tx.use({ ...byKey, ...this.policySettings() });
      return withCommit(tx.query(statement));
    });
    await withGrace(cleaning, signal);
  }

  protected async writeLocked<T>(
    locks: Lock[],
    { signal, keepsCache }: WriteOptions,
    creates: boolean,
    work: Work<Tx, T>,
  ): Promise<T | undefined> {
    const { driver, catalog, caches, isAppTransaction } = this.database;
    const wasSettled = this.identity.id !== undefined;
    let located: Located | undefined;
    let upkeep: Upkeep[] = [];
    const result = await transactLocked<T | undefined>(driver, locks, signal, async (tx) => {
      upkeep = [];
      let [collection, snapshot] = await Promise.all([
        catalog.load(tx, this.name),
        tx.isNested ? joinSnapshot(tx, this.name) : undefined,
      ]);
      if (!collection && creates && !wasSettled) {
        await createCollection(tx, this.name, this.handle.initial, this.embedder);
        collection = await catalog.load(tx, this.name);
      }
      located = await this.locate(tx, collection, wasSettled);
      return located && work(this.enter(tx, located, snapshot, upkeep));
    }).finally(() => keepsCache || caches.noteWrite(this.name, isAppTransaction));
    this.settle(located?.collection.id);
    for (const step of upkeep) await step(signal).catch(() => {});
    return result;
  }

  /** A followed collection has nothing to read before its first pass, which may yet give it this handle's embedder. */
  private async isUnwritten(tx: Transaction, collection: CollectionState): Promise<boolean> {
    const { embedder } = this.handle;
    if (!embedder || !(this instanceof NamespaceStore)) return false;
    const isKnown = collection.spaces.some((space) => recipesOf(embedder).some((recipe) => isSpaceOf(space, recipe)));
    return !isKnown && awaitsFirstPass(tx, collection);
  }

  private remembered(): Located | undefined {
    const collection = this.database.catalog.remembered(this.name);
    try {
      return collection && this.check(collection);
    } catch {
      // The database may have changed since. If not, reading it gives the same error.
      return undefined;
    }
  }

  private async locate(
    tx: Transaction,
    collection: CollectionState | undefined,
    wasSettled: boolean,
  ): Promise<Located | undefined> {
    if (collection) return this.check(collection);
    if (wasSettled) throw new CollectionReplaced(this.name);
    if (!this.identity.others) {
      const others = await tx.query<{ id: number }>(sql`select id from rag.collections where name <> ${this.name}`);
      this.identity.others = new Set(others.map(({ id }) => id));
    }
    return undefined;
  }

  private check(collection: CollectionState): Located {
    this.checkIdentity(collection.id);
    if (collection.follower && this.identity.followsNothing) throw new CollectionReplaced(this.name);
    checkSettings(this.handle, collection);
    // A call that has seen the collection, or its absence, may hold vectors already.
    if (this.identity.id !== undefined || this.identity.others)
      this.recipes.keep(this.identity.others && this.handle.embedder);
    if (!this.acceptsFilling && !this.recipes.choose(this.handle, collection)) throw new CollectionReplaced(this.name);
    return { collection, space: this.embedder && findSpace(collection, this.embedder, this.acceptsFilling) };
  }

  private checkIdentity(id: number): void {
    if ((this.identity.id ?? id) !== id || this.identity.others?.has(id)) throw new CollectionReplaced(this.name);
  }

  // Only after a commit, because a collection that was created and rolled back is not the one that the call will use.
  private settle(id: number | undefined): void {
    if (id === undefined) return;
    this.checkIdentity(id);
    this.identity.id = id;
  }

  private enter(tx: Transaction, located: Located, snapshot?: Checked['snapshot'], upkeep: Upkeep[] = []): Tx {
    const { distribution, rowSecurity } = located.collection;
    tx.use({
      // First, so that the rest reach the workers.
      ...(distribution && { 'citus.propagate_set_commands': 'local' }),
      ...byKey,
      ...(rowSecurity && this.policySettings()),
    });
    return this.narrow({ ...located, snapshot, query: (statement, settings) => tx.query(statement, settings) }, upkeep);
  }
}

/** The app's snapshot may be from before a swap or a drop. Locking the row makes that a serialization failure. */
async function joinSnapshot(tx: Transaction, name: string): Promise<Checked['snapshot']> {
  const [[row]] = await Promise.all([
    tx.query<{ transactionId: string }>(sql`
      select txid_current()::text as "transactionId" where current_setting('transaction_isolation') not like 'read %'`),
    tx.query(sql`
      select from rag.collections
      where name = ${name} and current_setting('transaction_isolation') not like 'read %' for share`),
  ]);
  return row;
}

/** One call's access to one namespace. */
export class NamespaceStore extends Store<NamespaceTransaction> {
  get namespace(): string {
    return this.handle.namespace;
  }

  /** `write`, which first records the collection if it is new. */
  createOrWrite<T>(options: WriteOptions, work: Work<NamespaceTransaction, T>): Promise<T> {
    return this.writeLocked([collectionLock(this.name, false)], options, true, work) as Promise<T>;
  }

  allNamespaces(): CollectionStore {
    return new CollectionStore(this.handle, this.identity, this.acceptsFilling);
  }

  protected policySettings(): Settings {
    return { 'rag.namespace': this.namespace };
  }

  /** Starts upkeep on the app's pool if the app's transaction commits within a minute, each function once. A failure is ignored. */
  afterCommit(transactionId: string, work: AfterCommit): void {
    const { pool: driver, isAppTransaction } = this.database;
    if (!driver || !isAppTransaction) return;
    const database = { ...this.database, driver, isAppTransaction: false };
    const awaited = awaitedCommits.get(driver) ?? new Map<string, Set<AfterCommit>>();
    const key = JSON.stringify([transactionId, this.name, this.namespace]);
    const works = (awaited.get(key) ?? new Set()).add(work);
    // The oldest goes, since the last may be the sweep of an emptied namespace.
    if (works.size > mostAfterCommit) works.delete(works.values().next().value!);
    if (awaited.has(key)) return;
    awaitedCommits.set(driver, awaited.set(key, works));
    const wait = async (): Promise<void> => {
      for (let pauseMs = 50; pauseMs < 60_000; pauseMs *= 2) {
        await delay(pauseMs, undefined, { ref: false });
        const { id } = this.identity;
        // By then the collection may have another name, or other settings than this handle's.
        const [row] = await transact(driver, 'read', undefined, (tx) =>
          withCommit(
            tx.query<{ status: string; name: string | null }>(sql`
              select txid_status(${transactionId}::text::bigint) as status, (select name from rag.collections where id = ${id}) as name`),
          ),
        );
        if (row!.status === 'in progress') continue;
        if (row!.status !== 'committed' || row!.name === null) return;
        try {
          const store = new NamespaceStore({ ...plainHandle(database, row!.name), namespace: this.namespace }, { id });
          for (const next of works) await next(store);
          return;
        } catch (error) {
          if (!isReplaced(error)) throw error;
        }
      }
    };
    wait()
      .catch(() => {})
      .finally(() => awaited.delete(key));
  }

  protected narrow(tx: Checked, upkeep: Upkeep[]): NamespaceTransaction {
    const afterwards: NamespaceTransaction['afterwards'] = (work) => {
      const writeIn = (store: NamespaceStore, signal: AbortSignal | undefined): Promise<unknown> =>
        store.write({ signal, keepsCache: true }, work);
      if (tx.snapshot)
        this.afterCommit(tx.snapshot.transactionId, (store) => writeIn(store, withTimeout(undefined, 60_000)));
      else upkeep.push((signal) => writeIn(this, signal));
    };
    return { ...tx, namespace: this.namespace, afterwards };
  }
}

/** One call's access to every namespace, for work on models, indexes and collections as wholes. */
export class CollectionStore extends Store<CollectionTransaction> {
  /** The collection as it is recorded now. From here on, no transaction of this store gives undefined. */
  async requireExisting(signal?: AbortSignal): Promise<CollectionState> {
    const located = await this.state(signal);
    if (!located) throw notFound(this.name);
    return located.collection;
  }

  /** A write with no other writer at work, after which every process reads the collection's settings again. */
  alter<T>(
    {
      signal,
      alsoLocks = [],
      creates = false,
    }: { signal?: AbortSignal | undefined; alsoLocks?: string[]; creates?: boolean },
    work: Work<CollectionTransaction, T>,
  ): Promise<T | undefined> {
    const locks = [this.name, ...alsoLocks].sort().map((name) => collectionLock(name, true));
    return this.writeLocked(locks, { signal }, creates, async (tx) => {
      // With row_security off, the first statement fails for a role that a policy limits.
      await Promise.all([tx.query(sql`select from rag.documents limit 0`), revise(tx, tx.collection.id)]);
      return work(tx);
    });
  }

  namespace(namespace: string): NamespaceStore {
    return new NamespaceStore({ ...this.handle, namespace }, this.identity, this.acceptsFilling);
  }

  withEmbedder(embedder: Embedder | undefined): CollectionStore {
    return new CollectionStore({ ...this.handle, embedder }, this.identity);
  }

  /** For `reembed`, the one user of a space that is not ready. */
  filling(embedder: Embedder): CollectionStore {
    return new CollectionStore({ ...this.handle, embedder }, this.identity, true);
  }

  /** The same store on another connection, such as the session of an index build. */
  through(driver: Driver): CollectionStore {
    const handle = { ...this.handle, database: { ...this.database, driver } };
    return new CollectionStore(handle, this.identity, this.acceptsFilling);
  }

  protected policySettings(): Settings {
    return { row_security: 'off' };
  }

  protected narrow(tx: Checked): CollectionTransaction {
    return { ...tx, spansNamespaces: true };
  }
}

export const notFound = (name: string): RagError => new RagError('NOT_FOUND', `There is no collection ${quote(name)}.`);

export const isReplaced = (error: unknown): boolean => error instanceof CollectionReplaced;

/** For work that can start over: after a swap, it runs again on the collection that now has the name. */
export async function followingSwaps<T>(handle: Handle, work: (store: NamespaceStore) => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await work(new NamespaceStore(handle));
    } catch (error) {
      if (!isReplaced(error) || attempt === 5) throw error;
    }
  }
}

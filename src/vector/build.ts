import { randomBytes } from 'node:crypto';
import { sqlState } from '../db/errors.js';
import type { Session } from '../db/session.js';
import { withSession } from '../db/session.js';
import type { Sql } from '../db/sql.js';
import { identifier, sql } from '../db/sql.js';
import type { Queryable, Settings } from '../db/transaction.js';
import { execute, transact, withConnection } from '../db/transaction.js';
import { notify, RagError } from '../errors.js';
import type { CollectionState, IndexShape, Space } from '../store/catalog.js';
import type { CollectionStore } from '../store/store.js';
import { sleep } from '../support/abort.js';
import type { IndexOptions } from './definition.js';
import { indexDefinition } from './definition.js';

export interface Build {
  store: CollectionStore;
  session: Session;
  collection: CollectionState;
  space: Space;
  shape: IndexShape;
  rows: number;
  options: IndexOptions;
}

// Out of disk, which is how a full /dev/shm shows; out of memory; and IVFFlat's refusal of too little memory.
const outOfSharedMemory = ['53100', '53200'];
const tooLittleMemory = '54000';

/** Builds a new index beside any old one, and returns its name. A failed build leaves nothing behind. */
export async function buildIndex(build: Build): Promise<string> {
  const { session, collection, space, shape } = build;
  const name = `embeddings_${space.id}_${randomBytes(4).toString('hex')}`;
  const create = sql`create index ${session.concurrently} ${identifier(name)} ${indexDefinition(collection, space, shape)}`;
  const memoryMb = await chooseMemory(build);
  const memory = { maintenance_work_mem: `${memoryMb}MB` };

  for (let parallel = true; ; parallel = false) {
    try {
      await watching(build, () =>
        session.query(create, parallel ? memory : { ...memory, max_parallel_maintenance_workers: 0 }),
      );
      return name;
    } catch (error) {
      await session.cleanUp(dropIndex(session, name));
      const state = sqlState(error) ?? '';
      // Only a parallel build needs shared memory, of which a container has 64 MB by default.
      if (parallel && outOfSharedMemory.includes(state) && !session.connection.inTransaction) continue;
      if (state !== tooLittleMemory && !outOfSharedMemory.includes(state)) throw error;
      const advice =
        state === tooLittleMemory
          ? 'Raise buildMemoryMb, or use fewer lists'
          : 'Lower buildMemoryMb, or free disk space';
      throw new RagError(
        'INDEX_BUILD_FAILED',
        `The index could not be built with maintenance_work_mem at ${memoryMb} MB. ${(error as Error).message}. ${advice}. Any earlier index still serves.`,
        { cause: (error as Error).cause },
      );
    }
  }
}

async function chooseMemory({ store, session, space, shape, rows, options }: Build): Promise<number> {
  const allowed = options.buildMemoryMb ?? (await spareMemoryMb(session));
  // IVFFlat takes only what it needs, while a parallel HNSW build reserves all that it is given.
  if (shape.type === 'ivfflat') return allowed;
  const vectorBytes = shape.quantization === 'binary' ? space.dimensions / 8 : space.dimensions * 2;
  const needed = Math.ceil((rows * (vectorBytes + 400 + 40 * shape.m!)) / 2 ** 20) + 8;
  if (needed > allowed) {
    const message = `The HNSW graph needs about ${needed} MB and has ${allowed} MB, so the build will be slow. Raise buildMemoryMb if the server can spare it.`;
    store.warn('SLOW_BUILD', message);
  }
  // Postgres wants 32 MB for each process of a parallel build.
  return options.buildMemoryMb ?? Math.min(allowed, Math.max(needed, 128));
}

/**
 * Postgres cannot tell how much memory its machine has, but `effective_cache_size` tells how much cache lies outside
 * `shared_buffers`. That is commonly twice the buffers, and on Aurora, whose buffers take most of the memory, nothing.
 */
async function spareMemoryMb(session: Session): Promise<number> {
  const megabytes = (setting: string): Sql => sql`(pg_size_bytes(current_setting(${setting})) / 1048576)::float8`;
  const [row] = await session.query<{ maintenance: number; buffers: number; cache: number }>(sql`
    select ${megabytes('maintenance_work_mem')} as maintenance, ${megabytes('shared_buffers')} as buffers,
      ${megabytes('effective_cache_size')} as cache`);
  const { maintenance, buffers, cache } = row!;
  return Math.floor(Math.max(256, maintenance, buffers / 8, Math.min(buffers, (cache - buffers) / 2)));
}

// Progress can only be read from a second connection. If the pool has none free, the build goes on without.
async function watching(
  { store, session, options: { onProgress } }: Build,
  work: () => Promise<unknown>,
): Promise<void> {
  notify(onProgress, { phase: 'building', fraction: 0 });
  if (!onProgress || session.connection.inTransaction) return void (await work());
  const [builder] = await session.query<{ pid: number }>(sql`select pg_backend_pid() as pid`);
  const done = new AbortController();
  const progress = sql`
    select case when tuples_total > 0 then tuples_done::float8 / tuples_total
      when blocks_total > 0 then blocks_done::float8 / blocks_total end as fraction
    from pg_stat_progress_create_index where pid = ${builder!.pid} and phase like 'building index%'`;
  let callbackError: unknown;
  const poll = async (): Promise<never> => {
    for (;;) {
      await sleep(250, done.signal);
      const [row] = await withConnection(store.database.driver, done.signal, (other) =>
        execute<{ fraction: number | null }>(other, progress),
      );
      if (row && !done.signal.aborted) notify(onProgress, { phase: 'building', fraction: row.fraction });
    }
  };
  poll().catch((error: RagError) => {
    if (error.code === 'CALLBACK_FAILED') callbackError = error;
  });
  await work().finally(() => done.abort());
  if (callbackError) throw callbackError;
  notify(onProgress, { phase: 'building', fraction: 1 });
}

/** Vector indexes that no space records, and field indexes that a failed build left invalid. */
export async function findLeftovers(db: Queryable): Promise<string[]> {
  const rows = await db.query<{ name: string }>(sql`
    select relname::text as name from pg_index join pg_class on pg_class.oid = indexrelid
    where relnamespace = 'rag'::regnamespace and (
      relname ~ '^embeddings_[0-9]+_[0-9a-f]{8}$' and not exists (select from rag.spaces where index ->> 'name' = relname)
      or relname ~ '^documents_field_[0-9a-f]{12}$' and not indisvalid)`);
  return rows.map(({ name }) => name);
}

export const dropIndex = (session: Session, name: string): Sql =>
  sql`drop index ${session.concurrently} if exists rag.${identifier(name)}`;

export async function dropLeftovers(session: Session, settings?: Settings): Promise<void> {
  for (const name of await findLeftovers(session)) await session.query(dropIndex(session, name), settings);
}

/**
 * Tidying that the caller's work does not depend on, so it waits only briefly and a failure is only reported. While
 * another process builds, what looks left over may be its new index, and it drops the rest itself.
 */
export async function tidyLeftovers(store: CollectionStore): Promise<void> {
  const { database } = store;
  const busy = new Error();
  const onBusy = (): never => {
    throw busy;
  };
  try {
    if ((await transact(database.driver, 'read', undefined, findLeftovers)).length > 0)
      await withSession(database, { onBusy }, (session) => dropLeftovers(session, { lock_timeout: 2000 }));
  } catch (cause) {
    if (cause === busy) return;
    const message = `An unused index is left, which the next index build will drop. ${(cause as Error).message}`;
    store.warn('INDEX_LEFT_BEHIND', message, cause);
  }
}

import pg from 'pg';
import { afterAll, beforeAll, inject, onTestFinished } from 'vitest';
import { type CollectionOptions, createRag, hashEmbedder, type Metadata, type RagEvent } from '../../src/index.js';
import { createDatabase } from './databases.js';
import { openPglite } from './pglite.js';
import { findDriftedTerms } from './recount.js';

export { failure } from './failure.js';

const postgres = inject('postgres');
if (!postgres) throw new Error('Unit tests have no database. Put this test in test/db.');

export const serverUrl = postgres.url;
/** For `skipIf`: PGlite has one connection and no URL. */
export const noServer = serverUrl === null;
/** For `skipIf`: a test that starts a container of its own runs only where this run's server is in one. */
export const noContainers = postgres.containerId === undefined;

export function quietPool(url: string, options: pg.PoolConfig = {}) {
  // Dropping a test's database ends its idle connections.
  return new pg.Pool({ connectionString: url, ...options }).on('error', () => {});
}

/** An empty database on whichever Postgres the run found, or a copy of the template. */
export async function openDatabase(server = serverUrl, template?: string) {
  const created = server === null ? undefined : await createDatabase(server, template);
  const pool = created && quietPool(created.url, { max: 12 });
  const pglite = created ? undefined : await openPglite(template);
  const db = pool ?? pglite!;
  const events: RagEvent[] = [];
  return {
    db,
    pool: pool!,
    url: created?.url as string,
    events,
    rag: createRag({ db, onEvent: (event) => events.push(event) }),
    query: async (text: string, values: unknown[] = []) => (await (db as pg.Pool).query(text, values)).rows,
    /** Runs `work` in a transaction of the app's, and commits unless it throws. */
    async transaction<T>(work: (tx: pg.PoolClient) => Promise<T>): Promise<T> {
      if (pglite) return pglite.transaction(work as never);
      const client = await pool!.connect();
      try {
        await client.query('begin');
        const result = await work(client);
        await client.query('commit');
        return result;
      } catch (error) {
        await client.query('rollback');
        throw error;
      } finally {
        client.release();
      }
    },
    async close() {
      await (pool ? pool.end() : pglite!.close());
      await created?.drop();
    },
  };
}

export type TestDatabase = Awaited<ReturnType<typeof openDatabase>>;

/** An empty database for one test. */
export async function emptyDatabase() {
  const database = await openDatabase();
  onTestFinished(() => database.close());
  return database;
}

async function copyTemplate() {
  const database = await openDatabase(serverUrl, postgres.template);
  // In watch mode, a migration can be newer than the template.
  await database.rag.migrate();
  return database;
}

/** A migrated database for one test. */
export async function migratedDatabase() {
  const database = await copyTemplate();
  onTestFinished(() => database.close());
  return database;
}

/** A migrated database for one file. `collection()` gives a new collection each time. */
export function useDatabase() {
  let made = 0;
  const context = {
    collection: <Meta = Metadata>(options: CollectionOptions = { embedder: hashEmbedder() }) =>
      context.rag.collection<Meta>(`collection-${++made}`, options),
  } as TestDatabase & {
    collection<Meta = Metadata>(options?: CollectionOptions): ReturnType<typeof context.rag.collection<Meta>>;
  };
  beforeAll(async () => {
    Object.assign(context, await copyTemplate());
  });
  afterAll(() => context.close());
  return context;
}

export async function dropCollections({ rag }: Pick<TestDatabase, 'rag'>) {
  for (const { name } of await rag.collections()) await rag.dropCollection(name);
}

/** The hash embedder, keeping every text that it is asked for. */
export function recordingEmbedder(overrides = {}) {
  const inner = hashEmbedder({ dimensions: 64 });
  const texts: string[] = [];
  const embed: typeof inner.embed = (batch, context) => {
    texts.push(...batch);
    return inner.embed(batch, context);
  };
  return { ...inner, embed, texts, ...overrides };
}

/** An embedder for collections whose vectors the test gives. */
export const givenVectors = (dimensions: number) => ({
  id: 'given',
  dimensions,
  embed: () => Promise.reject(new Error('Every vector is given.')),
});

export const ids = (hits: { documentId: string }[]) => hits.map((hit) => hit.documentId);

/** The terms whose counts or postings differ from a recount of the chunks. */
export const driftedTerms = ({ query }: Pick<TestDatabase, 'query'>) => findDriftedTerms(query);

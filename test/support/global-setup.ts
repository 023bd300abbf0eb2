// Finds a Postgres for the run, and migrates the template that tests copy.
import type { TestProject } from 'vitest/node';
import { createRag } from '../../src/index.js';
import { findBinaries, startCluster } from './cluster.js';
import { createDatabase, runOnce } from './databases.js';
import { archivePglite, openPglite } from './pglite.js';

interface Postgres {
  /** Null on PGlite. */
  url: string | null;
  major: number;
  /** A migrated database's name, or on PGlite the path of its archive. */
  template: string;
  containerId?: string;
}

declare module 'vitest' {
  interface ProvidedContext {
    postgres: Postgres;
  }
}

const image = 'pgvector/pgvector:pg18';
// These servers are thrown away. The tests of crashes start their own.
const settings = { fsync: 'off', full_page_writes: 'off', shared_buffers: '512MB', max_connections: '200' };

async function dockerRuns() {
  const { getContainerRuntimeClient } = await import('testcontainers');
  return getContainerRuntimeClient().then(
    () => true,
    () => false,
  );
}

async function startContainer() {
  const { PostgreSqlContainer } = await import('@testcontainers/postgresql');
  const container = await new PostgreSqlContainer(image)
    .withCommand(['postgres', ...Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`])])
    .withSharedMemorySize(2 ** 30)
    .start();
  return { url: container.getConnectionUri(), containerId: container.getId(), stop: () => container.stop() };
}

interface Found extends Pick<Postgres, 'url' | 'containerId'> {
  name: string;
  stop?(): Promise<unknown>;
}

async function findPostgres(): Promise<Found> {
  const { TEST_DATABASE_URL: url, TEST_POSTGRES: wanted } = process.env;
  const allows = (kind: string) => !wanted || wanted === kind;
  if (url && allows('url')) return { name: 'the server at TEST_DATABASE_URL', url };
  if (allows('docker') && (await dockerRuns()))
    return { name: `Testcontainers, ${image}`, ...(await startContainer()) };
  if (allows('native') && findBinaries())
    return { name: `native, a throwaway cluster from ${findBinaries()}`, ...(await startCluster(settings)) };
  if (allows('pglite'))
    return { name: 'PGlite, so tests that need a server are skipped and named at the end', url: null };
  throw new Error(`TEST_POSTGRES is ${wanted}, which is not available. It may be url, docker, native or pglite.`);
}

const versions = `select current_setting('server_version_num')::int / 10000 as major, extversion as pgvector
  from pg_extension where extname = 'vector'`;

async function serverTemplate(server: string) {
  const { name, url, drop } = await createDatabase(server);
  const rag = createRag({ db: url });
  try {
    await rag.migrate().finally(() => rag.close());
    return { template: name, remove: drop, ...(await runOnce(url, versions))[0] };
  } catch (error) {
    await drop();
    throw error;
  }
}

async function pgliteTemplate() {
  const db = await openPglite();
  await createRag({ db }).migrate();
  const { rows } = await db.query<object>(versions);
  const { path, remove } = await archivePglite(db).finally(() => db.close());
  return { template: path, remove, ...rows[0] };
}

async function start() {
  const { name, url, containerId, stop } = await findPostgres();
  try {
    const { template, remove, major, pgvector } = await (url === null ? pgliteTemplate() : serverTemplate(url));
    console.log(`Postgres ${major} with pgvector ${pgvector} for the tests: ${name}`);
    return {
      postgres: { url, major, template, containerId } satisfies Postgres,
      stop: async () => {
        await remove();
        await stop?.();
      },
    };
  } catch (error) {
    await stop?.();
    throw error;
  }
}

// Each project loads a copy of this module, and they all share the Postgres that the first one starts.
const shared = globalThis as { testPostgres?: Awaited<ReturnType<typeof start>> };

export default async function setup(project: TestProject) {
  shared.testPostgres ??= await start();
  project.provide('postgres', shared.testPostgres.postgres);
  return async () => {
    const running = shared.testPostgres;
    shared.testPostgres = undefined;
    await running?.stop();
  };
}

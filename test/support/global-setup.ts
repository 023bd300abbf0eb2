import type { TestProject } from 'vitest/node';
import { findBinaries, startCluster } from './cluster.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** Null on PGlite. */
    serverUrl: string | null;
  }
}

async function dockerRuns() {
  const { getContainerRuntimeClient } = await import('testcontainers');
  return getContainerRuntimeClient().then(
    () => true,
    () => false,
  );
}

async function findPostgres(): Promise<{ name: string; url: string | null; stop?(): Promise<unknown> }> {
  const { TEST_DATABASE_URL: url, TEST_POSTGRES: wanted } = process.env;
  const allows = (kind: string) => !wanted || wanted === kind;
  if (url && allows('url')) return { name: 'the server at TEST_DATABASE_URL', url };
  if (allows('docker') && (await dockerRuns())) {
    const { PostgreSqlContainer } = await import('@testcontainers/postgresql');
    const container = await new PostgreSqlContainer('pgvector/pgvector:pg17').withSharedMemorySize(2 ** 30).start();
    return {
      name: 'Testcontainers, pgvector/pgvector:pg17',
      url: container.getConnectionUri(),
      stop: () => container.stop(),
    };
  }
  if (allows('native') && findBinaries()) {
    return {
      name: `native, a throwaway cluster from ${findBinaries()}`,
      ...(await startCluster({ fsync: 'off', shared_buffers: '512MB' })),
    };
  }
  if (allows('pglite'))
    return { name: 'PGlite. Tests that need a server are skipped, and named at the end', url: null };
  throw new Error(`TEST_POSTGRES is ${wanted}, which is not available. It may be url, docker, native or pglite.`);
}

export default async function setup(project: TestProject) {
  const postgres = await findPostgres();
  console.log(`Postgres for the tests: ${postgres.name}`);
  project.provide('serverUrl', postgres.url);
  return async () => void (await postgres.stop?.());
}

import { startCluster } from '../test/support/cluster.js';
import { createDatabase } from '../test/support/databases.js';

/** Everyone gets the same server, with memory enough for the data and for an index build. */
export const serverSettings = {
  shared_buffers: '4GB',
  maintenance_work_mem: '1GB',
  max_wal_size: '8GB',
};

/** A new database on BENCH_DATABASE_URL, or else a throwaway cluster from local binaries. */
export async function startBenchDatabase(): Promise<{ url: string; stop(): Promise<void> }> {
  if (!process.env.BENCH_DATABASE_URL) return startCluster(serverSettings);
  const { url, drop } = await createDatabase(process.env.BENCH_DATABASE_URL);
  return { url, stop: drop };
}

import { startCluster } from '../test/support/cluster.js';
import { createDatabase } from '../test/support/databases.js';

/**
 * Everyone gets the same server, with memory enough for the data and for an index build. With the default
 * random_page_cost, Postgres would not use Mastra's vector index at all.
 */
export const serverSettings = {
  shared_buffers: '4GB',
  maintenance_work_mem: '1GB',
  max_wal_size: '8GB',
  random_page_cost: '1.1',
};

/** A new database on BENCH_DATABASE_URL, or else a throwaway cluster from local binaries. */
export async function startBenchDatabase(): Promise<{ url: string; stop(): Promise<void> }> {
  if (!process.env.BENCH_DATABASE_URL) return startCluster(serverSettings);
  const { url, drop } = await createDatabase(process.env.BENCH_DATABASE_URL);
  return { url, stop: drop };
}

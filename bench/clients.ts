// Searches a second with several clients at once, and what each search costs Postgres.
import { existsSync, readFileSync } from 'node:fs';
import { runOnce } from '../test/support/databases.js';
import { range, seconds } from './measure.js';

export const clientCount = 8;

/** The CPU time of a database's backends so far, in ms. NaN unless Postgres runs on this Linux machine. */
async function postgresCpuMs(url: string) {
  const backends = await runOnce(
    url,
    "select pid from pg_stat_activity where datname = current_database() and backend_type = 'client backend' and pid <> pg_backend_pid()",
  );
  const nanoseconds = backends.map(({ pid }) =>
    existsSync(`/proc/${pid}/comm`) && readFileSync(`/proc/${pid}/comm`, 'utf8').startsWith('postgres')
      ? Number(readFileSync(`/proc/${pid}/schedstat`, 'utf8').split(' ')[0])
      : Number.NaN,
  );
  return nanoseconds.reduce((sum, one) => sum + one, 0) / 1e6;
}

/** `url` is that of the contender's database, if it has one. */
export async function underLoad(search: (query: number) => Promise<unknown>, queries: number, url?: string) {
  const searchAll = (count: number) => {
    let next = 0;
    const client = async () => {
      while (next < count) await search(next++ % queries);
    };
    return seconds(() => Promise.all(range(clientCount).map(client)));
  };
  // This also opens every connection.
  await searchAll(10 * clientCount);
  const count = 2 * queries;
  const before = url && (await postgresCpuMs(url));
  const perSecond = count / (await searchAll(count));
  return { perSecond, cpuMs: url ? ((await postgresCpuMs(url)) - Number(before)) / count : Number.NaN };
}

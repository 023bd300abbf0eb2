import { execFileSync } from 'node:child_process';
import { createDatabase, runOnce } from '../test/support/databases.js';
import type { Dataset } from './dataset.js';

export async function vectorIndexMb(url: string): Promise<number> {
  const [{ mb }] = await runOnce(
    url,
    `select sum(pg_relation_size(c.oid))::float8 / 2 ^ 20 as mb from pg_class c join pg_am on pg_am.oid = relam where amname in ('hnsw', 'ivfflat')`,
  );
  return mb;
}

/** Loads a dataset into a new database with one library. */
export async function load(serverUrl: string, name: string, dataset: Dataset) {
  const { url, drop } = await createDatabase(serverUrl);
  // Nobody pays for the writes of the one before.
  await runOnce(url, 'checkpoint');
  const worker = [`${import.meta.dirname}/load-worker.ts`, JSON.stringify({ name, url, dataset })];
  const output = execFileSync(process.execPath, [...process.execArgv, ...worker], { encoding: 'utf8' });
  const times: { load: number; index: number; peakMb: number } = JSON.parse(output.trim().split('\n').at(-1)!);
  // Searches are timed in the state that autovacuum would reach.
  await runOnce(url, 'vacuum analyze');
  const [{ mb }] = await runOnce(url, 'select pg_database_size(current_database())::float8 / 2 ^ 20 as mb');
  return { ...times, url, drop, diskMb: mb as number, indexMb: await vectorIndexMb(url) };
}

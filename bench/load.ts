import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createDatabase, runOnce } from '../test/support/databases.js';
import type { Contender } from './contenders.js';
import type { Dataset } from './dataset.js';

async function databaseSizes(url: string) {
  // Searches are timed in the state that autovacuum would reach.
  await runOnce(url, 'vacuum analyze');
  const [sizes] = await runOnce(
    url,
    `select pg_database_size(current_database())::float8 / 2 ^ 20 as "diskMb", sum(pg_relation_size(c.oid))::float8 / 2 ^ 20 as "indexMb"
    from pg_class c join pg_am on pg_am.oid = relam where amname in ('hnsw', 'ivfflat')`,
  );
  return sizes as { diskMb: number; indexMb: number };
}

function folderSizes(folder: string) {
  const files = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  const mb = (pattern: RegExp) =>
    files.filter((file) => pattern.test(file)).reduce((sum, file) => sum + statSync(join(folder, file)).size, 0) /
    2 ** 20;
  return { diskMb: mb(/./), indexMb: mb(/(index|auxiliary)\.idx$/) };
}

function createFolder() {
  const url = mkdtempSync(join(tmpdir(), 'pg-rag-bench-lance-'));
  const drop = () => rmSync(url, { recursive: true, force: true });
  process.on('exit', drop);
  return { url, drop };
}

/** Loads a dataset with one library, into a new database or folder. */
export async function load(serverUrl: string, name: Contender, { options }: Dataset) {
  const { url, drop } = name === 'LanceDB' ? createFolder() : await createDatabase(serverUrl);
  // Nobody pays for the writes of the one before.
  await runOnce(serverUrl, 'checkpoint');
  const worker = [`${import.meta.dirname}/load-worker.ts`, JSON.stringify({ name, url, options })];
  const output = execFileSync(process.execPath, [...process.execArgv, ...worker], { encoding: 'utf8' });
  const times: { load: number; index: number; peakMb: number } = JSON.parse(output.trim().split('\n').at(-1)!);
  return { ...times, url, drop, ...(name === 'LanceDB' ? folderSizes(url) : await databaseSizes(url)) };
}

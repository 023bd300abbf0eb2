import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { vector } from '@electric-sql/pglite-pgvector';
import { asRagError, RagError } from '../errors.js';
import { checkNoOptions, checkValue, is } from '../support/check.js';
import { isWorkerd } from '../support/runtime.js';

// The major version inside PGlite, which tells it only once it has started.
const postgresVersion = '19';
const lockName = 'pg-rag.lock';
const heldLocks = new Set<string>();

/**
 * Postgres with pgvector inside this process (PGlite), for `createRag({ db })`. It is kept in the folder `dir`, or in
 * memory without one. It has one connection, and one process may open a folder at a time. Call `close()` when done.
 */
export function embeddedDatabase(dir?: string, ...extra: []): PGlite {
  checkNoOptions('embeddedDatabase', extra);
  if (isWorkerd) {
    throw new RagError(
      'UNSUPPORTED_DRIVER',
      'The embedded database cannot run in Cloudflare Workers, which do not compile WebAssembly at run time. Connect to a Postgres server.',
    );
  }
  if (dir === undefined) return new PGlite({ extensions: { vector } });
  checkValue('embeddedDatabase: dir', dir, is.string);
  const folder = resolve(dir);
  checkVersion(folder);
  const unlock = lockFolder(folder);
  const database = new PGlite(join(folder, 'pgdata'), { extensions: { vector } });
  const close = database.close.bind(database);
  database.close = () => close().finally(unlock);
  return database;
}

// Postgres reads only the files of its own major version, and PGlite fails on others without saying why.
function checkVersion(folder: string): void {
  const file = join(folder, 'pgdata', 'PG_VERSION');
  if (!existsSync(file)) return;
  let found: string;
  try {
    found = readFileSync(file, 'utf8').trim();
  } catch (error) {
    throw asRagError(error, 'PERMISSION_DENIED', `The folder ${folder} cannot be read.`);
  }
  if (found === postgresVersion) return;
  throw new RagError(
    'CONNECTION_FAILED',
    /^\d+$/.test(found)
      ? `The embedded database in ${folder} was written by Postgres ${found}, and this version of pg-rag embeds Postgres ${postgresVersion}. The folder is unchanged. With the version of pg-rag that wrote it, run \`pg-rag export <file> --collection <name> --data-dir <folder>\` for each collection. Then, with this version, run \`pg-rag import <file> --data-dir <new folder>\`.`
      : `The embedded database in ${folder} is damaged: pgdata/PG_VERSION holds no version. The folder is unchanged. Restore it from a backup, or use a new folder.`,
  );
}

// PGlite has no lock of its own, and two processes on one folder would corrupt it.
function lockFolder(folder: string): () => void {
  const claim = join(folder, `${lockName}.${process.pid}`);
  const locked = (pid: number): RagError =>
    new RagError(
      'DATABASE_LOCKED',
      `The embedded database in ${folder} is open in process ${pid}. Close it there, or use a Postgres server.`,
    );
  if (heldLocks.has(claim)) throw locked(process.pid);
  try {
    // Only in a folder of our own making, which holds nothing but the database.
    if (mkdirSync(folder, { recursive: true })) writeFileSync(join(folder, '.gitignore'), '*\n');
    writeFileSync(claim, '');
  } catch (error) {
    throw asRagError(error, 'PERMISSION_DENIED', `The folder ${folder} cannot be written to.`);
  }
  // Each process claims first and looks second, so of two that race, at least one sees the other.
  for (const name of readdirSync(folder).filter((entry) => entry.startsWith(`${lockName}.`))) {
    const pid = Number(name.slice(lockName.length + 1));
    if (pid === process.pid) continue;
    if (isRunning(pid)) {
      rmSync(claim);
      throw locked(pid);
    }
    rmSync(join(folder, name), { force: true });
  }
  heldLocks.add(claim);
  return () => {
    heldLocks.delete(claim);
    rmSync(claim, { force: true });
  };
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

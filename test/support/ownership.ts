import { randomBytes } from 'node:crypto';
import { onTestFinished } from 'vitest';
import { createRag } from '../../src/index.js';
import { runOnce } from './databases.js';
import { openDatabase, quietPool, serverUrl } from './rag.js';

/** A database for one test, whose schema `rag` belongs to a role that is no superuser. `role()` makes more roles. */
export async function ownedDatabase() {
  const database = await openDatabase();
  const made: { name: string; pool: ReturnType<typeof quietPool> }[] = [];
  onTestFinished(async () => {
    await Promise.all(made.map(({ pool }) => pool.end()));
    await database.close();
    await runOnce(serverUrl!, `drop role ${made.map(({ name }) => name)}`);
  });
  /** In `grants`, `$r` stands for the role. */
  async function role(grants = '') {
    const name = `role_${randomBytes(4).toString('hex')}`;
    await database.query(`create role ${name} login password 'x'; ${grants.replaceAll('$r', name)}`);
    const pool = quietPool(Object.assign(new URL(database.url), { username: name, password: 'x' }).href);
    made.push({ name, pool });
    const query = async (text: string) => [await pool.query(text)].flat().at(-1)!.rows;
    return { name, pool, query, rag: createRag({ db: pool }) };
  }
  await database.query('drop schema if exists rag cascade; create extension if not exists vector');
  const owner = await role('create schema rag authorization $r');
  await owner.rag.migrate();
  return { ...database, role, owner };
}

/** The SQLSTATE with which a statement fails, or 'done'. */
export const outcome = (statement: Promise<unknown>) =>
  statement.then(
    () => 'done',
    (error) => error.code,
  );

import { randomBytes } from 'node:crypto';
import { onTestFinished } from 'vitest';
import { runOnce } from './databases.js';
import { quietPool } from './rag.js';

/** A pool as a role that owns nothing, with the grants that the docs list. */
export async function appRole(ownerUrl: string, poolOptions = {}) {
  const role = `app_${randomBytes(4).toString('hex')}`;
  await runOnce(
    ownerUrl,
    `create role ${role} login password 'x';
    grant usage on schema rag to ${role}; grant select, insert, update, delete on all tables in schema rag to ${role}`,
  );
  const pool = quietPool(Object.assign(new URL(ownerUrl), { username: role, password: 'x' }).href, poolOptions);
  onTestFinished(async () => {
    await pool.end();
    await runOnce(ownerUrl, `drop owned by ${role}; drop role ${role}`);
  });
  return pool;
}

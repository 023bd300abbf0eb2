// Dropping pgvector, or the schema that holds it, takes the vector column along and leaves all else. An app's reset of
// `public` does that.
import { RagError } from '../errors.js';
import { migrationLock } from './locks.js';
import { findPgvector } from './pgvector.js';
import { reviseAll } from './revision.js';
import { sql } from './sql.js';
import type { Queryable } from './transaction.js';

export const lostVectors = {
  cause:
    "Every vector is gone, as when the schema that held pgvector is dropped or reset. The documents' text is whole.",
  remedy: 'Run `pg-rag doctor --repair`.',
  afterRepair:
    'Upsert again any documents that bring their own vectors. Then run `pg-rag embed` and `pg-rag index`, and restart running apps.',
};

export async function hasLostVectors(db: Queryable): Promise<boolean> {
  const column = sql`select from pg_attribute where attrelid = 'rag.embeddings'::regclass and attname = 'embedding'`;
  return (await db.query(column)).length === 0;
}

export async function requireVectors(db: Queryable): Promise<void> {
  if (await hasLostVectors(db)) throw new RagError('VECTORS_LOST', `${lostVectors.cause} ${lostVectors.remedy}`);
}

/** Makes the column again, as the migrations do. Every chunk is then pending. */
export async function restoreVectorColumn(tx: Queryable): Promise<void> {
  await tx.query(sql`select pg_advisory_xact_lock(${migrationLock})`);
  if (!(await hasLostVectors(tx))) return;
  await tx.query(sql`create extension if not exists vector`).catch((error: RagError) => {
    const message = `pgvector could not be created again (${error.message}). Make a schema for it if there is none, run CREATE EXTENSION vector as a superuser, and repair again.`;
    throw new RagError('PGVECTOR_MISSING', message, { cause: error.cause });
  });
  const { schema } = await findPgvector(tx);
  await tx.query(sql`truncate rag.embeddings`);
  await tx.query(sql`
    alter table rag.embeddings add column embedding ${schema}.halfvec not null, alter column embedding set storage main`);
  await reviseAll(tx);
}

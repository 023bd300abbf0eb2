// Changes to the database as a whole: row security, Citus, and the repair of a lost vector column.

import { migrationLock, prepareToAlter, transactLocked } from '../db/locks.js';
import { findPgvector, hasLostVectors } from '../db/pgvector.js';
import { requireOwner } from '../db/session.js';
import { identifier, raw, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Distribution } from '../store/catalog.js';
import { reviseAll } from '../store/catalog.js';
import type { Database } from '../store/handle.js';
import { quote } from '../support/check.js';

export function setRowSecurity({ driver, catalog }: Database, enabled: boolean): Promise<void> {
  return transactLocked(driver, [migrationLock], undefined, async (tx) => {
    await catalog.verify(tx);
    // Found in the catalog, so that the tables of a newer, compatible schema are among them.
    const tenantTables = await tx.query<{ name: string; isEnabled: boolean }>(sql`
      select relname::text as name, relrowsecurity as "isEnabled" from pg_class join pg_attribute on attrelid = pg_class.oid
      where relnamespace = 'rag'::regnamespace and relkind = 'r' and attname = 'namespace'
        and (relname = 'leases' or exists (select from pg_attribute where attrelid = pg_class.oid and attname = 'collection_id'))
      order by 1`);
    // The statements below lock every table, so a call that has nothing to do sends none.
    if (tenantTables.every(({ isEnabled }) => isEnabled === enabled)) return;
    await requireOwner(tx, 'setRowSecurity()');
    const tables = tenantTables.map(({ name }) => sql`rag.${identifier(name)}`);
    await prepareToAlter(tx, tables);
    for (const table of tables) {
      await tx.query(sql`alter table ${table} ${raw(enabled ? 'enable' : 'disable')} row level security`);
      await tx.query(sql`drop policy if exists one_namespace on ${table}`);
      if (enabled)
        await tx.query(
          sql`create policy one_namespace on ${table} using (namespace = current_setting('rag.namespace', true))`,
        );
    }
    await reviseAll(tx);
  });
}

/**
 * Documents, chunks, embeddings and sketches are co-located, so their joins stay on one worker. The log is always read by
 * namespace. The rest stay on the coordinator, term statistics too: Citus cannot run their lock-free update.
 */
export function distribute({ driver, catalog }: Database, by: Distribution): Promise<void> {
  return transactLocked(driver, [migrationLock], undefined, async (tx) => {
    await catalog.verify(tx);
    const [state] = await tx.query<{ hasCitus: boolean; by: Distribution | null }>(sql`
      select exists (select from pg_extension where extname = 'citus') as "hasCitus",
        (select value from rag.options where name = 'distributed_by') as by`);
    if (!state!.hasCitus)
      throw new RagError(
        'DEPENDENCY_MISSING',
        'distribute() needs the Citus extension in this database, with its workers added.',
      );
    if (state!.by === by) return;
    const following = (await catalog.loadAll(tx)).find(({ follower }) => follower);
    if (following) {
      const message = `Collection ${quote(following.name)} follows a table, which does not work on Citus. Call unfollow() first.`;
      throw new RagError('INVALID_ARGUMENT', message);
    }
    if (state!.by)
      throw new RagError(
        'SETTINGS_MISMATCH',
        `The tables are already distributed by ${state!.by}. To change that, export and import.`,
      );

    const key = (column: string): string => (by === 'namespace' ? 'namespace' : column);
    const plan = [
      ['documents', key('id'), 'none'],
      ['chunks', key('document_id'), 'rag.documents'],
      ['embeddings', key('document_id'), 'rag.documents'],
      ['sketches', key('document_id'), 'rag.documents'],
      ['query_log', 'namespace', 'rag.documents'],
    ];
    for (const [table, column, beside] of plan) {
      await tx.query(
        sql`select create_distributed_table(${`rag.${table}`}::text::regclass, ${column}, colocate_with => ${beside})`,
      );
    }
    await tx.query(sql`insert into rag.options values ('distributed_by', ${by})`);
    await reviseAll(tx);
  });
}

/** Makes the column again, as the migrations do. Every chunk is then pending. */
export async function restoreVectorColumn(tx: Queryable): Promise<void> {
  await tx.query(sql`select pg_advisory_xact_lock(${migrationLock.key})`);
  if (!(await hasLostVectors(tx))) return;
  const [path] = await tx.query<{ schema: string }>(
    sql`select coalesce((array_remove(current_schemas(false), 'rag'))[1], 'public')::text as schema`,
  );
  await tx
    .query(sql`create extension if not exists vector schema ${identifier(path!.schema)}`)
    .catch((error: RagError) => {
      const message = `pgvector could not be created again (${error.message}). Make a schema for it if there is none, run CREATE EXTENSION vector as a superuser, and repair again.`;
      throw new RagError('PGVECTOR_MISSING', message, { cause: error.cause });
    });
  const { schema } = await findPgvector(tx);
  await tx.query(sql`truncate rag.embeddings, rag.sketches`);
  await tx.query(sql`
    alter table rag.embeddings add column embedding ${schema}.halfvec not null, alter column embedding set storage main`);
  await reviseAll(tx);
}

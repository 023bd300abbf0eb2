import { migrationLock } from './locks.js';
import { requireOwner } from './owner.js';
import { reviseAll } from './revision.js';
import type { Database } from './scope.js';
import { raw, type Sql, sql } from './sql.js';
import { transact } from './transaction.js';

/** Every table that holds a tenant's data. */
export const tenantTables = ['embeddings', 'chunks', 'documents', 'terms', 'query_log', 'claims'];

// Under a policy, Postgres uses no GIN index, because @@ is not leakproof. This function runs as the tables' owner to
// use it, applies the policy's own condition itself, and gives only row addresses, which are read under the policy.
const keywordMatches = raw(`
  create or replace function rag.keyword_matches(collection integer, query tsquery) returns setof tid
  language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select ctid from rag.chunks
    where tsv @@ query and collection_id + 0 = collection and namespace = current_setting('rag.namespace', true)
  $$`);

/** With `row_security` off, this fails for a role that a policy limits. Work on every namespace asks it before it writes. */
export const requireEveryRow: Sql = sql`select from rag.documents limit 0`;

export function setRowSecurity({ driver, catalog }: Database, enabled: boolean): Promise<void> {
  return transact(driver, 'write', undefined, async (tx) => {
    await tx.query(sql`select pg_advisory_xact_lock(${migrationLock})`);
    await catalog.verify(tx);
    const [state] = await tx.query<{ tables: number }>(sql`
      select count(*)::int as tables from pg_class where relnamespace = 'rag'::regnamespace and relrowsecurity`);
    // The statements below lock every table, so a call that has nothing to do sends none.
    if (state!.tables === (enabled ? tenantTables.length : 0)) return;
    await requireOwner(tx, 'setRowSecurity()');
    // Before the tables, as Citus demands.
    await tx.query(enabled ? keywordMatches : sql`drop function if exists rag.keyword_matches`);
    if (enabled) await tx.query(sql`grant execute on function rag.keyword_matches to public`);
    for (const table of tenantTables.map((name) => raw(`rag.${name}`))) {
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

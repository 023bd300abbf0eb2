import { RagError } from '../errors.js';
import type { Distribution } from './catalog.js';
import { migrationLock } from './locks.js';
import { reviseAll } from './revision.js';
import type { Database } from './scope.js';
import { sql } from './sql.js';
import { transact } from './transaction.js';

/**
 * Documents, chunks and embeddings are co-located, so their joins stay on one worker. The log is always read by
 * namespace. The rest stay on the coordinator, term statistics too: Citus cannot run their lock-free update.
 */
export function distribute({ driver, catalog }: Database, by: Distribution): Promise<void> {
  return transact(driver, 'write', undefined, async (tx) => {
    await tx.query(sql`select pg_advisory_xact_lock(${migrationLock})`);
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

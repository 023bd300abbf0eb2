import { raw, sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { followerStats, inspectFollower } from '../ingest/follow/follower.js';
import { followerTables } from '../ingest/follow/install.js';
import type { CollectionStore } from '../store/store.js';
import { quote } from '../support/check.js';
import type { Finding } from './findings.js';
import { finding } from './findings.js';

const longestLagMs = 5 * 60_000;

/** Triggers that fill a queue which no worker reads, as after a partial restore or a row deleted by hand. */
export async function checkOrphanedTriggers(db: Transaction, repairs: boolean): Promise<Finding[]> {
  const orphans = await db.query<{ id: number; tables: string | null }>(sql`
    select id, (
      select string_agg(distinct tgrelid::regclass::text, ', ') from pg_trigger
      where tgfoid = own and tgparentid = 0 and tgconstrrelid = 0) as tables
    from (
      select oid as own, substring(proname from '^follower_([0-9]{1,9})$')::int as id from pg_proc where pronamespace = 'rag'::regnamespace) functions
    where id is not null and not exists (select from rag.followers where collection_id = id and is_active) order by id`);
  const findings: Finding[] = [];
  for (const { id, tables } of orphans.filter((orphan) => orphan.tables)) {
    const message = `Triggers of pg-rag's on ${tables} queue changes for a follower that is gone.`;
    if (repairs) {
      await db.query(sql`select rag.drop_triggers(${id})`, { lock_timeout: 250 });
      for (const table of followerTables)
        await db.query(sql`delete from rag.${raw(table)} where collection_id = ${id}`, { row_security: 'off' });
    }
    const fix = repairs ? 'Nothing: they have been dropped.' : 'Run `pg-rag doctor --repair`.';
    findings.push(finding(null)(repairs ? 'warning' : 'error', 'FOLLOWER_ORPHANED', message, fix));
  }
  return findings;
}

export async function checkFollower(store: CollectionStore, signal: AbortSignal | undefined): Promise<Finding[]> {
  const inspected = await inspectFollower(store, signal);
  if (!inspected) return [];
  const found = finding(store.name);
  const { follower, problem, advice } = inspected;
  if (problem) return [found('error', 'FOLLOWER_BROKEN', `It cannot follow its table. ${problem}`, advice!)];

  const findings: Finding[] = [];
  const disabled = follower.idle.find(({ state, event }) => state || event !== 'truncate');
  const [unwatched] = follower.idle;
  if (disabled) {
    const message = `The ${disabled.event} trigger on ${disabled.relation} is disabled, so its changes are missed.`;
    const fix = 'Enable the trigger, or call follow() again. The next pass then compares every row.';
    return [found('error', 'FOLLOWER_DISABLED', message, fix)];
  }
  const { text, title } = follower.definition;
  const structured = [...text, title ?? ''].find((name) => /^(jsonb?|bytea)\b/.test(follower.types[name] ?? ''));
  if (structured) {
    const message = `The column ${quote(structured)} has the type ${follower.types[structured]}, so its syntax is indexed as text.`;
    findings.push(
      found('warning', 'ROWS_FAILED', message, 'Add a stored generated column that holds the text, and follow that.'),
    );
  }
  if (unwatched) {
    const message = `The partition ${unwatched.relation} is new, so truncating it alone shows only after the next pass.`;
    findings.push(found('warning', 'FOLLOWER_DISABLED', message, 'Call follow() again.'));
  }

  const { stats, example } = (await store.read(signal, async (tx) => ({
    stats: await followerStats(tx),
    example: await tx.query<{ id: string; error: string }>(
      sql`select document_id as id, error from rag.queue where collection_id = ${tx.collection.id} and error is not null limit 1`,
    ),
  })))!;
  if (stats.lagMs > longestLagMs || stats.isBackfilling) {
    const message = stats.isBackfilling
      ? `The rows of ${stats.table} have not all been compared since it was followed or altered.`
      : `${stats.queued} changes of ${stats.table} are queued, the oldest for ${Math.round(stats.lagMs / 60_000)} minutes.`;
    findings.push(found('warning', 'FOLLOWER_BEHIND', message, 'Run `pg-rag watch`, or call catchUp() or watch().'));
  }
  for (const { id, error } of example) {
    const message = `Rows of ${stats.table} that cannot be stored: ${stats.failed}, such as ${quote(id)}. ${error}`;
    findings.push(found('warning', 'ROWS_FAILED', message, 'Correct or delete those rows. rag.queue lists them.'));
  }
  return findings;
}

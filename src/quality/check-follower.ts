import { sql } from '../db/sql.js';
import { followerStats, inspectFollower, repairAdvice } from '../ingest/follow/follower.js';
import type { CollectionStore } from '../store/store.js';
import { quote } from '../support/check.js';
import type { Finding } from './findings.js';
import { finding } from './findings.js';

const longestLagMs = 5 * 60_000;

export async function checkFollower(store: CollectionStore, signal: AbortSignal | undefined): Promise<Finding[]> {
  const inspected = await inspectFollower(store, signal);
  if (!inspected) return [];
  const found = finding(store.name);
  const { follower, problem } = inspected;
  if (problem) return [found('error', 'FOLLOWER_BROKEN', `It cannot follow its table. ${problem}`, repairAdvice)];

  const findings: Finding[] = [];
  const disabled = follower.idle.find(({ state, event }) => state || event !== 'truncate');
  const [unwatched] = follower.idle;
  if (disabled) {
    const message = `The ${disabled.event} trigger on ${disabled.relation} is disabled, so its changes are missed.`;
    const fix = 'Enable the trigger, or call follow() again. The next pass then compares every row.';
    return [found('error', 'FOLLOWER_DISABLED', message, fix)];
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

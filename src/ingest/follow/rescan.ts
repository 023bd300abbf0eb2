// Queueing every document and every row: the backfill, and the repair after changes that no trigger saw.

import type { Sql } from '../../db/sql.js';
import { identifier, raw, sql } from '../../db/sql.js';
import type { CollectionTransaction } from '../../store/keys.js';
import type { CollectionStore } from '../../store/store.js';
import { sweepEmptiedNamespaces } from '../sweep.js';
import type { Follower } from './follower.js';
import { checkVersion, readFollower } from './follower.js';
import { namespaceOf, sourceSettings } from './rows.js';

const rowsPerStep = 50_000;

/** Queues `places`, a table with `namespace` and `id`. */
const insertChanges = ({ collection }: CollectionTransaction, places: Sql): Sql => sql`
  insert into rag.changes (collection_id, namespace, ids)
  select ${collection.id}::int, namespace, array_agg(id) from (select *, row_number() over () / 5000 as part from ${places}) parts
  group by namespace, part`;

/** Starts a rescan if one is needed or forced, and finishes one that is under way. Workers share its steps. */
export async function rescan(
  store: CollectionStore,
  follower: Follower,
  isForced: boolean,
  signal: AbortSignal | undefined,
): Promise<void> {
  const step = <T>(work: (tx: CollectionTransaction) => Promise<T>): Promise<T | undefined> =>
    store.write({ signal }, async (tx) => {
      checkVersion(tx, follower);
      await tx.query(sql`select from rag.followers where collection_id = ${tx.collection.id} for no key update`);
      return work(tx);
    });
  if (isForced || follower.needsRescan) {
    await sweepEmptiedNamespaces(store, signal);
    await step((tx) => start(tx, isForced));
  } else if (!follower.isScanning) return;
  while (await step((tx) => queueRows(tx, follower)));
}

async function start(tx: CollectionTransaction, isForced: boolean): Promise<void> {
  const { id } = tx.collection;
  const { needsRescan, shape } = (await readFollower(tx))!;
  if (!needsRescan && !isForced) return;
  // A document that a worker is about to write is still in the queue, so in one snapshot the two tables hold them all.
  await tx.query(
    sql`
      with truncated as (delete from rag.truncations where collection_id = ${id} returning 1),
        places as (
          select namespace, id from rag.documents where collection_id = ${id}
          union select namespace, document_id from rag.queue where collection_id = ${id}),
        hidden as (
          insert into rag.removals (collection_id, namespace, document_id)
          select ${id}::int, namespace, id from places
          where exists (select from truncated) and octet_length(namespace) + octet_length(id) <= 2000)
      ${insertChanges(tx, raw('places'))}`,
    { statement_timeout: 0 },
  );
  await tx.query(
    sql`update rag.followers set shape = ${shape}, is_scanning = true, scanned_to = null where collection_id = ${id}`,
  );
}

/** Returns whether rows are left. */
async function queueRows(tx: CollectionTransaction, follower: Follower): Promise<boolean> {
  const { id } = tx.collection;
  const [scan] = await tx.query<{ from: string | null }>(
    sql`select scanned_to as from from rag.followers where collection_id = ${id} and is_scanning`,
  );
  if (!scan) return false;
  const [table, key] = [raw(follower.table!), sql`source.${identifier(follower.definition.id)}`];
  const compare = (operator: string, bound: string | null): Sql =>
    bound === null
      ? raw('true')
      : sql`${key} ${raw(operator)} ${bound}::text::${raw(follower.types[follower.definition.id]!)}`;
  // The step ends at a value and not a count, since several namespaces may have the same id.
  const [last] = await tx.query<{ id: string }>(
    sql`select ${key}::text as id from ${table} source where ${compare('>', scan.from)} order by ${key} offset ${rowsPerStep} limit 1`,
    sourceSettings,
  );
  const to = last?.id ?? null;
  const places = sql`(select ${namespaceOf(follower)} collate "C" as namespace, coalesce(${key}::text, '') as id from ${table} source
    where ${compare('>', scan.from)} and ${compare('<=', to)}) places`;
  await tx.query(insertChanges(tx, places), sourceSettings);
  await tx.query(
    sql`update rag.followers set is_scanning = ${to !== null}, scanned_to = ${to} where collection_id = ${id}`,
  );
  return to !== null;
}

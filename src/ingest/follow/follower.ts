// A follower as the database records it, and whether its table and triggers are still as it needs them.

import { sqlState } from '../../db/errors.js';
import type { Sql } from '../../db/sql.js';
import { raw, sql } from '../../db/sql.js';
import { withCommit } from '../../db/transaction.js';
import { RagError } from '../../errors.js';
import type { CollectionState } from '../../store/catalog.js';
import type { CollectionTransaction } from '../../store/keys.js';
import type { CollectionStore } from '../../store/store.js';
import { quote } from '../../support/check.js';
import type { Definition } from './definition.js';

export interface Follower {
  definition: Definition;
  predicate: string;
  version: string;
  /** The table's present name, quoted. Null if it, or its triggers, are gone. */
  table: string | null;
  /** The name under which it was followed, if another table has that name now. */
  displacedName: string | null;
  /** The role that the triggers run as, if that is no longer the owner of pg-rag's tables. */
  formerOwner: string | null;
  columns: string[];
  /** Of those of `columns` that exist. */
  types: Record<string, string>;
  shape: string;
  /** Rows may have changed without a trigger firing for each. */
  needsRescan: boolean;
  isScanning: boolean;
  hasWork: boolean;
  /** Triggers that are not at work. `state` is null for one that is missing. */
  idle: { relation: string; isRoot: boolean; event: string; state: string | null }[];
}

/** How far a collection is behind the table that it follows. */
export interface FollowerStats {
  table: string;
  /** Changes that wait for a worker. Several may be of one row. */
  queued: number;
  /** Rows that cannot be stored. */
  failed: number;
  /** The age of the oldest change that waits, or 0. */
  lagMs: number;
  /** Whether rows have yet to be queued, as after `follow`. */
  isBackfilling: boolean;
}

/** The definition changed, or the worker lost its lease, so the pass starts over. */
export class Superseded extends Error {}

export function checkVersion({ collection }: { collection: CollectionState }, { version }: Follower): void {
  if (collection.follower?.version !== version) throw new Superseded();
}

export async function readFollower(tx: CollectionTransaction): Promise<Follower | undefined> {
  const { id } = tx.collection;
  const has = (table: string): Sql => sql`exists (select from rag.${raw(table)} where collection_id = ${id})`;
  // A trigger's xmin changes when it is disabled or enabled, and a table's file when it is truncated or rewritten.
  const [follower] = await tx.query<Follower>(sql`
    with root as (select rag.followed_table(${id}) as root),
      triggers as (select triggers.*, relation = root as "isRoot" from root, rag.follower_triggers(${id}, root) triggers),
      attributes as (
        select attname, format_type(atttypid, -1) as type, pg_attribute.xmin::text as version from root, pg_attribute, rag.followers
        where collection_id = ${id} and attrelid = root and attname = any(columns) and not attisdropped),
      queuer as (select proowner from pg_proc where pronamespace = 'rag'::regnamespace and proname = ${`follower_${id}`}),
      now as (select md5(concat(
        (select string_agg(concat_ws(' ', pg_class.oid, relfilenode, relispartition, version), ',' order by pg_class.oid, event)
          from triggers join pg_class on pg_class.oid = relation),
        (select string_agg(version, ',' order by attname) from attributes),
        (select proowner from queuer))) as shape)
    select definition, predicate, version, to_json(columns) as columns, now.shape, is_scanning as "isScanning",
      now.shape is distinct from followers.shape or ${has('truncations')} as "needsRescan",
      ${has('changes')} or exists (select from rag.queue where collection_id = ${id} and error is null) as "hasWork",
      (select format('%s.%I', relnamespace::regnamespace, relname) from pg_class where oid = root) as table,
      rag.displaced_name(${id}) as "displacedName",
      (select proowner::regrole::text from queuer, pg_class where oid = 'rag.changes'::regclass
        and not (pg_has_role(proowner, relowner, 'USAGE') and has_schema_privilege(proowner, 'rag', 'USAGE'))) as "formerOwner",
      (select coalesce(json_object_agg(attname, type), '{}') from attributes) as types,
      (select coalesce(json_agg(triggers), '[]') from triggers where state is null or state not in ('O', 'A')) as idle
    from rag.followers, root, now where collection_id = ${id} and ended_at is null`);
  return follower;
}

/** The follower, and why it cannot work if so. Undefined if the collection follows no table. */
export async function inspectFollower(
  store: CollectionStore,
  signal: AbortSignal | undefined,
): Promise<{ follower: Follower; problem: string | undefined; advice?: string } | undefined> {
  const follower = await store.read(signal, (tx) => withCommit(readFollower(tx)));
  if (!follower) return undefined;
  const { table, columns, types, idle, predicate, definition, displacedName, formerOwner } = follower;
  const broken = (problem: string, advice = repairAdvice) => ({ follower, problem, advice });
  if (!table) return broken(`The table ${definition.table}, or a trigger of pg-rag's on it, has been dropped.`);
  if (displacedName) return broken(`It follows ${table}, and another table has taken the name ${displacedName}.`);
  if (formerOwner) {
    return broken(
      `pg-rag's tables have a new owner, and its triggers still run as ${formerOwner}, so they queue nothing.`,
      adoptionAdvice,
    );
  }
  if (idle.some(({ isRoot, state }) => isRoot && !state))
    return broken(`${table} has lost a trigger of pg-rag's, or has become a partition or part of an inheritance tree.`);
  const missing = columns.find((column) => !Object.hasOwn(types, column));
  if (missing) return broken(`The column ${quote(missing)} of ${table} has been renamed or dropped.`);
  try {
    // Only a change of shape can make the condition invalid.
    if (follower.needsRescan)
      await store.read(signal, (tx) => withCommit(tx.query(raw(`select from ${table} where ${predicate} limit 0`))));
  } catch (error) {
    if (!/^(42(?!501)|22)/.test(sqlState(error) ?? '')) throw error;
    return broken(`where no longer fits the columns of ${table}. ${(error as Error).message}.`);
  }
  return { follower, problem: undefined };
}

export const adoptionAdvice = 'Run SELECT rag.adopt_functions() as a superuser, or as a member of both roles.';
const repairAdvice = 'Call follow() again with the table as it is now, or unfollow().';

export async function requireFollower(store: CollectionStore, signal: AbortSignal | undefined): Promise<Follower> {
  let found = await inspectFollower(store, signal);
  if (found?.follower.formerOwner) {
    await store
      .write({ signal }, (tx) => tx.query(sql`select rag.adopt_functions()`))
      .catch((error: unknown) => {
        // The message below names the role that can do it.
        if (sqlState(error) !== '42501') throw error;
      });
    found = await inspectFollower(store, signal);
  }
  if (!found) throw new RagError('NOT_FOUND', `Collection ${quote(store.name)} follows no table. Call follow() first.`);
  if (!found.problem) return found.follower;
  throw new RagError(
    'FOLLOWER_BROKEN',
    `Collection ${quote(store.name)} cannot follow its table. ${found.problem} ${found.advice}`,
  );
}

export async function followerStats(tx: CollectionTransaction): Promise<FollowerStats> {
  const { id } = tx.collection;
  const [follower, [counts]] = await Promise.all([
    readFollower(tx),
    tx.query<Pick<FollowerStats, 'queued' | 'failed' | 'lagMs'>>(sql`
      select coalesce(sum(size) filter (where error is null), 0)::float8 as queued, count(error)::float8 as failed,
        coalesce(ceil(1000 * extract(epoch from clock_timestamp() - min(at) filter (where error is null))), 0)::float8 as "lagMs"
      from (
        select 1 as size, at, error from rag.queue where collection_id = ${id}
        union all select cardinality(ids), at, null from rag.changes where collection_id = ${id}
        union all select 1, at, null from rag.truncations where collection_id = ${id}) waiting`),
  ]);
  const { table, definition, needsRescan, isScanning } = follower!;
  return { table: table ?? definition.table, ...counts!, isBackfilling: needsRescan || isScanning };
}

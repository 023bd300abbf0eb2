// The workers' queue. It has one entry for each document, and only the holder of that entry may write the document.
// So a worker that read a row before it was deleted always finishes before the one that applies the delete.

import { randomUUID } from 'node:crypto';
import type { Sql } from '../../db/sql.js';
import { raw, sql, table } from '../../db/sql.js';
import type { Queryable } from '../../db/transaction.js';
import { withCommit } from '../../db/transaction.js';
import type { CollectionState } from '../../store/catalog.js';
import { inSeconds, leaseSeconds, renewing } from '../../store/lease.js';
import type { CollectionStore } from '../../store/store.js';
import { throwIfAborted, withGrace } from '../../support/abort.js';
import type { Follower } from './follower.js';
import { checkVersion, Superseded } from './follower.js';

export interface Entry {
  key: string;
  namespace: string;
  id: string;
  version: number;
}

export interface Removal {
  namespace: string;
  id: string;
  transactionId: string;
}

const changesPerStatement = 5000;
const idsPerStatement = 20_000;

/** Moves the changes so far into the queue, where those of one row become one entry. Returns the time that it began. */
export async function collectChanges(
  store: CollectionStore,
  follower: Follower,
  signal: AbortSignal | undefined,
): Promise<string> {
  let start: string | undefined;
  for (;;) {
    const rows = await store.write({ signal, keepsCache: true }, (tx) => {
      checkVersion(tx, follower);
      const { id } = tx.collection;
      const bound = sql`coalesce(${start ?? null}::text::timestamptz, statement_timestamp())`;
      // An entry that is held takes the new time, so that a row that changes all the time cannot keep a pass going.
      return withCommit(
        tx.query<{ bound: string; moved: number }>(sql`
          with oldest as (
              select ctid as address, cardinality(ids) as size from rag.changes where collection_id = ${id} and at <= ${bound}
              order by at limit ${changesPerStatement} for update),
            taken as (
              delete from rag.changes where ctid = any(array(
                select address from (select address, sum(size) over (rows unbounded preceding) - size as before from oldest) sums
                where before < ${idsPerStatement}))
              returning namespace, ids, at),
            queued as (
              insert into rag.queue (collection_id, namespace, document_id, key, at)
              select ${id}::int, namespace, id, encode(substr(sha256(convert_to(length(id) || ' ' || id || namespace, 'UTF8')), 1, 16), 'hex')::uuid, min(at)
              from taken, unnest(ids) as id group by namespace, id order by namespace collate "C", id collate "C"
              on conflict (collection_id, key) do update set version = queue.version + 1, error = null,
                at = case when queue.holder is null and queue.error is null then least(queue.at, excluded.at) else excluded.at end)
          select to_json(${bound}) as bound, count(*)::int as moved from taken`),
      );
    });
    start = rows![0]!.bound;
    if (rows![0]!.moved === 0) return start;
  }
}

/** One worker's hold on some entries. */
export class Lease {
  private readonly holder = randomUUID();
  private collectionId: number | undefined;

  constructor(
    private readonly store: CollectionStore,
    private readonly follower: Follower,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Takes up to `count` of the oldest entries that are free and not after `bound`. */
  async take(count: number, bound: string): Promise<Entry[]> {
    // Without the signal, since a cancelled commit could leave entries held that nobody knows of.
    throwIfAborted(this.signal);
    const taking = this.store.write({ keepsCache: true }, (tx) => {
      checkVersion(tx, this.follower);
      this.collectionId = tx.collection.id;
      return withCommit(
        tx.query<Entry>(sql`
          update rag.queue set holder = ${this.holder}, until = ${inSeconds(leaseSeconds)} where ctid = any(array(
            select ctid from rag.queue
            where collection_id = ${tx.collection.id} and error is null and at <= ${bound}::text::timestamptz
              and (until is null or until < clock_timestamp())
            order by at limit ${count} for update skip locked))
          returning key, namespace, document_id as id, version`),
      );
    });
    return (await withGrace(taking, this.signal))!;
  }

  /** Renews the lease while `work` runs, and frees what it leaves unfinished. */
  async holding(entries: Entry[], work: () => Promise<void>): Promise<void> {
    const set = (values: Sql): Promise<void> =>
      this.store.cleanUp(sql`update rag.queue set ${values} where ${this.holds(entries)}`, this.signal);
    try {
      await renewing(() => set(sql`until = ${inSeconds(leaseSeconds)}`), work, this.signal);
    } catch (error) {
      await set(raw('holder = null, until = null')).catch(() => {});
      throw error;
    }
  }

  /** Stops a worker that has lost these entries, and otherwise keeps others from taking them until it commits. */
  async confirm(tx: Queryable & { collection: CollectionState }, entries: Entry[]): Promise<void> {
    checkVersion(tx, this.follower);
    const [row] = await tx.query<{ count: number }>(
      sql`select count(*)::int as count from (select from rag.queue where ${this.holds(entries)} for key share) held`,
    );
    if (row!.count !== entries.length) throw new Superseded();
  }

  /** `removals` are those that were there when the rows were read. An entry that has changed since then stays. */
  async finish(entries: Entry[], errors: Map<Entry, string>, removals: Removal[]): Promise<void> {
    await this.store.write({ signal: this.signal, keepsCache: true }, async (tx) => {
      await this.confirm(tx, entries);
      const { id } = tx.collection;
      const done = table('k', entries, {
        collection_id: ['int', () => id],
        key: ['uuid', ({ key }) => key],
        version: ['int', ({ version }) => version],
        error: ['text', (entry) => errors.get(entry)],
      });
      const isSame = raw('queue.collection_id = k.collection_id and queue.key = k.key');
      const seen = table('k', removals, {
        collection_id: ['int', () => id],
        namespace: ['text', ({ namespace }) => namespace],
        document_id: ['text', (removal) => removal.id],
        transaction_id: ['bigint', ({ transactionId }) => transactionId],
      });
      return withCommit(
        Promise.all([
          tx.query(
            sql`delete from rag.queue using ${done} where ${isSame} and queue.version = k.version and k.error is null`,
          ),
          tx.query(sql`
            update rag.queue set holder = null, until = null, error = case when queue.version = k.version then k.error end
            from ${done} where ${isSame}`),
          removals.length > 0 &&
            tx.query(sql`
              delete from rag.removals using ${seen}
              where (removals.collection_id, removals.namespace, removals.document_id, removals.transaction_id)
                = (k.collection_id, k.namespace, k.document_id, k.transaction_id)`),
        ]),
      );
    });
  }

  private holds(entries: Entry[]): Sql {
    const keys = table('k', entries, {
      collection_id: ['int', () => this.collectionId],
      key: ['uuid', ({ key }) => key],
    });
    return sql`(collection_id, key) in (select * from ${keys}) and holder = ${this.holder}`;
  }
}

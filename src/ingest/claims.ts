// Leases on texts that are being embedded, so that workers share the work and hold no connection while they wait.

import type { Sql } from '../db/sql.js';
import { array, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope, keyed, matchesScope } from '../store/keys.js';
import { inSeconds, leaseSeconds, renewing } from '../store/lease.js';
import type { NamespaceStore } from '../store/store.js';
import { withGrace } from '../support/abort.js';

const secondsAfterFailure = 600;

/** Deletes the rows of `rag.claims` that meet a condition, apart from those that a worker is changing. */
export const deleteClaims = (condition: Sql): Sql =>
  sql`delete from rag.claims where ctid = any(array(select ctid from rag.claims where ${condition} for update skip locked))`;

const matching = (tx: NamespaceTransaction, ids: string[]): Sql =>
  sql`${inScope('claims', tx)} and space_id = ${tx.space!.id} and content_id = any(${array('uuid', ids)})`;

const locked = (tx: NamespaceTransaction, ids: string[]): Sql =>
  sql`ctid = any(array(select ctid from rag.claims where ${matching(tx, ids)} order by content_id for update))`;

async function stillStored(tx: NamespaceTransaction, ids: string[]): Promise<Set<string>> {
  const rows = await tx.query<{ id: string }>(sql`
    select distinct id from ${keyed(tx, ids, { chunk_id: ['uuid', (id) => id] })}, rag.chunks
    where ${matchesScope('chunks')} and chunks.id = k.chunk_id`);
  return new Set(rows.map(({ id }) => id));
}

/** Forgets the refused texts that no chunk has any longer. In a snapshot that could fail, so there they expire instead. */
export async function deleteOrphanedClaims(tx: NamespaceTransaction): Promise<void> {
  if (tx.snapshot) return;
  const failed = sql`${inScope('claims', tx)} and failed`;
  const ids = (await tx.query<{ id: string }>(sql`select content_id as id from rag.claims where ${failed}`)).map(
    ({ id }) => id,
  );
  if (ids.length === 0) return;
  const present = await stillStored(tx, ids);
  await tx.query(
    deleteClaims(
      sql`${failed} and content_id = any(${array(
        'uuid',
        ids.filter((id) => !present.has(id)),
      )})`,
    ),
  );
}

export class Claims {
  /** The last transaction, for the key of the rows. */
  private last: NamespaceTransaction | undefined;

  constructor(
    private readonly store: NamespaceStore,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Takes what is free, in id order so that workers cannot deadlock. Tells which others are waiting after a failure. */
  async take(ids: string[], retriesFailed: boolean): Promise<{ taken: Set<string>; postponed: Set<string> }> {
    const [taken, postponed] = await this.run((tx) => [
      sql`
        insert into rag.claims (collection_id, namespace, space_id, content_id, until, failed)
        select ${tx.collection.id}::int, ${tx.namespace}::text, ${tx.space!.id}::int, id, ${inSeconds(leaseSeconds)}, false
        from unnest(${array('uuid', [...new Set(ids)])}) as id order by id
        on conflict (collection_id, namespace, space_id, content_id) do update set until = excluded.until, failed = false
        where claims.until < now() or (claims.failed and ${retriesFailed})
        returning content_id as id`,
      sql`select content_id as id from rag.claims where ${matching(tx, ids)} and failed`,
    ]);
    return { taken: new Set(taken), postponed: new Set(postponed) };
  }

  /** Renews the leases while `work` runs. One that is lost costs at most a second embedding of the same text. */
  async holding<T>(ids: string[], work: () => Promise<T>): Promise<T> {
    const renew = (): Promise<unknown> =>
      this.run((tx) => [
        sql`update rag.claims set until = ${inSeconds(leaseSeconds)} where ${locked(tx, ids)} and not failed`,
      ]);
    try {
      return await renewing(renew, work, this.signal);
    } finally {
      await this.store
        .cleanUp(sql`delete from rag.claims where ${locked(this.last!, ids)} and not failed`, this.signal)
        .catch(() => {});
    }
  }

  /** A text whose chunks have been deleted meanwhile is not marked, so that `holding` deletes its claim. */
  async markFailed(ids: string[]): Promise<void> {
    const marking = this.store.write({ keepsCache: true }, async (tx) => {
      const present = await stillStored(tx, ids);
      await tx.query(sql`
        update rag.claims set failed = true, until = ${inSeconds(secondsAfterFailure)}
        where ${locked(tx, [...present])}`);
    });
    await withGrace(marking, this.signal);
  }

  private async run(statements: (tx: NamespaceTransaction) => Sql[]): Promise<string[][]> {
    const running = this.store.write({ keepsCache: true }, (tx) => {
      this.last = tx;
      return withCommit(Promise.all(statements(tx).map((statement) => tx.query<{ id: string }>(statement))));
    });
    return (await withGrace(running, this.signal))!.map((rows) => rows.map(({ id }) => id));
  }
}

// Leases on texts that are being embedded, so that workers share the work and hold no connection while they wait.

import { array, type Sql, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import type { Scope, Target } from '../store/access.js';
import { sessionSettings } from '../store/access.js';

const leaseSeconds = 12;
const secondsAfterFailure = 600;

export class Claims {
  constructor(
    private readonly scope: Scope,
    private readonly target: Target,
  ) {}

  /** Takes what is free, in id order so that workers cannot deadlock. Tells which others are waiting after a failure. */
  async take(ids: string[], retriesFailed: boolean): Promise<{ taken: Set<string>; resting: Set<string> }> {
    const { collection, namespace, space } = this.target;
    const [taken, resting] = await this.run(
      sql`
        insert into rag.claims (collection_id, namespace, space_id, content_id, until, failed)
        select ${collection.id}::int, ${namespace}::text, ${space!.id}::int, id, ${inSeconds(leaseSeconds)}, false
        from unnest(${array('uuid', [...new Set(ids)])}) as id order by id
        on conflict (collection_id, namespace, space_id, content_id) do update set until = excluded.until, failed = false
        where claims.until < now() or (claims.failed and ${retriesFailed})
        returning content_id as id`,
      sql`select content_id as id from rag.claims where ${this.matching(ids)} and failed`,
    );
    return { taken: new Set(taken), resting: new Set(resting) };
  }

  /** Renews the leases while `work` runs. Those of a process that dies run out within seconds. */
  async holding<T>(ids: string[], work: () => Promise<T>): Promise<T> {
    const renew = sql`update rag.claims set until = ${inSeconds(leaseSeconds)} where ${this.locked(ids)} and not failed`;
    // A lease that is lost costs at most a second embedding of the same text.
    const timer = setInterval(() => this.run(renew).catch(() => {}), (leaseSeconds * 1000) / 3);
    try {
      return await work();
    } finally {
      clearInterval(timer);
      await this.run(sql`delete from rag.claims where ${this.locked(ids)} and not failed`).catch(() => {});
    }
  }

  async markFailed(ids: string[]): Promise<void> {
    await this.run(
      sql`update rag.claims set failed = true, until = ${inSeconds(secondsAfterFailure)} where ${this.locked(ids)}`,
    );
  }

  private matching(ids: string[]): Sql {
    const { collection, namespace, space } = this.target;
    return sql`collection_id = ${collection.id} and namespace = ${namespace} and space_id = ${space!.id} and content_id = any(${array('uuid', ids)})`;
  }

  private locked(ids: string[]): Sql {
    return sql`ctid = any(array(select ctid from rag.claims where ${this.matching(ids)} order by content_id for update))`;
  }

  private run(...statements: Sql[]): Promise<string[][]> {
    return transact(this.scope.driver, 'write', undefined, async (tx) => {
      tx.use(sessionSettings(this.scope, this.target.collection));
      const results = await Promise.all(statements.map((statement) => tx.query<{ id: string }>(statement)));
      return results.map((rows) => rows.map(({ id }) => id));
    });
  }
}

const inSeconds = (seconds: number): Sql => sql`now() + ${seconds}::int * interval '1 second'`;

// Removing what a namespace leaves behind once its last document is gone.
//
// Writers that overlap leave rows in `rag.terms` that only add up to zero, and each may still see the other's documents.
// So this runs after the commit of a delete, and the last writer to commit finds the namespace empty.

import { namespaceLock } from '../db/locks.js';
import { type Sql, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { inBatches, mergeTerms } from '../keyword/terms.js';
import { nextTerms } from '../keyword/upkeep.js';
import { inScope, type NamespaceTransaction } from '../store/keys.js';
import { deleteEndedLeases } from '../store/lease.js';
import type { CollectionStore, NamespaceStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';
import { slices } from '../support/concurrency.js';
import { deleteClaims } from './claims.js';

const ownLeases = ({ collection, namespace }: NamespaceTransaction): Sql =>
  sql`name = ${collection.name} and namespace = ${namespace}`;

const sweepLater = (store: NamespaceStore): Promise<void> => sweepIfEmpty(store, withTimeout(undefined, 60_000));

/** Does nothing, and takes no lock, unless the namespace is empty and has left something. */
export async function sweepIfEmpty(store: NamespaceStore, signal: AbortSignal | undefined): Promise<void> {
  // In a serializable transaction, these reads would conflict with every other writer.
  const isPlain = sql`current_setting('transaction_isolation') <> 'serializable'`;
  const rows = await store.read(signal, (tx) =>
    withCommit(
      Promise.all([
        tx.query<{ hasLeft: boolean; transaction: string | null }>(sql`
          select txid_current_if_assigned()::text as transaction, case when ${isPlain} then
            exists (select from rag.terms where ${inScope('terms', tx)}) or exists (select from rag.claims where ${inScope('claims', tx)})
            or exists (select from rag.leases where ${ownLeases(tx)}) end as "hasLeft"`),
        // Apart, because on Citus the documents are not where the other tables are.
        tx.query(sql`select from rag.documents where ${isPlain} and ${inScope('documents', tx)} limit 1`),
      ]),
    ),
  );
  const { hasLeft, transaction } = rows?.[0][0] ?? {};
  if (transaction) store.afterCommit(transaction, sweepLater);
  if (!hasLeft || rows![1].length > 0) return;
  // Two sweeps at once could each take one half of a pair of rows. In the app's transaction the lock would last too long.
  const locks = store.database.isAppTransaction ? [] : [namespaceLock(store.name, store.namespace)];
  await store.write({ signal, keepsCache: true, locks }, async (tx) => {
    await Promise.all([
      tx.query(deleteClaims(sql`${inScope('claims', tx)} and (failed or until < now())`)),
      tx.query(deleteEndedLeases(ownLeases(tx))),
    ]);
    // In a snapshot, locking a row that another writer has replaced would fail the app's transaction.
    if (tx.snapshot) return;
    const scope = inScope('terms', tx);
    for (
      let page = await nextTerms(tx, scope, undefined);
      page.length > 0;
      page = await nextTerms(tx, scope, page.at(-1))
    ) {
      for (const terms of inBatches(page)) await (await mergeTerms(tx, terms, true)).saved;
    }
  });
}

/** The namespaces that have words but no documents. It takes two index lookups for each namespace. */
export async function findEmptiedNamespaces(
  store: CollectionStore,
  signal: AbortSignal | undefined,
): Promise<string[]> {
  const rows = await store.read(signal, async (tx) => {
    const { id } = tx.collection;
    const names = await tx.query<{ name: string }>(sql`
      with recursive found as (
        select min(namespace) as name from rag.terms where collection_id = ${id}
        union all
        select (select min(namespace) from rag.terms where collection_id = ${id} and namespace > name) from found where name is not null)
      select name from found where name is not null`);
    const empty = [];
    for (const some of slices(names, 100)) {
      const counts = await Promise.all(
        some.map(({ name }) =>
          tx.query(sql`select from rag.documents where collection_id = ${id} and namespace = ${name} limit 1`),
        ),
      );
      empty.push(...some.filter((_, at) => counts[at]!.length === 0));
    }
    return empty;
  });
  return rows?.map(({ name }) => name) ?? [];
}

export async function sweepEmptiedNamespaces(store: CollectionStore, signal: AbortSignal | undefined): Promise<void> {
  for (const name of await findEmptiedNamespaces(store, signal)) await sweepIfEmpty(store.namespace(name), signal);
}

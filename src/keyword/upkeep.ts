// Work on all the terms of a namespace or a collection, a page at a time.

import type { Sql } from '../db/sql.js';
import { nothing, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { withCommit } from '../db/transaction.js';
import type { CollectionState } from '../store/catalog.js';
import type { CollectionStore } from '../store/store.js';
import { stemsOfTerms } from './stems.js';
import type { SizedTerm } from './terms.js';
import { inBatches, mergeTerms, storedBytes } from './terms.js';

export interface StoredTerm extends SizedTerm {
  namespace: string;
  rows: number;
  /** Its stems are not those that the dictionaries give now, as after an upgrade of Postgres. */
  isOutdated: boolean;
}

/** The next terms that meet `scope`, in order. `columns` are further aggregates of each term's rows. */
export async function nextTerms<More>(
  tx: Queryable & { collection: CollectionState },
  scope: Sql,
  after: StoredTerm | undefined,
  columns: Sql = nothing,
): Promise<(StoredTerm & More)[]> {
  const terms = await tx.query<StoredTerm & More & { stems: string[] | null }>(sql`
    select namespace, term, count(*)::int as rows, ${storedBytes} as bytes,
      json_agg(distinct stem) filter (where stem is not null) as stems ${columns}
    from rag.terms where ${scope} ${after ? sql`and (namespace, term) > (${after.namespace}, ${after.term})` : nothing}
    group by 1, 2 order by 1, 2 limit 1000`);
  const current = await stemsOfTerms(
    tx,
    terms.flatMap(({ term, stems }) => (stems ? term : [])),
  );
  return terms.map((one) => ({
    ...one,
    isOutdated: one.stems !== null && one.stems.toSorted().join() !== current.get(one.term)!.toSorted().join(),
  }));
}

/** Merges the rows of every term that has several, or outdated stems. */
export async function mergeAllTerms(store: CollectionStore, signal: AbortSignal | undefined): Promise<void> {
  for (let last: StoredTerm | undefined; ; ) {
    const page = await store.read(signal, (tx) => nextTerms(tx, sql`collection_id = ${tx.collection.id}`, last));
    last = page?.at(-1);
    if (!last) return;
    const due = page!.filter(({ rows, isOutdated }) => rows > 1 || isOutdated);
    for (const name of new Set(due.map(({ namespace }) => namespace))) {
      for (const terms of inBatches(due.filter(({ namespace }) => namespace === name)))
        await store
          .namespace(name)
          .write({ signal }, async (tx) => withCommit((await mergeTerms(tx, terms, true)).saved));
    }
  }
}

// The indexes that the migration to postings could not change, because the tables had rows.

import { withSession } from '../db/session.js';
import { identifier, raw, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { isMoved, postingIndexes } from '../store/catalog.js';
import type { CollectionStore } from '../store/store.js';
import { dropIndex } from '../vector/build.js';
import { sketchIndex } from '../vector/sketches.js';
import { describeIndex } from '../vector/status.js';

export const lateIndexes: Record<string, string> = { ...postingIndexes, ...sketchIndex };

/** Only collections that have not been moved are searched through it. */
export const tsvectorIndex = 'chunks_tsv_idx';

/** Builds those that are missing, and drops the GIN index once no collection needs it. */
export async function settleIndexes(store: CollectionStore, signal: AbortSignal | undefined): Promise<void> {
  const { database } = store;
  const { missing, dropsGin } = await transact(database.driver, 'read', signal, async (tx) => {
    const names = Object.keys(lateIndexes);
    const found = await Promise.all(names.map((name) => describeIndex(tx, name)));
    return {
      missing: names.filter((_, at) => !found[at]?.valid),
      dropsGin: (await describeIndex(tx, tsvectorIndex)) && (await database.catalog.loadAll(tx)).every(isMoved),
    };
  });
  if (missing.length === 0 && !dropsGin) return;
  try {
    await withSession(database, { signal }, async (session) => {
      for (const name of missing) {
        // The process that had the lock may have built it.
        if ((await describeIndex(session, name))?.valid) continue;
        await session.query(dropIndex(session, name));
        await session.query(
          sql`create index ${session.concurrently} ${identifier(name)} on ${raw(lateIndexes[name]!)}`,
        );
      }
      // Running processes learn of the new indexes before the old one goes.
      await session.query(sql`update rag.collections set revision = gen_random_uuid()`);
      if (dropsGin) await session.query(dropIndex(session, tsvectorIndex));
    });
  } catch (error) {
    if (!(error instanceof RagError) || !['PERMISSION_DENIED', 'SESSION_REQUIRED'].includes(error.code)) throw error;
    store.warn(
      'NO_INDEX',
      `The keyword indexes are not up to date, so searches or writes stay slower. ${error.message}`,
      error,
    );
  }
}

// Starting and ending. The triggers themselves are made by the SQL function `rag.install_follower`, which a migration defines.

import { requireOwner } from '../../db/session.js';
import { jsonb, literal, nothing, raw, sql } from '../../db/sql.js';
import type { CollectionState } from '../../store/catalog.js';
import { newestAnalysis } from '../../store/catalog.js';
import { documentBatches } from '../../store/documents.js';
import type { Handle } from '../../store/handle.js';
import type { CollectionTransaction } from '../../store/keys.js';
import { isRemoved } from '../../store/removals.js';
import type { CollectionStore, NamespaceStore } from '../../store/store.js';
import { checkCanWrite } from '../batch.js';
import { deleteByIds } from '../delete.js';
import { sweepEmptiedNamespaces } from '../sweep.js';
import { checkInitialSettings } from '../upsert.js';
import { adoptEmbedder } from './adopt.js';
import type { Definition, FollowOptions } from './definition.js';
import type { CatchUpResult } from './result.js';
import { catchUp, countRemaining, nothingApplied } from './worker.js';

/** Those that hold a follower's unfinished work. */
export const followerTables = ['changes', 'queue', 'removals', 'truncations'];

// The app's writes queue behind a statement that waits to lock its table, so ours gives up soon and tries again.
const briefly = { lock_timeout: 250 };

export async function follow(
  store: NamespaceStore,
  definition: Definition,
  {
    backfill,
    replace = false,
    onProgress,
    signal,
  }: Pick<FollowOptions, 'backfill' | 'replace' | 'onProgress' | 'signal'>,
): Promise<CatchUpResult> {
  await adoptEmbedder(store.handle, signal);
  const isInstalled = await store.read(signal, async (tx) => {
    checkCanWrite({ store, embedsNow: backfill !== 'later' }, tx);
    return (await tx.query(sql`select where rag.is_following(${tx.collection.id}, ${jsonb(definition)})`)).length > 0;
  });
  if (isInstalled === undefined) await checkInitialSettings(store.handle, signal);
  if (!isInstalled) {
    await store.allNamespaces().alter({ signal, creates: true }, async (tx) => {
      await requireOwner(tx, 'follow()');
      await tx.query(sql`select rag.install_follower(${store.name}, ${jsonb(definition)}, ${replace})`, {
        row_security: 'off',
        enable_seqscan: 'on',
      });
      // No shape is like this one, so the first pass still compares every row. But the embedder is now settled.
      await tx.query(
        sql`update rag.followers set shape = coalesce(shape, '') where collection_id = ${tx.collection.id}`,
      );
    });
  }
  if (backfill === 'later') return { ...nothingApplied(), remaining: await countRemaining(store.handle, signal) };
  return catchUp(store.handle, { signal, onProgress });
}

/** The embedder that it records is only for workers that name none, as the command does. See `adoptEmbedder`. */
export function followSql({ name, initial, embedder }: Handle, definition: Definition, replaces: boolean): string {
  const { language, metric, chunking } = initial;
  const space =
    embedder &&
    sql`
  INSERT INTO rag.spaces (collection_id, embedder, dimensions, state, server)
  SELECT created, ${embedder.id}, ${literal(embedder.dimensions)}, 'ready', ${embedder.server ?? null} WHERE created IS NOT NULL;`;
  const body = sql`
DECLARE
  created integer;
BEGIN
  INSERT INTO rag.collections (name, language, metric, max_tokens, overlap_tokens, analysis)
  VALUES (${name}, ${language}, ${metric}, ${raw([chunking.maxTokens, chunking.overlapTokens, newestAnalysis].join(', '))})
  ON CONFLICT (name) DO NOTHING RETURNING id INTO created;${space ?? nothing}
  PERFORM rag.follow(${name}, ${JSON.stringify(definition)}, ${raw(String(replaces))});
END
`
    .inlined()
    .compile().text;
  let tag = 'follow';
  while (body.includes(`$${tag}$`)) tag += '_';
  return `DO $${tag}$${body}$${tag}$;\n`;
}

/** The new version stops every worker at its next transaction. */
export async function dropTriggers(tx: CollectionTransaction): Promise<void> {
  const { id } = tx.collection;
  await requireOwner(tx, 'Removing the triggers of a followed table');
  await tx.query(sql`update rag.followers set is_active = false, version = default where collection_id = ${id}`);
  await tx.query(sql`delete from rag.queue where collection_id = ${id}`);
  await tx.query(sql`select rag.drop_triggers(${id})`, briefly);
}

/** Returns whether the collection follows a table. Removed rows stay hidden. */
export async function stopTriggers(store: CollectionStore): Promise<boolean> {
  const follower = (await store.state())?.collection.follower;
  if (follower?.isActive) await store.alter({}, dropTriggers);
  return Boolean(follower);
}

export async function unfollow(store: CollectionStore): Promise<boolean> {
  if (!(await stopTriggers(store))) return false;
  // Another process may call follow() meanwhile, which then stands.
  const isEnding = ({ collection }: { collection: CollectionState }): boolean =>
    collection.follower?.isActive === false;
  for await (const { namespace, ids } of documentBatches(store, undefined, 1000)) {
    await store
      .namespace(namespace)
      .write({}, async (tx) => isEnding(tx) && deleteByIds(tx, ids, isRemoved(tx.collection.id)));
  }
  await sweepEmptiedNamespaces(store, undefined);
  await store.alter({}, async (tx) => {
    if (!isEnding(tx)) return;
    const { id } = tx.collection;
    for (const table of followerTables) await tx.query(sql`delete from rag.${raw(table)} where collection_id = ${id}`);
    await tx.query(sql`update rag.followers set ended_at = now(), is_scanning = false where collection_id = ${id}`);
  });
  return true;
}

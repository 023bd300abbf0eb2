// A migration runs in tests as well as in production, so the first worker decides the embedder, and not the SQL.

import { sql } from '../../db/sql.js';
import { RagError } from '../../errors.js';
import { awaitsFirstPass, createSpace } from '../../store/catalog.js';
import type { Handle } from '../../store/handle.js';
import { CollectionStore } from '../../store/store.js';

/** Gives the handle's embedder to a collection that has another, if no worker has begun on it. */
export async function adoptEmbedder(handle: Handle, signal: AbortSignal | undefined): Promise<void> {
  const { embedder, initial } = handle;
  if (!embedder) return;
  try {
    await new CollectionStore(handle).cachedState(signal);
    return;
  } catch (error) {
    if (!(error instanceof RagError) || error.code !== 'EMBEDDER_MISMATCH') throw error;
  }
  const store = new CollectionStore({ ...handle, embedder: undefined });
  // A worker with the wrong embedder must not lock a collection that is in use. Its next step reports the mismatch.
  if (!(await store.read(signal, (tx) => awaitsFirstPass(tx, tx.collection)))) return;
  await store.alter({ signal }, async (tx) => {
    const { id, spaces, chunking } = tx.collection;
    if (!(await awaitsFirstPass(tx, tx.collection))) return;
    if (spaces.length === 0) await createSpace(tx, id, embedder, 'ready');
    await tx.query(sql`
      update rag.spaces set embedder = ${embedder.id}, dimensions = ${embedder.dimensions}, server = ${embedder.server ?? null}, center = null
      where collection_id = ${id}`);
    if (chunking.maxTokens <= (embedder.maxInputTokens ?? Infinity)) return;
    await tx.query(sql`
      update rag.collections set max_tokens = ${initial.chunking.maxTokens}, overlap_tokens = ${initial.chunking.overlapTokens},
        settings_version = settings_version + 1
      where id = ${id}`);
  });
}

// A change of model: a second space is filled and indexed while the first keeps serving.

import { requireSession } from '../db/session.js';
import { join, sql } from '../db/sql.js';
import { tokensFitting } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { EmbedOptions, EmbedResult } from '../ingest/pending.js';
import { embedPending, emptyResult, pendingChunks } from '../ingest/pending.js';
import type { Embedder } from '../models.js';
import type { Space } from '../store/catalog.js';
import { createSpace, isSpaceOf } from '../store/catalog.js';
import type { CollectionTransaction } from '../store/keys.js';
import { isEmbedded } from '../store/keys.js';
import { recipeFor } from '../store/recipes.js';
import type { CollectionStore } from '../store/store.js';
import { sleep } from '../support/abort.js';
import { quote } from '../support/check.js';
import { tidyLeftovers } from '../vector/build.js';
import type { IndexOptions } from '../vector/definition.js';
import { ensureIndex } from '../vector/ensure.js';
import { dropSketches } from '../vector/sketches.js';

/** Options of `reembed`. */
export interface ReembedOptions extends Omit<EmbedOptions, 'retryFailed'> {
  to: Embedder;
  /** For the new space's index. By default, it is of the same kind as the old one. */
  index?: IndexOptions;
}

/** Every step can be repeated, so calling it again resumes. */
export async function reembed(given: CollectionStore, { to, index, ...options }: ReembedOptions): Promise<EmbedResult> {
  const { signal } = options;
  const bare = given.withEmbedder(undefined);
  const store = given.filling(to);
  const { spaces } = await bare.requireExisting(signal);
  if (spaces.some((space) => space.index)) await requireSession(given.database, signal);
  const old = await bare.alter({ signal }, async (tx) => {
    const { collection } = tx;
    const { maxTokens } = collection.chunking;
    if (maxTokens > (to.maxInputTokens ?? Number.POSITIVE_INFINITY)) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `Chunks have up to ${maxTokens} tokens, but ${to.id} reads at most ${to.maxInputTokens}. Make them smaller first, with reconfigure() or \`pg-rag reconfigure --max-tokens ${tokensFitting(to)}\`.`,
      );
    }
    await createSpace(tx, collection.id, to, 'filling');
    return collection.spaces.findLast(({ state }) => state === 'ready')?.index;
  });

  const filled = await catchUp(store, { ...options, retryFailed: true });
  if (filled.failed.length > 0 && !(await hasVectors(store))) {
    throw new RagError('PROVIDER_FAILED', `${to.id} embedded none of the chunks. ${filled.failed[0]!.message}`);
  }
  const like: IndexOptions =
    old && !old.isAuto
      ? {
          type: old.type,
          m: old.m ?? undefined,
          efConstruction: old.efConstruction ?? undefined,
          quantization: old.quantization ?? undefined,
          targetRecall: old.targetRecall,
        }
      : { targetRecall: old?.targetRecall };
  await ensureIndex(store, { signal, ...(index ?? like) }, false);
  const total = await catchUp(store, { ...options, retryFailed: false }, filled);
  await store.alter({ signal }, (tx) =>
    tx.query(sql`update rag.spaces set state = 'ready' where id = ${tx.space!.id}`),
  );
  // Running handles move to the new recipe at once, so what they last wrote in the old one must not stay pending.
  return to.previous ? catchUp(store, { ...options, retryFailed: false }, total) : total;
}

/** Embeds what is pending, and waits for what other workers have claimed. Its counts go on from `before`. */
async function catchUp(store: CollectionStore, options: EmbedOptions, before = emptyResult()): Promise<EmbedResult> {
  const withEarlier = (pass: EmbedResult): EmbedResult => ({
    chunks: before.chunks + pass.chunks,
    embedded: before.embedded + pass.embedded,
    tokens: before.tokens + pass.tokens,
    claimed: pass.claimed,
    failed: [...before.failed, ...pass.failed],
  });
  const onProgress = (pass: EmbedResult): void => options.onProgress?.(withEarlier(pass));
  const total = withEarlier(await embedPending(store, { ...options, onProgress }));
  if (total.claimed === 0) return total;
  await sleep(500, options.signal);
  return catchUp(store, { ...options, retryFailed: false }, total);
}

async function hasVectors(store: CollectionStore): Promise<boolean> {
  const rows = await store.read(undefined, (tx) =>
    tx.query(
      sql`select from rag.embeddings where collection_id = ${tx.collection.id} and space_id = ${tx.space!.id} limit 1`,
    ),
  );
  return rows!.length > 0;
}

// The end of a change of model: one space goes, and no chunk is left without a vector for it.

const rowsPerDelete = 10_000;

/** Returns false if the collection has no such space. */
export async function dropEmbeddings(
  given: CollectionStore,
  embedderId: string,
  dimensions: number | undefined,
): Promise<boolean> {
  const store = given.withEmbedder(undefined);
  const spaces = (await store.state())?.collection.spaces ?? [];
  const own = given.embedder && recipeFor(spaces, given.embedder);
  const doomed = chooseSpace(spaces, embedderId, dimensions, own);
  if (!doomed) return false;
  // What the old version of the app wrote during the deploy has vectors only in the space that is about to go.
  const survivor = spaces.find((space) => space !== doomed && space.state === 'ready' && isSpaceOf(space, own));
  if (survivor) await catchUp(given, {});

  // Handles are refused from here on, and the rows go in batches, so that writers never wait long.
  await store.alter({}, async (tx) => {
    const others = tx.collection.spaces.filter(({ id, state }) => id !== doomed.id && state === 'ready');
    const isReady = tx.collection.spaces.some(({ id, state }) => id === doomed.id && state === 'ready');
    if (isReady && others.length === 0) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `${embedderId} is the only ready embedder of ${quote(store.name)}. Call reembed() first, or drop the collection.`,
      );
    }
    if (isReady) await refuseOnlyVectors(tx, doomed, others, survivor !== undefined);
    await tx.query(sql`update rag.spaces set state = 'filling', index = null where id = ${doomed.id}`);
  });
  await tidyLeftovers(store);
  await dropSketches(store, doomed.id);
  const deleteSome = async (tx: CollectionTransaction): Promise<number> => {
    // A reembed to the same model may have made the space ready again since.
    if (tx.collection.spaces.some(({ id, state }) => id === doomed.id && state === 'ready')) {
      throw new RagError('SETTINGS_MISMATCH', `reembed() has filled ${embedderId} again during this call.`);
    }
    const rows = sql`collection_id = ${tx.collection.id} and space_id = ${doomed.id}`;
    const keys = await tx.query<{ namespace: string; id: string }>(sql`
      select namespace, document_id as id from rag.embeddings where ${rows} order by 1, 2 limit ${rowsPerDelete}`);
    const last = keys.at(-1);
    if (last)
      await tx.query(
        sql`delete from rag.embeddings where ${rows} and (namespace, document_id) <= (${last.namespace}, ${last.id})`,
      );
    return keys.length;
  };
  while ((await store.write({}, deleteSome)) === rowsPerDelete);
  await store.alter({}, async (tx) => {
    while (await deleteSome(tx));
    await tx.query(sql`delete from rag.sketches where collection_id = ${tx.collection.id} and space_id = ${doomed.id}`);
    await tx.query(sql`delete from rag.claims where collection_id = ${tx.collection.id} and space_id = ${doomed.id}`);
    await tx.query(sql`delete from rag.spaces where id = ${doomed.id}`);
  });
  return true;
}

async function refuseOnlyVectors(
  tx: CollectionTransaction,
  doomed: Space,
  others: Space[],
  hasCaughtUp: boolean,
): Promise<void> {
  const lacksOthers = join(
    others.map((space) => pendingChunks(tx, space)),
    ' and ',
  );
  const [row] = await tx.query<{ count: number; example: string }>(sql`
    select count(*)::float8 as count, min(document_id) as example from rag.chunks
    where ${lacksOthers} and ${isEmbedded({ ...tx, space: doomed })}`);
  if (row!.count === 0) return;
  const next = others.at(-1)!.embedder;
  const remedy = hasCaughtUp
    ? `${next} refuses them, or an app still writes with the old embedder. Mend or delete those documents, and try again.`
    : `Call dropEmbeddings on a handle with ${next}, which embeds them first.`;
  throw new RagError(
    hasCaughtUp ? 'EMBEDDER_NOT_READY' : 'EMBEDDER_REQUIRED',
    `Chunks whose only vector is from ${doomed.embedder}: ${row!.count}, as in document ${quote(row!.example)}. ${remedy}`,
  );
}

// One model at two sizes has one id. The handle's own space is then not the one meant.
function chooseSpace(
  spaces: Space[],
  id: string,
  dimensions: number | undefined,
  own: Embedder | undefined,
): Space | undefined {
  const named = spaces.filter(
    (space) => space.embedder === id && space.dimensions === (dimensions ?? space.dimensions),
  );
  if (named.length <= 1) return named[0];
  const others = named.filter((space) => !isSpaceOf(space, own));
  if (others.length === 1) return others[0];
  throw new RagError(
    'INVALID_ARGUMENT',
    `The collection has ${id} at ${named.map((space) => space.dimensions).join(' and ')} dimensions. Say which to drop.`,
  );
}

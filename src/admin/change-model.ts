// A change of model: a second space is filled and indexed while the first keeps serving.

import { requireSession } from '../db/session.js';
import { join, sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { tokensFitting } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { EmbedOptions, EmbedResult } from '../ingest/pending.js';
import { embedPending, emptyResult, pendingChunks } from '../ingest/pending.js';
import type { Embedder } from '../models.js';
import type { Scope, Target } from '../store/access.js';
import { isSpaceOf, peek, pinned, read, write } from '../store/access.js';
import type { Space } from '../store/catalog.js';
import { createSpace } from '../store/catalog.js';
import { isEmbedded } from '../store/keys.js';
import { sleep } from '../support/abort.js';
import { quote } from '../support/check.js';
import { tidyLeftovers } from '../vector/build.js';
import type { IndexOptions } from '../vector/definition.js';
import { ensureIndex } from '../vector/ensure.js';
import { alter, existing } from './collections.js';

/** Options of `reembed`. */
export interface ReembedOptions extends Omit<EmbedOptions, 'retryFailed'> {
  to: Embedder;
  /** For the new space's index. By default, it is of the same kind as the old one. */
  index?: IndexOptions;
}

/** Every step can be repeated, so calling it again resumes. */
export async function reembed(given: Scope, { to, index, ...options }: ReembedOptions): Promise<EmbedResult> {
  const bare = await pinned({ ...given, embedder: undefined }, options.signal);
  const scope: Scope = { ...bare, embedder: to, acceptsFilling: true };
  const isIndexed = (await peek(bare, options.signal))?.collection.spaces.some((space) => space.index);
  if (isIndexed) await requireSession(given, options.signal);
  const old = await alter(bare, options.signal, async (tx, { collection }) => {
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

  const filled = await catchUp(scope, { ...options, retryFailed: true });
  if (filled.failed.length > 0 && !(await hasVectors(scope))) {
    throw new RagError('PROVIDER_FAILED', `${to.id} embedded none of the chunks. ${filled.failed[0]!.message}`);
  }
  const like: IndexOptions = old
    ? {
        type: old.type,
        m: old.m ?? undefined,
        efConstruction: old.efConstruction ?? undefined,
        quantization: old.quantization ?? undefined,
        targetRecall: old.targetRecall,
      }
    : {};
  await ensureIndex({ ...scope, spansNamespaces: true }, { signal: options.signal, ...(index ?? like) }, false);
  const total = await catchUp(scope, { ...options, retryFailed: false }, filled);
  await alter(scope, options.signal, (tx, { space }) =>
    tx.query(sql`update rag.spaces set state = 'ready' where id = ${space!.id}`),
  );
  return total;
}

/** Embeds what is pending, and waits for what other workers have claimed. Its counts go on from `before`. */
export async function catchUp(scope: Scope, options: EmbedOptions, before = emptyResult()): Promise<EmbedResult> {
  const withEarlier = (pass: EmbedResult): EmbedResult => ({
    chunks: before.chunks + pass.chunks,
    embedded: before.embedded + pass.embedded,
    tokens: before.tokens + pass.tokens,
    claimed: pass.claimed,
    failed: [...before.failed, ...pass.failed],
  });
  const onProgress = (pass: EmbedResult): void => options.onProgress?.(withEarlier(pass));
  const total = withEarlier(await embedPending(scope, { ...options, onProgress }));
  if (total.claimed === 0) return total;
  await sleep(500, options.signal);
  return catchUp(scope, { ...options, retryFailed: false }, total);
}

function hasVectors(scope: Scope): Promise<boolean> {
  return read({ ...scope, spansNamespaces: true }, undefined, async (tx, found) => {
    const { collection, space } = existing(scope, found);
    const rows = await tx.query(
      sql`select 1 from rag.embeddings where collection_id = ${collection.id} and space_id = ${space!.id} limit 1`,
    );
    return rows.length > 0;
  });
}

// The end of a change of model: one space goes, and no chunk is left without a vector for it.

const rowsPerDelete = 10_000;

/** Returns false if the collection has no such space. */
export async function dropEmbeddings(
  given: Scope,
  embedderId: string,
  dimensions: number | undefined,
): Promise<boolean> {
  const scope = await pinned({ ...given, embedder: undefined });
  const own = given.embedder;
  const spaces = (await peek(scope))?.collection.spaces ?? [];
  const doomed = chooseSpace(spaces, embedderId, dimensions, own);
  if (!doomed) return false;
  // What the old version of the app wrote during the deploy has vectors only in the space that is about to go.
  const survivor = spaces.find((space) => space !== doomed && space.state === 'ready' && isSpaceOf(space, own));
  if (survivor) await catchUp({ ...scope, embedder: own }, {});

  // Handles are refused from here on, and the rows go in batches, so that writers never wait long.
  await alter(scope, undefined, async (tx, target) => {
    const others = target.collection.spaces.filter(({ id, state }) => id !== doomed.id && state === 'ready');
    if (doomed.state === 'ready' && others.length === 0) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `${embedderId} is the only ready embedder of ${quote(scope.name)}. Call reembed() first, or drop the collection.`,
      );
    }
    if (doomed.state === 'ready') await refuseOnlyVectors(tx, target, doomed, others, survivor !== undefined);
    await tx.query(sql`update rag.spaces set state = 'filling', index = null where id = ${doomed.id}`);
  });
  await tidyLeftovers(scope, scope.name);
  const deleteSome = async (tx: Transaction, target: Target | undefined): Promise<number> => {
    const rows = sql`collection_id = ${existing(scope, target).collection.id} and space_id = ${doomed.id}`;
    const keys = await tx.query<{ namespace: string; id: string }>(sql`
      select namespace, document_id as id from rag.embeddings where ${rows} order by 1, 2 limit ${rowsPerDelete}`);
    const last = keys.at(-1);
    if (last)
      await tx.query(
        sql`delete from rag.embeddings where ${rows} and (namespace, document_id) <= (${last.namespace}, ${last.id})`,
      );
    return keys.length;
  };
  while ((await write({ ...scope, spansNamespaces: true }, {}, deleteSome)) === rowsPerDelete);
  await alter(scope, undefined, async (tx, target) => {
    while (await deleteSome(tx, target));
    await tx.query(
      sql`delete from rag.claims where collection_id = ${target.collection.id} and space_id = ${doomed.id}`,
    );
    await tx.query(sql`delete from rag.spaces where id = ${doomed.id}`);
  });
  return true;
}

async function refuseOnlyVectors(
  tx: Transaction,
  target: Target,
  doomed: Space,
  others: Space[],
  hasCaughtUp: boolean,
): Promise<void> {
  const lacksOthers = join(
    others.map((space) => pendingChunks(target, space)),
    ' and ',
  );
  const [row] = await tx.query<{ count: number; example: string }>(sql`
    select count(*)::float8 as count, min(document_id) as example from rag.chunks
    where ${lacksOthers} and ${isEmbedded({ ...target, space: doomed })}`);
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

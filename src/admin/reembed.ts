// A change of model: a second space is filled and indexed while the first keeps serving.

import { sleep } from '../abort.js';
import { quote } from '../check.js';
import { createSpace, type Space } from '../db/catalog.js';
import { isSpaceOf, read, resolve, type Scope, type Target, write } from '../db/scope.js';
import { sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { RagError } from '../errors.js';
import { ensureIndex } from '../indexes/ensure.js';
import { tidyLeftovers } from '../indexes/leftovers.js';
import type { IndexOptions } from '../indexes/options.js';
import { type EmbedOptions, type EmbedResult, embedPending, emptyResult } from '../ingest/pending.js';
import type { Embedder } from '../models.js';
import { alter, existing } from './collections.js';

/** Options of `reembed`. */
export interface ReembedOptions extends Omit<EmbedOptions, 'retryFailed'> {
  to: Embedder;
  /** For the new space's index. By default, it is of the same kind as the old one. */
  index?: IndexOptions;
}

const rowsPerDelete = 10_000;

/** Every step can be repeated, so calling it again resumes. */
export async function reembed(given: Scope, { to, index, ...options }: ReembedOptions): Promise<EmbedResult> {
  const bare = { ...given, embedder: undefined };
  const scope: Scope = { ...given, embedder: to, acceptsFilling: true };
  const old = await alter(bare, async (tx, { collection }) => {
    const { maxTokens } = collection.chunking;
    if (maxTokens > (to.maxInputTokens ?? Number.POSITIVE_INFINITY)) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `Chunks have up to ${maxTokens} tokens, but ${to.id} reads at most ${to.maxInputTokens}. Call reconfigure() with smaller chunks first.`,
      );
    }
    await createSpace(tx, collection.id, to, 'filling');
    return collection.spaces.findLast(({ state }) => state === 'ready')?.index;
  });

  const filled = await catchUp(scope, { ...options, retryFailed: true }, emptyResult());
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
  await alter(scope, (tx, { space }) => tx.query(sql`update rag.spaces set state = 'ready' where id = ${space!.id}`));
  return total;
}

/** Embeds what is pending, and waits for what other workers have claimed. Its counts go on from `before`. */
async function catchUp(scope: Scope, options: EmbedOptions, before: EmbedResult): Promise<EmbedResult> {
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

/** Returns false if the collection has no such space. */
export async function dropEmbeddings(
  given: Scope,
  embedderId: string,
  dimensions: number | undefined,
): Promise<boolean> {
  const scope = { ...given, embedder: undefined };
  const own = given.embedder;
  const spaces = (await resolve(scope))?.collection.spaces ?? [];
  const doomed = chooseSpace(spaces, embedderId, dimensions, own);
  if (!doomed) return false;
  // What the old version of the app wrote during the deploy has vectors only in the space that is about to go.
  const survivor = spaces.find((space) => space !== doomed && space.state === 'ready' && isSpaceOf(space, own));
  if (survivor) await embedPending(given, {});

  // Handles are refused from here on, and the rows go in batches, so that writers never wait long.
  await alter(scope, (tx, { collection }) => {
    if (doomed.state === 'ready' && !collection.spaces.some(({ id, state }) => id !== doomed.id && state === 'ready')) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `${embedderId} is the only ready embedder of ${quote(scope.name)}. Call reembed() first, or drop the collection.`,
      );
    }
    return tx.query(sql`update rag.spaces set state = 'filling', index = null where id = ${doomed.id}`);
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
  await alter(scope, async (tx, target) => {
    while (await deleteSome(tx, target));
    await tx.query(
      sql`delete from rag.claims where collection_id = ${target.collection.id} and space_id = ${doomed.id}`,
    );
    await tx.query(sql`delete from rag.spaces where id = ${doomed.id}`);
  });
  return true;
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

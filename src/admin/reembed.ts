// A change of model: a second space is filled and indexed while the first keeps serving.

import { sleep } from '../abort.js';
import { createSpace } from '../db/catalog.js';
import { peek, pinned, read, type Scope } from '../db/scope.js';
import { sql } from '../db/sql.js';
import { tokensFitting } from '../embed/validate.js';
import { RagError } from '../errors.js';
import { ensureIndex } from '../indexes/ensure.js';
import type { IndexOptions } from '../indexes/options.js';
import { requireSession } from '../indexes/session.js';
import { type EmbedOptions, type EmbedResult, embedPending, emptyResult } from '../ingest/pending.js';
import type { Embedder } from '../models.js';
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

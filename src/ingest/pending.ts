// Embeds the chunks that have no vector in a space: the one mechanism behind embed: 'later' and reembed().

import type { PlacedText } from '../chunk/context.js';
import { nothing, type Sql, sql } from '../db/sql.js';
import { type EmbedContext, embedDocuments, embedQuery } from '../embed/batch.js';
import { notify, RagError } from '../errors.js';
import type { Scope, Target } from '../store/access.js';
import { publicNamespace, read, requireEmbedder, write } from '../store/access.js';
import type { Space } from '../store/catalog.js';
import type { ChunkKey } from '../store/keys.js';
import { chunkKeyColumns, isEmbedded, keyed, keyOf, matchesChunk, sameDocument } from '../store/keys.js';
import { is, quote } from '../support/check.js';
import { Claims } from './claims.js';
import { contentIdOf } from './split.js';
import { storedVectors, toEmbedInputs } from './vectors.js';
import { insertEmbeddings, lockDocuments } from './write.js';

/** What `embedPending` did. */
export interface EmbedResult {
  /** Chunks that got a vector. */
  chunks: number;
  /** Texts sent to the embedder, and their length in cl100k tokens. */
  embedded: number;
  tokens: number;
  /** Chunks left to other workers, who had claimed them. */
  claimed: number;
  /** Chunks that the embedder refuses. They stay pending, and are found by keyword. */
  failed: { namespace: string | null; documentId: string; chunkIndex: number; message: string }[];
}

/** Options of `embedPending`. */
export interface EmbedOptions {
  /** With `false`, a text that failed is left alone for ten minutes, as suits a polling worker. Default true. */
  retryFailed?: boolean;
  onProgress?: (progress: EmbedResult) => void;
  signal?: AbortSignal;
}

export const embedChecks = { retryFailed: is.boolean, onProgress: is.function, signal: is.signal };

type Pending = ChunkKey & PlacedText & { namespace: string; position: number; contentId: string };

const chunksPerPage = 500;
const mostFailures = 100;

/** The rows of `chunks` that have no vector in the space. */
export const pendingChunks = (target: Target, space: Space): Sql =>
  sql`chunks.collection_id = ${target.collection.id} and not ${isEmbedded({ ...target, space })}`;

/** One pass over every namespace. */
export async function embedPending(scope: Scope, options: EmbedOptions): Promise<EmbedResult> {
  requireEmbedder(scope, 'embedPending()');
  const total = emptyResult();
  // A tenant with very many refused texts is given up for this pass, which fails only after it has served the others.
  const givenUp = new Map<string, RagError>();
  for (let last: Pending | undefined; ; ) {
    const { target, page } = await nextPage(scope, last, options.signal);
    if (page.length === 0) break;
    last = page.at(-1);
    for (const namespace of new Set(page.map((chunk) => chunk.namespace))) {
      if (givenUp.has(namespace)) continue;
      const chunks = page.filter((chunk) => chunk.namespace === namespace);
      const failures = await embedInNamespace(
        { ...scope, namespace },
        { ...target!, namespace },
        chunks,
        options,
        total,
      );
      if (failures > mostFailures) givenUp.set(namespace, tooManyRefused(total.failed.at(-1)!));
    }
    notify(options.onProgress, structuredClone(total));
  }
  const [failure] = givenUp.values();
  if (failure) throw failure;
  return total;
}

function tooManyRefused({ namespace, documentId, message }: EmbedResult['failed'][number]): RagError {
  const place = `document ${quote(documentId)}${namespace === null ? '' : ` of namespace ${quote(namespace)}`}`;
  return new RagError(
    'PROVIDER_FAILED',
    `Over ${mostFailures} texts were refused, as in ${place}, so the rest of that namespace was left pending. ${message}`,
  );
}

export const emptyResult = (): EmbedResult => ({ chunks: 0, embedded: 0, tokens: 0, claimed: 0, failed: [] });

function nextPage(
  scope: Scope,
  last: Pending | undefined,
  signal: AbortSignal | undefined,
): Promise<{ target: Target | undefined; page: Pending[] }> {
  return read({ ...scope, spansNamespaces: true }, signal, async (tx, target) => {
    if (!target) return { target, page: [] };
    const after =
      last &&
      sql`and (chunks.namespace, document_id, chunks.id) > (${last.namespace}, ${last.documentId}, ${last.chunkId}::uuid)`;
    const rows = await tx.queryAndFinish<Pending>(sql`
      select namespace, document_id as "documentId", id as "chunkId", position, text, headings, table_header as "tableHeader",
        (select title from rag.documents where ${sameDocument('documents', 'chunks')}) as title
      from rag.chunks where ${pendingChunks(target, target.space!)} ${after ?? nothing}
      order by namespace, document_id, id limit ${chunksPerPage}`);
    return { target, page: rows.map((row) => ({ ...row, contentId: contentIdOf(row) })) };
  });
}

/** Returns how many texts were refused. */
async function embedInNamespace(
  scope: Scope,
  target: Target,
  chunks: Pending[],
  { retryFailed = true, signal }: EmbedOptions,
  total: EmbedResult,
): Promise<number> {
  const claims = new Claims(scope, target);
  const { taken, resting } = await claims.take(
    chunks.map(({ contentId }) => contentId),
    retryFailed,
  );
  const ours = chunks.filter(({ contentId }) => taken.has(contentId));
  total.claimed += chunks.filter(({ contentId }) => !taken.has(contentId) && !resting.has(contentId)).length;
  if (ours.length === 0) return 0;

  return claims.holding([...taken], async () => {
    // Looked up after the claim, which also finds what another worker has just finished.
    const vectors = await read(scope, signal, (tx) => storedVectors(tx, target, target.space!, [...taken]));
    const missing = new Map(
      ours.filter(({ contentId }) => !vectors.has(contentId)).map((chunk) => [chunk.contentId, chunk]),
    );
    const context = { embedder: scope.embedder!, emit: scope.emit, signal };
    const failures = new Map<string, RagError>();
    try {
      await embedAround(context, target, [...missing.values()], vectors, failures, total);
    } finally {
      // What was paid for is stored even if the rest failed.
      const done = ours.flatMap((chunk) =>
        vectors.has(chunk.contentId) ? { ...chunk, vector: vectors.get(chunk.contentId) } : [],
      );
      if (done.length > 0) total.chunks += await store(scope, target, done);
      if (failures.size > 0) await claims.markFailed([...failures.keys()]);
    }
    for (const { contentId, documentId, position } of ours.filter((chunk) => failures.has(chunk.contentId))) {
      const cause = failures.get(contentId)!;
      total.failed.push({
        namespace: publicNamespace(scope),
        documentId,
        chunkIndex: position,
        message: cause.message,
      });
      const message = `Chunk ${position} of document ${quote(documentId)} could not be embedded. ${cause.message}`;
      scope.emit({ type: 'warning', code: 'EMBED_FAILED', collection: scope.name, message, cause });
    }
    return failures.size;
  });
}

/** Halves a failing batch until the texts at fault stand alone. If even a plain word fails, the fault is not theirs. */
async function embedAround(
  context: EmbedContext,
  target: Target,
  chunks: Pending[],
  vectors: Map<string, Float32Array>,
  failures: Map<string, RagError>,
  total: EmbedResult,
): Promise<void> {
  if (chunks.length === 0 || failures.size > mostFailures) return;
  try {
    const inputs = await toEmbedInputs(context.embedder, chunks);
    await embedDocuments(context, target.collection.metric, inputs, (at, vector) => {
      vectors.set(chunks[at]!.contentId, vector);
      total.embedded++;
      total.tokens += inputs[at]!.tokens;
    });
  } catch (error) {
    if (!(error instanceof RagError) || !['PROVIDER_FAILED', 'INVALID_VECTOR', 'LIMIT_EXCEEDED'].includes(error.code))
      throw error;
    await embedQuery(context, 'hello');
    const left = chunks.filter(({ contentId }) => !vectors.has(contentId));
    if (chunks.length === 1) failures.set(chunks[0]!.contentId, error);
    else
      for (const half of [left.slice(0, left.length >> 1), left.slice(left.length >> 1)])
        await embedAround(context, target, half, vectors, failures, total);
  }
}

async function store(
  scope: Scope,
  { space }: Target,
  chunks: (ChunkKey & { vector: Float32Array | undefined })[],
): Promise<number> {
  return write(scope, {}, async (tx, target) => {
    // The collection was swapped or dropped meanwhile.
    if (target?.space?.id !== space!.id) return 0;
    // With their documents locked, the chunks that are still there stay until we commit.
    const [, present] = await Promise.all([
      lockDocuments(tx, target, [...new Set(chunks.map(({ documentId }) => documentId))]),
      tx.query<ChunkKey>(sql`
        select k.document_id as "documentId", k.chunk_id as "chunkId"
        from ${keyed(target, chunks, chunkKeyColumns)}, rag.chunks where ${matchesChunk('chunks')}`),
    ]);
    const keys = new Set(present.map(keyOf));
    const live = chunks.filter((chunk) => keys.has(keyOf(chunk)));
    return live.length === 0 ? 0 : (await tx.queryAndFinish(sql`${insertEmbeddings(target, live)} returning 1`)).length;
  });
}

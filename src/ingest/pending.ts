// Embeds the chunks that have no vector in a space: the one mechanism behind embed: 'later' and reembed().

import type { PlacedText } from '../chunk/context.js';
import type { Metric } from '../db/pgvector.js';
import { nothing, type Sql, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { type EmbedContext, embedDocuments, embedQuery } from '../embed/batch.js';
import { notify, RagError } from '../errors.js';
import type { Space } from '../store/catalog.js';
import { publicNamespace, requireEmbedder } from '../store/handle.js';
import type { ChunkKey, CollectionTransaction } from '../store/keys.js';
import {
  chunkKeyColumns,
  documentKeys,
  isEmbedded,
  keyed,
  keyOf,
  matchesChunk,
  matchesDocument,
  sameDocument,
} from '../store/keys.js';
import { lockDocuments } from '../store/locking.js';
import type { CollectionStore, NamespaceStore } from '../store/store.js';
import { withGrace } from '../support/abort.js';
import { is, quote } from '../support/check.js';
import { halves } from '../support/concurrency.js';
import { keepsSketches } from '../vector/sketches.js';
import { Claims, deleteClaims } from './claims.js';
import { contentIdOf } from './split.js';
import { storedVectors, toEmbedInputs } from './vectors.js';
import { insertEmbeddings, recordServer } from './write.js';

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
export const pendingChunks = (tx: CollectionTransaction, space: Space): Sql =>
  sql`chunks.collection_id = ${tx.collection.id} and not ${isEmbedded({ ...tx, space })}`;

/** One pass over every namespace. */
export async function embedPending(store: CollectionStore, options: EmbedOptions): Promise<EmbedResult> {
  requireEmbedder(store, 'embedPending()');
  const total = emptyResult();
  // A tenant with very many refused texts is given up for this pass, which fails only after it has served the others.
  const givenUp = new Map<string, RagError>();
  for (let last: Pending | undefined; ; ) {
    const { metric, page = [] } = (await nextPage(store, last, options.signal)) ?? {};
    if (page.length === 0) break;
    last = page.at(-1);
    for (const namespace of new Set(page.map((chunk) => chunk.namespace))) {
      if (givenUp.has(namespace)) continue;
      const chunks = page.filter((chunk) => chunk.namespace === namespace);
      const failures = await embedInNamespace(store.namespace(namespace), metric!, chunks, options, total);
      if (failures > mostFailures) givenUp.set(namespace, tooManyRefused(total.failed.at(-1)!));
    }
    notify(options.onProgress, structuredClone(total));
  }
  await deleteExpiredClaims(store, options.signal);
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
  store: CollectionStore,
  last: Pending | undefined,
  signal: AbortSignal | undefined,
): Promise<{ metric: Metric; page: Pending[] } | undefined> {
  const after =
    last &&
    sql`and (chunks.namespace, document_id, chunks.id) > (${last.namespace}, ${last.documentId}, ${last.chunkId}::uuid)`;
  return store.read(signal, async (tx) => {
    const rows = await tx.query<Pending>(sql`
      select namespace, document_id as "documentId", id as "chunkId", position, text, headings, table_header as "tableHeader",
        (select title from rag.documents where ${sameDocument('documents', 'chunks')}) as title
      from rag.chunks where ${pendingChunks(tx, tx.space!)} ${after ?? nothing}
      order by namespace, document_id, id limit ${chunksPerPage}`);
    return { metric: tx.collection.metric, page: rows.map((row) => ({ ...row, contentId: contentIdOf(row) })) };
  });
}

/** Those of workers that died, and of refused texts that have since been edited or deleted. */
async function deleteExpiredClaims(store: CollectionStore, signal: AbortSignal | undefined): Promise<void> {
  const expired = ({ collection }: CollectionTransaction): Sql =>
    sql`collection_id = ${collection.id} and until < now()`;
  // Read first, so that an idle worker takes no lock.
  const found = await store.read(signal, (tx) =>
    withCommit(tx.query(sql`select from rag.claims where ${expired(tx)} limit 1`)),
  );
  if (found?.length) await store.write({ signal, keepsCache: true }, (tx) => tx.query(deleteClaims(expired(tx))));
}

/** Returns how many texts were refused. */
async function embedInNamespace(
  store: NamespaceStore,
  metric: Metric,
  chunks: Pending[],
  { retryFailed = true, signal }: EmbedOptions,
  total: EmbedResult,
): Promise<number> {
  const claims = new Claims(store, signal);
  const { taken, postponed } = await claims.take(
    chunks.map(({ contentId }) => contentId),
    retryFailed,
  );
  const ours = chunks.filter(({ contentId }) => taken.has(contentId));
  total.claimed += chunks.filter(({ contentId }) => !taken.has(contentId) && !postponed.has(contentId)).length;
  if (ours.length === 0) return 0;

  return claims.holding([...taken], async () => {
    // Looked up after the claim, which also finds what another worker has just finished.
    const vectors = (await store.read(signal, (tx) => storedVectors(tx, [...taken])))!;
    const missing = new Map(
      ours.filter(({ contentId }) => !vectors.has(contentId)).map((chunk) => [chunk.contentId, chunk]),
    );
    const context = { embedder: store.embedder!, emit: store.database.emit, signal };
    const failures = new Map<string, RagError>();
    try {
      await embedAround(context, metric, [...missing.values()], vectors, failures, total);
    } finally {
      // What was paid for is stored even if the rest failed.
      const done = ours.flatMap((chunk) =>
        vectors.has(chunk.contentId) ? { ...chunk, vector: vectors.get(chunk.contentId) } : [],
      );
      if (done.length > 0) total.chunks += await withGrace(saveVectors(store, done), signal, 4000);
      if (failures.size > 0) await claims.markFailed([...failures.keys()]);
    }
    for (const { contentId, documentId, position } of ours.filter((chunk) => failures.has(chunk.contentId))) {
      const cause = failures.get(contentId)!;
      total.failed.push({
        namespace: publicNamespace(store.namespace),
        documentId,
        chunkIndex: position,
        message: cause.message,
      });
      const message = `Chunk ${position} of document ${quote(documentId)} could not be embedded. ${cause.message}`;
      store.warn('EMBED_FAILED', message, cause);
    }
    return failures.size;
  });
}

/** Halves a failing batch until the texts at fault stand alone. If even a plain word fails, the fault is not theirs. */
async function embedAround(
  context: EmbedContext,
  metric: Metric,
  chunks: Pending[],
  vectors: Map<string, Float32Array>,
  failures: Map<string, RagError>,
  total: EmbedResult,
): Promise<void> {
  if (chunks.length === 0 || failures.size > mostFailures) return;
  try {
    const inputs = await toEmbedInputs(context.embedder, chunks);
    await embedDocuments(context, metric, inputs, (at, vector) => {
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
    else for (const half of halves(left)) await embedAround(context, metric, half, vectors, failures, total);
  }
}

async function saveVectors(
  store: NamespaceStore,
  chunks: (ChunkKey & { vector: Float32Array | undefined })[],
): Promise<number> {
  const saved = await store.write({}, async (tx) => {
    // With their documents locked, the chunks that are still there stay until we commit.
    const [, present] = await Promise.all([
      lockDocuments(tx, [...new Set(chunks.map(({ documentId }) => documentId))]),
      tx.query<ChunkKey>(sql`
        select k.document_id as "documentId", k.chunk_id as "chunkId"
        from ${keyed(tx, chunks, chunkKeyColumns)}, rag.chunks where ${matchesChunk('chunks')}`),
      recordServer(tx, store.embedder),
    ]);
    // A writer in an older snapshot could not see the new sketches to relabel them. This makes it a serialization failure.
    if (keepsSketches(tx.space)) {
      await tx.query(sql`
        update rag.documents set chunk_count = chunk_count from ${documentKeys(tx, [...new Set(present.map(({ documentId }) => documentId))])}
        where ${matchesDocument('documents')}`);
    }
    const keys = new Set(present.map(keyOf));
    return insertEmbeddings(
      tx,
      chunks.filter((chunk) => keys.has(keyOf(chunk))),
    );
  });
  return saved!;
}

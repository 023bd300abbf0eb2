// New chunking or a new language, applied in place from the stored text. Each document changes whole, and until the
// last has, queries are read in both languages.

import { isDeepStrictEqual } from 'node:util';
import { type ChunkingOptions, resolveChunking } from '../chunk/chunk.js';
import type { PlacedText } from '../chunk/context.js';
import { sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { notify, RagError } from '../errors.js';
import { fillVectors, splitDocuments } from '../ingest/batch.js';
import type { CleanDocument } from '../ingest/input.js';
import { SharedEmbedding } from '../ingest/vectors.js';
import { lockDocuments, replaceDocuments, withKeywords } from '../ingest/write.js';
import { applyTermChanges, countTerms, TermChanges } from '../keyword/statistics.js';
import type { CollectionState } from '../store/catalog.js';
import { checkLanguage } from '../store/catalog.js';
import { documentBatches } from '../store/documents.js';
import type { Handle } from '../store/handle.js';
import { requireEmbedder } from '../store/handle.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { chunkKeyColumns, documentKeys, keyed, matchesChunk, matchesDocument, sameDocument } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import { CollectionStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';

/** What `reconfigure` has done. */
export interface ReconfigureResult {
  documents: number;
  embedded: number;
  tokens: number;
}

/** Options of `reconfigure`. What is left out stays. */
export interface ReconfigureOptions {
  language?: string;
  chunking?: ChunkingOptions;
  onProgress?: (progress: ReconfigureResult) => void;
  signal?: AbortSignal;
}

const chunksPerBatch = 1000;

export async function reconfigure(handle: Handle, options: ReconfigureOptions): Promise<ReconfigureResult> {
  const { signal } = options;
  const store = new CollectionStore({ ...handle, asked: {} });
  await store.requireExisting(signal);
  await store.alter({ signal }, async (tx) => {
    const { collection } = tx;
    const { language = collection.language } = options;
    const { maxTokens = collection.chunking.maxTokens } = options.chunking ?? {};
    const keptOverlap = collection.chunking.overlapTokens < maxTokens ? collection.chunking.overlapTokens : undefined;
    const { overlapTokens } = resolveChunking({
      maxTokens,
      overlapTokens: options.chunking?.overlapTokens ?? keptOverlap,
    });
    await checkLanguage(tx, language);
    const rechunks = !isDeepStrictEqual(collection.chunking, { maxTokens, overlapTokens });
    if (rechunks && collection.spaces.filter(({ state }) => state === 'ready').length > 1) {
      throw new RagError(
        'INVALID_ARGUMENT',
        'Two embedders serve this collection, and new chunks would have the vectors of only one. End the change of model with dropEmbeddings() first.',
      );
    }
    if (
      collection.spaces.length > 0 &&
      maxTokens > (requireEmbedder(store, 'reconfigure()').maxInputTokens ?? Infinity)
    ) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `maxTokens is ${maxTokens}, which is more than ${store.embedder!.id} reads.`,
      );
    }
    await tx.query(sql`
      update rag.collections set language = ${language},
        previous_language = case when language <> ${language} then language else coalesce(previous_language, language) end,
        max_tokens = ${maxTokens}, overlap_tokens = ${overlapTokens},
        settings_version = settings_version + ${Number(rechunks || language !== collection.language)}
      where id = ${collection.id}`);
  });

  const embedding = new SharedEmbedding();
  let documents = 0;
  const totals = (): ReconfigureResult => ({ documents, embedded: embedding.embedded, tokens: embedding.tokens });
  // If another call records other settings meanwhile, this one starts over with those, as if it had come first.
  for (;;) {
    const settings = await store.requireExisting(signal);
    try {
      documents = 0;
      for await (const { namespace, ids } of documentBatches(store, signal)) {
        await rebuild(store.namespace(namespace), settings, ids, embedding, signal);
        documents += ids.length;
        notify(options.onProgress, totals());
      }
      await store.alter({ signal }, async (tx) => {
        requireSame(settings, tx.collection);
        await tx.query(sql`update rag.collections set previous_language = null where id = ${settings.id}`);
      });
      return totals();
    } catch (error) {
      if (!(error instanceof Superseded)) throw error;
    }
  }
}

class Superseded extends Error {}

function requireSame(settings: CollectionState, current: CollectionState): void {
  if (settings.settingsVersion !== current.settingsVersion) throw new Superseded();
}

async function rebuild(
  store: NamespaceStore,
  settings: CollectionState,
  ids: string[],
  embedding: SharedEmbedding,
  signal: AbortSignal | undefined,
): Promise<void> {
  const documents = await store.read(signal, (tx) => {
    requireSame(settings, tx.collection);
    // A caller's own chunks stay as they were given.
    return tx.query<CleanDocument>(sql`
      select id, title, text, format, content_hash as "contentHash"
      from ${documentKeys(tx, ids)}, rag.documents where ${matchesDocument('documents')} and format <> 'chunks'`);
  });
  const replacements = await splitDocuments(documents!, settings.chunking, signal);
  await fillVectors(
    { store, metric: settings.metric, signal, embedding, embedsNow: true, dryRun: false },
    replacements,
  );

  await store.write({ signal }, async (tx) => {
    requireSame(settings, tx.collection);
    await lockDocuments(tx, ids);
    if (settings.previousLanguage !== settings.language) await rewriteKeywords(tx, ids);
    const rows = await tx.query<Pick<CleanDocument, 'id' | 'contentHash' | 'metadataJson'>>(sql`
      select id, content_hash as "contentHash", metadata::text as "metadataJson"
      from ${documentKeys(tx, ids)}, rag.documents where ${matchesDocument('documents')}`);
    const current = new Map(rows.map((row) => [row.id, row]));
    // A document that was written meanwhile has the new chunking already.
    const unchanged = replacements.filter(
      ({ document }) => current.get(document.id)?.contentHash === document.contentHash,
    );
    const latest = unchanged.map(({ document, chunks }) => ({
      document: { ...document, ...current.get(document.id) },
      chunks,
    }));
    return withCommit(tx.query(await replaceDocuments(tx, latest)));
  });
  embedding.release(replacements.flatMap(({ chunks }) => chunks));
}

async function rewriteKeywords(tx: NamespaceTransaction, ids: string[]): Promise<void> {
  const stored = await tx.query<ChunkKey & PlacedText>(sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", title, headings, table_header as "tableHeader", chunks.text
    from ${documentKeys(tx, ids)}, rag.chunks, rag.documents where ${matchesDocument('chunks')} and ${sameDocument('documents', 'chunks')}`);
  const changes = new TermChanges();
  for (const some of slices(stored, chunksPerBatch)) {
    const before = sql`select tsv, term_count from ${keyed(tx, some, chunkKeyColumns)}, rag.chunks where ${matchesChunk('chunks')}`;
    const after = sql`
      update rag.chunks set tsv = k.tsv, term_count = k.term_count
      from (${withKeywords(tx, some, chunkKeyColumns)}) k where ${matchesChunk('chunks')} returning chunks.tsv, chunks.term_count`;
    await Promise.all([countTerms(tx, before, -1, changes), countTerms(tx, after, 1, changes)]);
  }
  await tx.query(applyTermChanges(tx, changes));
}

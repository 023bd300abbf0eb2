// New chunking, a new language or the newest keyword analysis, applied in place from the stored text. Each document
// changes whole, and until the last has, queries are read in both the old way and the new.

import { isDeepStrictEqual } from 'node:util';
import { type ChunkingOptions, resolveChunking } from '../chunk/chunk.js';
import type { PlacedText } from '../chunk/context.js';
import { jsonb, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { notify, RagError } from '../errors.js';
import { fillVectors, splitDocuments } from '../ingest/batch.js';
import type { CleanDocument } from '../ingest/input.js';
import { countOut, keywordRows, keywordsOf, nextNumber, numberChunks, saveIfMany } from '../ingest/keywords.js';
import { SharedEmbedding } from '../ingest/vectors.js';
import { replaceDocuments } from '../ingest/write.js';
import { saveTerms, TermChanges } from '../keyword/terms.js';
import { mergeAllTerms } from '../keyword/upkeep.js';
import type { CollectionState, Unfinished } from '../store/catalog.js';
import { analyzersOf, checkLanguage, newestAnalysis, unfinishedOf } from '../store/catalog.js';
import { documentBatches } from '../store/documents.js';
import type { Handle } from '../store/handle.js';
import { requireEmbedder } from '../store/handle.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import {
  chunkKeyColumns,
  documentKeys,
  keyed,
  matchesChunk,
  matchesDocument,
  sameDocument,
  slotOf,
} from '../store/keys.js';
import { type LockedDocument, lockDocuments } from '../store/locking.js';
import type { NamespaceStore } from '../store/store.js';
import { CollectionStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { settleIndexes } from './posting-indexes.js';

/** What `reconfigure` has done. */
export interface ReconfigureResult {
  documents: number;
  embedded: number;
  tokens: number;
}

/** Options of `reconfigure`. What is left out stays, and the keyword analysis always becomes the newest. */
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
    const before = unfinishedOf(collection);
    const unfinished: Unfinished = {
      // Chunks that have the newest analysis are left alone, unless a language is given now or was before.
      analyzers: analyzersOf(collection).filter(
        (one) =>
          options.language !== undefined ||
          one.version < newestAnalysis ||
          before.analyzers.some((other) => isDeepStrictEqual(one, other)),
      ),
      rechunks: before.rechunks || Object.values(options.chunking ?? {}).some((value) => value !== undefined),
    };
    if (
      unfinished.rechunks &&
      collection.spaces.length > 0 &&
      maxTokens > (requireEmbedder(store, 'reconfigure()').maxInputTokens ?? Infinity)
    ) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `maxTokens is ${maxTokens}, which is more than ${store.embedder!.id} reads.`,
      );
    }
    const isNew =
      rechunks ||
      language !== collection.language ||
      collection.analysis < newestAnalysis ||
      unfinished.rechunks !== before.rechunks ||
      unfinished.analyzers.length !== before.analyzers.length;
    await tx.query(sql`
      update rag.collections set language = ${language},
        previous_language = case when language <> ${language} then language else coalesce(previous_language, language) end,
        max_tokens = ${maxTokens}, overlap_tokens = ${overlapTokens},
        analysis = ${Math.max(newestAnalysis, collection.analysis)},
        unfinished = ${jsonb(unfinished)}, settings_version = settings_version + ${Number(isNew)}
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
      await mergeAllTerms(store, signal);
      await store.alter({ signal }, async (tx) => {
        requireSame(settings, tx.collection);
        await tx.query(
          sql`update rag.collections set previous_language = null, unfinished = null where id = ${settings.id}`,
        );
      });
      await settleIndexes(store, signal);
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
  const { analyzers, rechunks } = unfinishedOf(settings);
  const documents = await store.read(signal, async (tx) => {
    requireSame(settings, tx.collection);
    if (!rechunks) return [];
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
    const locked = await lockDocuments(tx, ids);
    const includesNumbered = analyzers.some(({ version }) => version === newestAnalysis);
    if (analyzers.length > 0) await rewriteKeywords(tx, await withNumbers(tx, locked), includesNumbered);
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
    return withCommit((await replaceDocuments(tx, latest)).saved);
  });
  embedding.release(replacements.flatMap(({ chunks }) => chunks));
}

/** Numbers the documents that an earlier version stored. */
async function withNumbers(
  tx: NamespaceTransaction,
  documents: LockedDocument[],
): Promise<{ id: string; number: number }[]> {
  const lacking = documents.filter(({ number }) => number === null);
  if (lacking.length > 0) {
    // Citus takes no nextval() in an update.
    const numbers = await tx.query<{ number: number }>(
      sql`select ${nextNumber}::float8 as number from generate_series(1, ${lacking.length}::int)`,
    );
    for (const [at, document] of lacking.entries()) document.number = numbers[at]!.number;
    const keys = keyed(tx, lacking, {
      document_id: ['text', ({ id }) => id],
      number: ['bigint', ({ number }) => number],
    });
    await tx.query(sql`update rag.documents set number = k.number from ${keys} where ${matchesDocument('documents')}`);
  }
  return documents as { id: string; number: number }[];
}

/** Analyses again the chunks that have no number yet, or all of them. */
async function rewriteKeywords(
  tx: NamespaceTransaction,
  documents: { id: string; number: number }[],
  includesNumbered: boolean,
): Promise<void> {
  const stored = await tx.query<ChunkKey & PlacedText & { slot: number | null }>(sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", title, headings, table_header as "tableHeader", chunks.text,
      ${slotOf} as slot
    from ${documentKeys(
      tx,
      documents.map(({ id }) => id),
    )}, rag.chunks, rag.documents
    where ${matchesDocument('chunks')} and ${sameDocument('documents', 'chunks')} order by position`);
  const numbered = includesNumbered
    ? numberChunks(stored, documents, [])
    : numberChunks(
        stored.filter(({ slot }) => slot === null),
        documents,
        stored,
      );
  const changes = new TermChanges();
  for (const some of slices(numbered, chunksPerBatch)) {
    const keys = keyed(
      tx,
      some.map(({ chunk }) => chunk),
      chunkKeyColumns,
    );
    await countOut(tx, sql`select ${keywordsOf} from ${keys}, rag.chunks where ${matchesChunk('chunks')}`, changes);
    await tx.query(sql`
      update rag.chunks set tsv = k.tsv, stop_words = null, term_count = k.term_count, number = k.number
      from (${await keywordRows(tx, some, chunkKeyColumns, changes)}) k where ${matchesChunk('chunks')}`);
    await saveIfMany(tx, changes);
  }
  await (await saveTerms(tx, changes)).saved;
}

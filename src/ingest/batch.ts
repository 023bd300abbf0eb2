import { isDeepStrictEqual } from 'node:util';
import type { Metric } from '../db/pgvector.js';
import { sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { CollectionSettings } from '../store/catalog.js';
import { vectorsPerStatement } from '../store/chunks.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { existsForEachRow, isEmbedded, keyed, matchesDocument, sameDocument } from '../store/keys.js';
import { lockDocuments } from '../store/locking.js';
import { refuseIfFollowing } from '../store/removals.js';
import type { NamespaceStore } from '../store/store.js';
import { quote } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import type { CleanDocument } from './input.js';
import { splitDocument } from './split.js';
import { type SharedEmbedding, storedVectors } from './vectors.js';
import { type Replacement, recordServer, replaceDocuments, updateMetadata } from './write.js';

/** How a document differs from what is stored. */
export type Change = 'new' | 'content' | 'metadata' | 'none';

export interface BatchContext {
  store: NamespaceStore;
  /** That for which the vectors are prepared. */
  metric: Metric;
  embedsNow: boolean;
  dryRun: boolean;
  signal: AbortSignal | undefined;
  embedding: SharedEmbedding;
  /** Only a follower has this. It runs first in each transaction that writes, and throws to stop it. */
  confirmLease?(tx: NamespaceTransaction): Promise<void>;
  /** Called for each document once it is safely stored. */
  onStored(document: CleanDocument, change: Change, chunks: number): void;
}

class SettingsChanged extends Error {}

/** Stores one batch, in one transaction. No connection is held while it is chunked or embedded. */
export async function storeBatch(given: BatchContext, documents: CleanDocument[]): Promise<void> {
  const { store, embedsNow, signal, onStored } = given;
  const { settings = store.handle.initial, differences = new Map<string, Difference>() } =
    (await store.read(signal, (tx) => {
      // Now as well as at the write, so that the embedder is not paid in vain.
      if (!given.confirmLease) refuseIfFollowing(tx);
      return withCommit(
        compare(tx, documents, embedsNow).then((found) => ({ settings: tx.collection, differences: found })),
      );
    })) ?? {};
  const hasOwnVectors = documents.some((document) => document.given.length > 0);
  const context = hasOwnVectors ? given : { ...given, metric: settings.metric };
  const changeOf = ({ id }: CleanDocument): Change => differences.get(id)?.change ?? 'new';
  const needsChunks = (document: CleanDocument): boolean =>
    ['new', 'content'].includes(changeOf(document)) || differences.get(document.id)!.pending;
  const save = async (replacements: Replacement[], kept: CleanDocument[]): Promise<void> => {
    const relabelled = kept.filter((document) => changeOf(document) === 'metadata');
    const writes = !context.dryRun && replacements.length + relabelled.length > 0;
    const missed = new Set(writes ? await writeBatch(context, settings, replacements, relabelled) : []);
    for (const { document, chunks } of replacements) onStored(document, changeOf(document), chunks.length);
    for (const document of kept) if (!missed.has(document)) onStored(document, changeOf(document), 0);
    if (missed.size > 0) await storeBatch(context, [...missed]);
  };

  const replacements = await splitDocuments(documents.filter(needsChunks), settings.chunking, signal);
  await fillVectors(context, replacements).catch(async (error: unknown) => {
    // The documents that are paid for in full are kept. If that fails too, the first error is the one to report.
    const paidFor = replacements.filter(({ chunks }) => chunks.length > 0 && chunks.every(({ vector }) => vector));
    await save(paidFor, []).catch(() => {});
    throw error;
  });
  try {
    await save(
      replacements,
      documents.filter((document) => !needsChunks(document)),
    );
  } catch (error) {
    if (error instanceof SettingsChanged) return storeBatch(context, documents);
    throw error;
  }
}

interface Difference {
  change: Change;
  /** Some of its chunks wait for a vector. */
  pending: boolean;
}

async function compare(
  tx: NamespaceTransaction,
  documents: CleanDocument[],
  embedsNow: boolean,
): Promise<Map<string, Difference>> {
  const given = keyed(tx, documents, {
    document_id: ['text', ({ id }) => id],
    content_hash: ['uuid', ({ contentHash }) => contentHash],
    metadata: ['jsonb', ({ metadataJson }) => metadataJson],
  });
  const pending =
    embedsNow && tx.space
      ? existsForEachRow(tx, sql`rag.chunks where ${sameDocument('chunks', 'documents')} and not ${isEmbedded(tx)}`)
      : sql`false`;
  const rows = await tx.query<Difference & { id: string }>(sql`
    select documents.id, ${pending} as pending,
      case when documents.content_hash <> k.content_hash then 'content'
        when documents.metadata <> k.metadata then 'metadata' else 'none' end as change
    from ${given} join rag.documents on ${matchesDocument('documents')}`);
  return new Map(rows.map((row) => [row.id, row]));
}

export async function splitDocuments(
  documents: CleanDocument[],
  chunking: CollectionSettings['chunking'],
  signal: AbortSignal | undefined,
): Promise<Replacement[]> {
  const replacements: Replacement[] = [];
  for (const document of documents) {
    await yieldIfBusy(signal);
    replacements.push({ document, chunks: await splitDocument(document, chunking, signal) });
  }
  return replacements;
}

/** Returns the relabelled documents that another writer got to first. */
async function writeBatch(
  context: BatchContext,
  settings: CollectionSettings,
  replacements: Replacement[],
  relabelled: CleanDocument[],
): Promise<CleanDocument[]> {
  const { store, signal, embedding } = context;
  const missed = await store.createOrWrite<CleanDocument[]>({ signal }, async (tx) => {
    await (context.confirmLease ?? refuseIfFollowing)(tx);
    if (replacements.length === 0) return withCommit(updateMetadata(tx, relabelled));
    checkCanWrite(context, tx);
    if (tx.collection.metric !== context.metric) {
      throw new RagError(
        'SETTINGS_MISMATCH',
        `Collection ${quote(store.name)} got another metric during this call. Run it again.`,
      );
    }
    if (!isDeepStrictEqual(tx.collection.chunking, settings.chunking)) throw new SettingsChanged();
    let left: CleanDocument[] = [];
    if (relabelled.length > 0) {
      // All are locked first, so that the locks are taken in the one order that every writer uses.
      await lockDocuments(
        tx,
        [...replacements.map(({ document }) => document), ...relabelled].map(({ id }) => id),
      );
      left = await updateMetadata(tx, relabelled);
    }
    if (context.embedsNow) await recordServer(tx, store.embedder);
    return withCommit((await replaceDocuments(tx, replacements)).saved.then(() => left));
  });
  embedding.release(replacements.flatMap(({ chunks }) => chunks));
  return missed;
}

/** Gives a vector to each chunk that lacks one: a stored one of the same content, or else a new one. */
export async function fillVectors(context: Omit<BatchContext, 'onStored'>, replacements: Replacement[]): Promise<void> {
  const { store, metric, signal, embedding } = context;
  const chunks = replacements.flatMap((replacement) => replacement.chunks).filter((chunk) => !chunk.vector);
  if (!store.embedder || chunks.length === 0) return;
  const earlier = embedding.snapshot();
  const ids = chunks.map(({ contentId }) => contentId);
  const stored = await store.read(signal, async (tx) => {
    const lookup = storedVectors(tx, ids);
    return ids.length <= vectorsPerStatement(tx.space!) ? withCommit(lookup) : lookup;
  });
  for (const chunk of chunks) chunk.vector = stored?.get(chunk.contentId);
  if (!context.embedsNow) return;
  const missing = chunks.filter((chunk) => !chunk.vector);
  if (context.dryRun) return embedding.count(store.embedder, missing);
  await embedding.embed({ embedder: store.embedder, emit: store.database.emit, signal }, metric, missing, earlier);
}

export function checkCanWrite(
  { store, embedsNow }: { store: { name: string }; embedsNow: boolean },
  { collection, space }: Pick<NamespaceTransaction, 'collection' | 'space'>,
): void {
  const ready = collection.spaces.find(({ state }) => state === 'ready');
  if (embedsNow && !space && ready) {
    throw new RagError(
      'EMBEDDER_REQUIRED',
      `Collection ${quote(store.name)} is embedded with ${ready.embedder}. Give the handle that embedder, or pass embed: 'later'.`,
    );
  }
}

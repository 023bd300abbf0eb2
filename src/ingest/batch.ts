import { isDeepStrictEqual } from 'node:util';
import { sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Scope, Target } from '../store/access.js';
import { read, write } from '../store/access.js';
import type { CollectionSettings } from '../store/catalog.js';
import { forEachRow, isEmbedded, keyed, matchesDocument, sameDocument } from '../store/keys.js';
import { quote } from '../support/check.js';
import type { CleanDocument } from './input.js';
import { splitDocument } from './split.js';
import { type SharedEmbedding, storedVectors } from './vectors.js';
import { type Replacement, replaceDocuments, updateMetadata } from './write.js';

/** How a document differs from what is stored. */
export type Change = 'new' | 'content' | 'metadata' | 'none';

export interface BatchContext {
  scope: Scope;
  embedsNow: boolean;
  dryRun: boolean;
  signal: AbortSignal | undefined;
  embedding: SharedEmbedding;
  /** Called for each document once it is safely stored. */
  onStored(document: CleanDocument, change: Change, chunks: number): void;
}

class SettingsChanged extends Error {}

/** Stores one batch. No connection is held while it is chunked or embedded. */
export async function storeBatch(context: BatchContext, documents: CleanDocument[]): Promise<void> {
  const { scope, embedsNow, signal, onStored } = context;
  const { settings, differences } = await read(scope, signal, async (tx, target) => ({
    settings: target?.collection ?? scope.initial,
    differences: target ? await compare(tx, target, documents, embedsNow) : new Map<string, Difference>(),
  }));
  const changeOf = ({ id }: CleanDocument): Change => differences.get(id)?.change ?? 'new';
  const needsChunks = (document: CleanDocument): boolean =>
    ['new', 'content'].includes(changeOf(document)) || differences.get(document.id)!.pending;

  const replaced = documents.filter(needsChunks);
  const kept = documents.filter((document) => !needsChunks(document));
  try {
    await replace(context, settings, replaced, ({ document, chunks }) =>
      onStored(document, changeOf(document), chunks.length),
    );
  } catch (error) {
    if (error instanceof SettingsChanged) return storeBatch(context, documents);
    throw error;
  }
  const relabelled = kept.filter((document) => changeOf(document) === 'metadata');
  if (relabelled.length > 0 && !context.dryRun) {
    await write(scope, { signal }, async (tx, target) => target && updateMetadata(tx, target, relabelled));
  }
  for (const document of kept) onStored(document, changeOf(document), 0);
}

interface Difference {
  change: Change;
  /** Some of its chunks wait for a vector. */
  pending: boolean;
}

async function compare(
  db: Queryable,
  target: Target,
  documents: CleanDocument[],
  embedsNow: boolean,
): Promise<Map<string, Difference>> {
  const given = keyed(target, documents, {
    document_id: ['text', ({ id }) => id],
    content_hash: ['uuid', ({ contentHash }) => contentHash],
    metadata: ['jsonb', ({ metadataJson }) => metadataJson],
  });
  const pending =
    embedsNow && target.space
      ? sql`exists (select from rag.chunks where ${sameDocument('chunks', 'documents')} and not ${isEmbedded(target)} ${forEachRow(target)})`
      : sql`false`;
  const rows = await db.query<Difference & { id: string }>(sql`
    select documents.id, ${pending} as pending,
      case when documents.content_hash <> k.content_hash then 'content'
        when documents.metadata <> k.metadata then 'metadata' else 'none' end as change
    from ${given} join rag.documents on ${matchesDocument('documents')}`);
  return new Map(rows.map((row) => [row.id, row]));
}

async function replace(
  context: BatchContext,
  settings: CollectionSettings,
  documents: CleanDocument[],
  onReplaced: (replacement: Replacement) => void,
): Promise<void> {
  const store = async (some: Replacement[]): Promise<void> => {
    if (some.length > 0 && !context.dryRun) await writeReplacements(context, settings, some);
    some.forEach(onReplaced);
  };
  const replacements = await splitDocuments(documents, settings.chunking);
  try {
    await fillVectors(context, settings, replacements);
  } catch (error) {
    // The documents that are paid for in full are kept. If that fails too, the first error is the one to report.
    await store(replacements.filter(({ chunks }) => chunks.length > 0 && chunks.every(({ vector }) => vector))).catch(
      () => {},
    );
    throw error;
  }
  await store(replacements);
}

export async function splitDocuments(
  documents: CleanDocument[],
  chunking: CollectionSettings['chunking'],
): Promise<Replacement[]> {
  const replacements: Replacement[] = [];
  for (const document of documents) replacements.push({ document, chunks: await splitDocument(document, chunking) });
  return replacements;
}

async function writeReplacements(
  context: BatchContext,
  settings: CollectionSettings,
  replacements: Replacement[],
): Promise<void> {
  const { scope, signal, embedding } = context;
  await write(scope, { signal, create: true }, async (tx, target) => {
    const { collection } = target!;
    checkCanWrite(context, target!);
    if (collection.metric !== settings.metric) {
      throw new RagError(
        'SETTINGS_MISMATCH',
        `Collection ${quote(scope.name)} got another metric during this call. Run it again.`,
      );
    }
    if (!isDeepStrictEqual(collection.chunking, settings.chunking)) throw new SettingsChanged();
    await tx.queryAndFinish(await replaceDocuments(tx, target!, replacements));
  });
  embedding.release(replacements.flatMap(({ chunks }) => chunks));
}

/** Gives a vector to each chunk that lacks one: a stored one of the same content, or else a new one. */
export async function fillVectors(
  context: Omit<BatchContext, 'onStored'>,
  { metric }: CollectionSettings,
  replacements: Replacement[],
): Promise<void> {
  const { scope, signal, embedding } = context;
  const chunks = replacements.flatMap((replacement) => replacement.chunks).filter((chunk) => !chunk.vector);
  if (!scope.embedder || chunks.length === 0) return;
  const earlier = embedding.snapshot();
  const ids = chunks.map(({ contentId }) => contentId);
  const stored = await read(
    scope,
    signal,
    async (tx, target) => target?.space && storedVectors(tx, target, target.space, ids),
  );
  for (const chunk of chunks) chunk.vector = stored?.get(chunk.contentId);
  if (!context.embedsNow) return;
  const missing = chunks.filter((chunk) => !chunk.vector);
  if (context.dryRun) return embedding.count(scope.embedder, missing);
  await embedding.embed({ embedder: scope.embedder, emit: scope.emit, signal }, metric, missing, earlier);
}

function checkCanWrite({ scope, embedsNow }: BatchContext, { collection, space }: Target): void {
  const ready = collection.spaces.find(({ state }) => state === 'ready');
  if (embedsNow && !space && ready) {
    throw new RagError(
      'EMBEDDER_REQUIRED',
      `Collection ${quote(scope.name)} is embedded with ${ready.embedder}. Give the handle that embedder, or pass embed: 'later'.`,
    );
  }
}

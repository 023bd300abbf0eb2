import { requireWritable } from '../db/driver.js';
import { transact, withCommit } from '../db/transaction.js';
import { asRagError, notify, RagError } from '../errors.js';
import type { UpsertResult } from '../events.js';
import type { CollectionSettings } from '../store/catalog.js';
import { checkLanguage } from '../store/catalog.js';
import type { Handle } from '../store/handle.js';
import { publicNamespace } from '../store/handle.js';
import { refuseIfFollowing } from '../store/removals.js';
import type { NamespaceStore } from '../store/store.js';
import { followingSwaps, isReplaced } from '../store/store.js';
import { throwIfAborted, untilAborted } from '../support/abort.js';
import { is } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { traced } from '../support/tracing.js';
import { type BatchContext, storeBatch } from './batch.js';
import { type CleanDocument, cleanDocument, type DocumentInput } from './input.js';
import { SharedEmbedding } from './vectors.js';

/** One document, or any number of them. `sync` keeps a stored document for which a source's `retains` is true. */
export type DocumentSource<Meta> =
  | DocumentInput<Meta>
  | ((Iterable<DocumentInput<Meta>> | AsyncIterable<DocumentInput<Meta>>) & { retains?(id: string): boolean });

/** Options of `upsert`. */
export interface UpsertOptions {
  signal?: AbortSignal;
  /** Called with the running totals after each batch. */
  onProgress?: (progress: UpsertResult) => void;
  /** `later` stores the text now and leaves new vectors to `embedPending()`. */
  embed?: 'now' | 'later';
  /** Only counts what would change and be embedded. It writes nothing and calls no embedder. */
  dryRun?: boolean;
}

export const upsertChecks = {
  signal: is.signal,
  onProgress: is.function,
  embed: is.oneOf('now', 'later'),
  dryRun: is.boolean,
};

// Large batches share the cost of writing each term. These bound the memory that one takes.
export const batchDocuments = 2000;
export const batchCharacters = 1_000_000;
// A long load has batches of up to this many times that size, since progress then matters less than speed.
const mostGrowth = 5;
const batchVectorBytes = 32 * 1024 * 1024;
// While one batch is written, the next is chunked and embedded.
export const batchesAtOnce = 2;

/** `follow`: a call of a single batch starts over in the collection that has taken the name. Longer ones always fail. */
type AfterSwap = 'follow' | 'fail';

/** Returns the totals, and the id of every document that the source gave. */
export async function upsert(
  store: NamespaceStore,
  source: DocumentSource<unknown>,
  options: UpsertOptions,
  afterSwap: AfterSwap,
): Promise<{ result: UpsertResult; stored: Set<string> }> {
  const started = performance.now();
  const outcome = await traced(
    'upsert',
    { collection: store.name },
    () => storeAll(store, source, options, afterSwap),
    ({ result }) => result,
  );
  const durationMs = performance.now() - started;
  if (!options.dryRun)
    store.database.emit({
      type: 'upsert',
      collection: store.name,
      namespace: publicNamespace(store.namespace),
      ...outcome.result,
      durationMs,
    });
  return outcome;
}

async function storeAll(
  store: NamespaceStore,
  source: DocumentSource<unknown>,
  { signal, onProgress, embed, dryRun = false }: UpsertOptions,
  afterSwap: AfterSwap,
): Promise<{ result: UpsertResult; stored: Set<string> }> {
  const counts = { added: 0, updated: 0, unchanged: 0, chunks: 0 };
  const stored = new Set<string>();
  const embedding = new SharedEmbedding();
  const totals = (): UpsertResult => ({ ...counts, embedded: embedding.embedded, tokens: embedding.tokens });
  const context: Omit<BatchContext, 'metric'> = {
    store,
    signal,
    embedding,
    dryRun,
    embedsNow: embed !== 'later',
    onStored(document, change, chunks) {
      stored.add(document.id);
      counts[change === 'new' ? 'added' : change === 'none' ? 'unchanged' : 'updated']++;
      counts.chunks += chunks;
    },
  };

  const running = new Map<Promise<void>, Map<string, CleanDocument>>();
  let failure: unknown;
  // A failed batch must not wait for a source that has stalled.
  const stop = new AbortController();
  try {
    if (!dryRun) requireWritable(store.database.driver);
    const settings = await settingsFor(store, source, signal);
    const save = (into: NamespaceStore, documents: CleanDocument[]): Promise<void> =>
      storeBatch({ ...context, store: into, metric: settings.metric }, documents);
    const reading = signal ? AbortSignal.any([signal, stop.signal]) : stop.signal;
    for await (const { batch, isWhole } of batches(store.handle, settings, source, reading)) {
      // A repeated id waits for its earlier version, so that the last one given is the one that stays.
      const mustWait = (): boolean =>
        running.size >= batchesAtOnce ||
        [...running.values()].some((other) => [...batch.keys()].some((id) => other.has(id)));
      while (mustWait()) await Promise.race(running.keys());
      if (failure) break;
      for (const id of batch.keys()) stored.delete(id);
      const task: Promise<void> = save(store, [...batch.values()])
        .catch((error: unknown) => {
          if (!isReplaced(error) || !isWhole || stored.size > 0 || afterSwap === 'fail') throw error;
          return followingSwaps(store.handle, (next) => save(next, [...batch.values()]));
        })
        .then(() => notify(onProgress, totals()))
        .catch((error: unknown) => {
          failure ??= error;
          stop.abort();
        })
        .finally(() => running.delete(task));
      running.set(task, batch);
      // The source may use that connection too, and what it sent would fall inside our savepoint.
      if (store.database.driver.isShared) await task;
    }
  } catch (error) {
    failure ??= error;
  }
  await Promise.all(running.keys());
  if (failure) throw withStored(failure, dryRun ? new Set() : stored);
  return { result: totals(), stored };
}

/** A wrong setting must fail before the embedder is paid. */
async function settingsFor(
  store: NamespaceStore,
  source: DocumentSource<unknown>,
  signal: AbortSignal | undefined,
): Promise<CollectionSettings> {
  // Only a document's own vectors depend on the settings before its batch reads them again, so texts save a round trip.
  const isText = (document: unknown): boolean => typeof (document as { text?: unknown } | null)?.text === 'string';
  const isAllText = Array.isArray(source) ? source.length > 0 && source.every(isText) : isText(source);
  const remembered = isAllText ? await store.cachedState(signal) : undefined;
  const located = remembered && !remembered.collection.follower ? remembered : await store.state(signal);
  if (located) refuseIfFollowing(located);
  return located?.collection ?? checkInitialSettings(store.handle, signal);
}

export async function checkInitialSettings(
  { database, initial }: Handle,
  signal?: AbortSignal,
): Promise<CollectionSettings> {
  await transact(database.driver, 'read', signal, (tx) => withCommit(checkLanguage(tx, initial.language)));
  return initial;
}

/** `isWhole` marks a batch that is the whole source. */
async function* batches(
  handle: Handle,
  { metric, chunking }: CollectionSettings,
  source: DocumentSource<unknown>,
  signal: AbortSignal,
): AsyncGenerator<{ batch: Map<string, CleanDocument>; isWhole: boolean }> {
  const bytesPerVector = 4 * (handle.embedder?.dimensions ?? 0);
  const charactersPerChunk = 2 * (chunking.maxTokens - chunking.overlapTokens);
  let batch = new Map<string, CleanDocument>();
  let [characters, vectorBytes, count] = [0, 0, 0];
  for await (const input of iterate(source, signal)) {
    await yieldIfBusy(signal);
    const document = await cleanDocument(handle, metric, input);
    const growth = Math.min(mostGrowth, Math.max(1, count - 1));
    const isFull =
      batch.size >= growth * batchDocuments ||
      characters >= growth * batchCharacters ||
      vectorBytes >= batchVectorBytes;
    if (isFull || batch.has(document.id)) {
      yield { batch, isWhole: false };
      [batch, characters, vectorBytes, count] = [new Map(), 0, 0, count + 1];
    }
    batch.set(document.id, document);
    characters += document.text.length + document.metadataJson.length + (document.title?.length ?? 0);
    vectorBytes += bytesPerVector * (document.given.length || Math.ceil(document.text.length / charactersPerChunk));
  }
  if (batch.size > 0) yield { batch, isWhole: count === 0 };
}

async function* iterate(source: DocumentSource<unknown>, signal: AbortSignal | undefined): AsyncGenerator<unknown> {
  const isMany =
    typeof source === 'object' && source !== null && (Symbol.iterator in source || Symbol.asyncIterator in source);
  const items = (async function* () {
    yield* (isMany ? source : [source]) as AsyncIterable<unknown>;
  })();
  try {
    for (;;) {
      throwIfAborted(signal);
      const next = await untilAborted(items.next(), signal).catch((error: unknown) => {
        throw asRagError(error, 'SOURCE_FAILED', 'The source of documents threw.');
      });
      if (next.done) return;
      yield next.value;
    }
  } finally {
    // Not awaited: after an abort, the source may be stuck.
    items.return().catch(() => {});
  }
}

export function withStored(failure: unknown, stored: Set<string>): RagError {
  const { code, message, cause } = asRagError(failure, 'DATABASE_ERROR', 'The write failed unexpectedly.');
  const outcome =
    stored.size === 0
      ? 'No document was stored.'
      : `Documents stored before that: ${stored.size}, listed in error.stored. Running the call again skips them.`;
  return Object.assign(new RagError(code, `${message} ${outcome}`, { cause }), { stored: [...stored] });
}

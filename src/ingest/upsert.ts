import { asRagError, notify, RagError } from '../errors.js';
import type { UpsertResult } from '../events.js';
import type { Scope } from '../store/access.js';
import { publicNamespace, read } from '../store/access.js';
import { checkLanguage } from '../store/catalog.js';
import { throwIfAborted, untilAborted } from '../support/abort.js';
import { is } from '../support/check.js';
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

// Large batches share the cost of term statistics. These keep one to a few megabytes, vectors included.
const batchDocuments = 2000;
const batchCharacters = 1_000_000;
// While one batch is written, the next is chunked and embedded.
const batchesAtOnce = 2;

/** Returns the totals, and the id of every document that the source gave. */
export async function upsert(
  scope: Scope,
  source: DocumentSource<unknown>,
  options: UpsertOptions,
): Promise<{ result: UpsertResult; stored: Set<string> }> {
  const started = performance.now();
  const outcome = await traced(
    'upsert',
    { collection: scope.name },
    () => storeAll(scope, source, options),
    ({ result }) => result,
  );
  const durationMs = performance.now() - started;
  if (!options.dryRun)
    scope.emit({
      type: 'upsert',
      collection: scope.name,
      namespace: publicNamespace(scope),
      ...outcome.result,
      durationMs,
    });
  return outcome;
}

async function storeAll(
  scope: Scope,
  source: DocumentSource<unknown>,
  { signal, onProgress, embed, dryRun = false }: UpsertOptions,
): Promise<{ result: UpsertResult; stored: Set<string> }> {
  const counts = { added: 0, updated: 0, unchanged: 0, chunks: 0 };
  const stored = new Set<string>();
  const embedding = new SharedEmbedding();
  const totals = (): UpsertResult => ({ ...counts, embedded: embedding.embedded, tokens: embedding.tokens });
  const context: BatchContext = {
    scope,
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
    for await (const batch of batches(scope, source, signal ? AbortSignal.any([signal, stop.signal]) : stop.signal)) {
      // A repeated id waits for its earlier version, so that the last one given is the one that stays.
      const mustWait = (): boolean =>
        running.size >= batchesAtOnce ||
        [...running.values()].some((other) => [...batch.keys()].some((id) => other.has(id)));
      while (mustWait()) await Promise.race(running.keys());
      if (failure) break;
      for (const id of batch.keys()) stored.delete(id);
      const task: Promise<void> = storeBatch(context, [...batch.values()])
        .then(() => notify(onProgress, totals()))
        .catch((error: unknown) => {
          failure ??= error;
          stop.abort();
        })
        .finally(() => running.delete(task));
      running.set(task, batch);
      // The source may use that connection too, and what it sent would fall inside our savepoint.
      if (scope.driver.isShared) await task;
    }
  } catch (error) {
    failure ??= error;
  }
  await Promise.all(running.keys());
  if (failure) throw withStored(failure, dryRun ? new Set() : stored);
  return { result: totals(), stored };
}

async function* batches(
  scope: Scope,
  source: DocumentSource<unknown>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Map<string, CleanDocument>> {
  // A wrong setting must fail before the embedder is paid.
  const { metric } = await read(scope, signal, async (tx, target) => {
    if (!target) await checkLanguage(tx, scope.initial.language);
    return target?.collection ?? scope.initial;
  });
  let batch = new Map<string, CleanDocument>();
  let characters = 0;
  for await (const input of iterate(source, signal)) {
    const document = await cleanDocument(scope, metric, input);
    if (batch.has(document.id) || batch.size >= batchDocuments || characters >= batchCharacters) {
      yield batch;
      batch = new Map();
      characters = 0;
    }
    batch.set(document.id, document);
    characters += document.text.length + document.metadataJson.length;
  }
  if (batch.size > 0) yield batch;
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

import { randomUUID } from 'node:crypto';
import type { Sql } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { parseQuery, queryVector } from '../embed/query.js';
import { toVector } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { SearchMode } from '../events.js';
import type { KeywordReport } from '../keyword/search.js';
import type { Space } from '../store/catalog.js';
import { compileCondition } from '../store/documents.js';
import type { Metadata } from '../store/filter-types.js';
import { publicNamespace, requireEmbedder } from '../store/handle.js';
import type { NamespaceStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';
import { quote } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { checkLimit } from '../support/limits.js';
import { traced } from '../support/tracing.js';
import { largeCollection } from '../vector/definition.js';
import type { VectorReport } from '../vector/search.js';
import { ModelCalls } from './fallback.js';
import type { Hit, SearchOptions } from './options.js';
import { toHit } from './options.js';
import { refine, retrievalSize } from './refine.js';
import type { Retrieval, Retrieved } from './retrieve.js';
import { isPlainVectorSearch, retrieve, retrieveNearest } from './retrieve.js';

/** How a search ran. A side that did not run is null. */
export interface Explanation<Meta = Metadata> {
  mode: SearchMode;
  /** The chunks that the namespace, filter and `where` keep. If `capped`, counting stopped there. */
  matching: { chunks: number; capped: boolean };
  vector: VectorReport | null;
  keyword: KeywordReport | null;
  timings: { embedMs: number; databaseMs: number; refineMs: number; totalMs: number };
  hits: Hit<Meta>[];
}

interface Extras {
  /** Also asks Postgres for its plans. */
  explains?: boolean;
  /** One more condition on `rag.documents`. */
  also?: Sql;
}

interface Request<Meta> {
  text: string | undefined;
  vector: ArrayLike<number> | undefined;
  mode: SearchMode;
  condition: Sql | undefined;
  options: SearchOptions<Meta>;
  explains: boolean;
}

export async function search<Meta>(
  store: NamespaceStore,
  query: Query,
  options: SearchOptions<Meta>,
  { explains = false, also }: Extras = {},
): Promise<Explanation<Meta>> {
  const started = performance.now();
  checkLimit(options.limit);
  const { text, vector } = parseQuery(query);
  const mode = chooseMode(store, text, vector, options);
  const condition = await compileCondition(store, options, also);

  const key = explains ? undefined : resultKey(store, text, vector, condition, options);
  const cached = key ? (store.database.caches.results!.get(key) as Explanation<Meta> | undefined) : undefined;
  const result = cached
    ? structuredClone(cached)
    : await searchAndCache(store, { text, vector, mode, condition, explains, options }, key);

  const durationMs = performance.now() - started;
  store.database.emit({
    type: 'search',
    collection: store.name,
    namespace: publicNamespace(store.namespace),
    mode: result.mode,
    hits: result.hits.length,
    cached: Boolean(cached),
    durationMs,
  });
  return { ...result, timings: { ...result.timings, totalMs: durationMs } };
}

async function searchAndCache<Meta>(
  store: NamespaceStore,
  request: Request<Meta>,
  key: string | undefined,
): Promise<Explanation<Meta>> {
  const options = { ...request.options, signal: withTimeout(request.options.signal, request.options.timeoutMs) };
  const models = new ModelCalls(store, options);
  const result = await traced(
    'search',
    { collection: store.name },
    () => run(store, { ...request, options }, models),
    ({ mode, hits, vector }) => ({ mode, hits: hits.length, plan: vector?.plan }),
  );
  if (key && !models.fellBack) store.database.caches.results!.set(key, structuredClone(result));
  return result;
}

async function run<Meta>(
  store: NamespaceStore,
  request: Request<Meta>,
  models: ModelCalls,
): Promise<Explanation<Meta>> {
  const { text, condition, options, explains } = request;
  const { signal } = options;
  // The embedder is not paid if there is nothing to find, or if it is the wrong one.
  const isEmpty = (!text && !request.vector) || !(await store.cachedState(signal));

  const started = performance.now();
  let { vector } = request;
  const embed = (limited: AbortSignal | undefined): Promise<Float32Array> =>
    queryVector(store, text!, { signal: limited, timeoutMs: options.timeoutMs });
  if (!isEmpty && !vector) {
    // No hit can be shown to meet minSimilarity without a vector, so that search has nothing to fall back on.
    if (options.minSimilarity !== undefined) vector = await embed(signal);
    else if (request.mode !== 'keyword') vector = await models.attempt('The search went by keyword alone.', embed);
  }
  const mode = isEmpty || vector ? request.mode : 'keyword';

  const embedded = performance.now();
  const { limit, perDocument } = retrievalSize(options);
  const retrieval = { mode, text, condition, limit, options: { ...options, perDocument }, explains };
  const retrieved = isEmpty ? undefined : await retrieveWhole<Meta>(store, vector, retrieval, signal);
  const ranked = performance.now();
  const found = await refine(store, retrieved?.found ?? [], text, options, models);
  const ended = performance.now();
  return {
    mode,
    matching: { chunks: retrieved?.matching.chunks ?? 0, capped: retrieved?.matching.capped ?? false },
    vector: retrieved?.vector ?? null,
    keyword: retrieved?.keyword ?? null,
    timings: {
      embedMs: embedded - started,
      databaseMs: ranked - embedded,
      refineMs: ended - ranked,
      totalMs: ended - started,
    },
    hits: found.map(toHit),
  };
}

function chooseMode<Meta>(
  store: NamespaceStore,
  text: string | undefined,
  vector: unknown,
  options: SearchOptions<Meta>,
): SearchMode {
  const mode = options.mode ?? (vector && !text ? 'vector' : store.embedder ? 'hybrid' : 'keyword');
  if (vector) requireEmbedder(store, 'A query with a vector');
  if (mode !== 'keyword') requireEmbedder(store, `A ${mode} search`);
  if (options.minSimilarity !== undefined) requireEmbedder(store, 'minSimilarity');
  if (options.diversity) requireEmbedder(store, 'diversity');
  if (options.rerank && vector && !text) throw new RagError('INVALID_ARGUMENT', "rerank needs the query's text.");
  if (mode !== 'vector' && vector && !text) {
    throw new RagError('INVALID_ARGUMENT', `A ${mode} search needs the query's text. Give it, or use mode: 'vector'.`);
  }
  return mode;
}

// Inside a caller's transaction there may be no snapshot, so a ranked chunk can be gone by the time it is fetched.
const mostAttempts = 10;

/** Every attempt is one transaction whose result replaces the last, so hits never mix two moments. */
async function retrieveWhole<Meta>(
  store: NamespaceStore,
  values: ArrayLike<number> | undefined,
  retrieval: Omit<Retrieval, 'vector'>,
  signal: AbortSignal | undefined,
): Promise<Retrieved<Meta> | undefined> {
  const attempt = async (
    method: typeof retrieve,
    options = retrieval.options,
  ): Promise<Retrieved<Meta> | undefined> => {
    let space: Space | undefined;
    const retrieved = await store.read(signal, (tx) => {
      space = tx.space;
      const vector = values && toVector(values, space!.dimensions, tx.collection.metric, "The query's vector");
      return method<Meta>(tx, { ...retrieval, options, vector });
    });
    if (retrieved?.vector && !options.exact) warnIfUnindexed(store, space!, retrieved.matching.namespaceChunks);
    return retrieved;
  };
  if (isPlainVectorSearch(retrieval)) {
    const scanned = await attempt(retrieveNearest);
    if (!scanned || scanned.isComplete) return scanned;
    const exact = (await attempt(retrieveNearest, { ...retrieval.options, exact: true }))!;
    const [first, second] = [scanned.vector!, exact.vector!];
    const indexes = [...new Set([...first.indexes, ...second.indexes])];
    const durationMs = first.durationMs + second.durationMs;
    return { ...exact, vector: { ...second, plan: 'index-then-exact', settings: first.settings, indexes, durationMs } };
  }
  for (let attempts = 1; ; attempts++) {
    const retrieved = await attempt(retrieve);
    if (!retrieved || retrieved.isComplete || attempts === mostAttempts) return retrieved;
  }
}

function warnIfUnindexed(store: NamespaceStore, space: Space, chunks: number): void {
  const { warnedSpaces } = store.database.catalog;
  if (space.index || chunks < largeCollection || warnedSpaces.has(space.id)) return;
  warnedSpaces.add(space.id);
  const message = `Collection ${quote(store.name)} has ${chunks} chunks and no vector index, so every search compares them all. Call index.ensure().`;
  store.warn('NO_INDEX', message);
}

const rerankerIds = new WeakMap<object, string>();

/** All that a search's hits depend on, or undefined if they must not be cached. */
export function resultKey<Meta>(
  store: NamespaceStore,
  text: string | undefined,
  vector: ArrayLike<number> | undefined,
  condition: Sql | undefined,
  options: SearchOptions<Meta>,
): string | undefined {
  // A transaction sees rows that others do not, and may yet roll back.
  const generation =
    store.database.caches.results && !store.database.driver.isShared
      ? store.database.caches.generation(store.name)
      : undefined;
  if (generation === undefined) return undefined;
  // Whatever is not named here is in the key, so a new option cannot be forgotten.
  const { filter: _filter, where: _where, signal: _signal, rerank, ...plain } = options;
  if (rerank && !rerankerIds.has(rerank)) rerankerIds.set(rerank, randomUUID());
  const { name, namespace, embedder, asked } = store.handle;
  const parts = [
    name,
    generation,
    namespace,
    embedder?.id,
    embedder?.dimensions,
    asked,
    text,
    plain,
    rerank && rerankerIds.get(rerank),
  ];
  return hashToUuid(JSON.stringify(parts), condition?.fingerprint() ?? '', vector ? Float32Array.from(vector) : '');
}

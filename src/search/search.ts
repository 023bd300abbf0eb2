import { randomUUID } from 'node:crypto';
import type { Sql } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { parseQuery, queryVector } from '../embed/query.js';
import { RagError } from '../errors.js';
import type { SearchMode } from '../events.js';
import type { KeywordReport } from '../keyword/search.js';
import type { ParsedText } from '../keyword/syntax.js';
import { parseText } from '../keyword/syntax.js';
import { compileCondition } from '../store/documents.js';
import type { Metadata } from '../store/filter-types.js';
import type { Handle } from '../store/handle.js';
import { publicNamespace, requireEmbedder } from '../store/handle.js';
import { followingSwaps, NamespaceStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';
import { quote } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { checkLimit } from '../support/limits.js';
import { thresholds } from '../support/thresholds.js';
import { traced } from '../support/tracing.js';
import type { Boosts } from './boost.js';
import { compileBoosts } from './boost.js';
import { isAnswerable } from './decline.js';
import type { Tally } from './documents.js';
import { ModelCalls } from './fallback.js';
import { logSearch } from './log.js';
import type { Hit, KeyedHit, SearchOptions } from './options.js';
import { toHit } from './options.js';
import { decorate, refine, retrievalWindow } from './refine.js';
import type { Retrieval } from './retrieve.js';
import { retrieve } from './retrieve.js';
import type { VectorReport } from './source.js';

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

/** A hit of `rag.search`. `namespace` is null for a handle without one. */
export type CollectionHit<Meta = Metadata> = Hit<Meta> & { collection: string; namespace: string | null };

interface Extras {
  /** Also asks Postgres for its plans. */
  explains?: boolean;
  /** The id of a document to leave out. */
  except?: string;
  documents?: Retrieval['documents'];
  /** As for `context`. */
  declineBelow?: number;
}

interface Request<Meta> extends Extras {
  text: ParsedText | undefined;
  vector: ArrayLike<number> | undefined;
  mode: SearchMode;
  conditions: (Sql | undefined)[];
  boosts: Boosts | undefined;
  options: SearchOptions<Meta>;
}

interface SearchResult<Meta> extends Omit<Explanation<Meta>, 'hits'> {
  /** `source` is the index of the store. */
  found: KeyedHit<Meta>[];
  tally: Tally | undefined;
}

export async function search<Meta>(
  store: NamespaceStore,
  query: Query,
  options: SearchOptions<Meta>,
  extras: Extras = {},
): Promise<Explanation<Meta>> {
  const { found, tally: _, ...explanation } = await runSearch([store], query, options, extras);
  return { ...explanation, hits: found.map(toHit) };
}

/** One ranking over several namespaces, of any collections. Each logs its own hits. */
export async function searchMany<Meta>(
  handles: Handle[],
  query: Query,
  options: SearchOptions<Meta>,
): Promise<CollectionHit<Meta>[]> {
  const started = performance.now();
  const distinct = [
    ...new Map(handles.map((handle) => [JSON.stringify([handle.name, handle.namespace]), handle])).values(),
  ];
  return followingSwaps(distinct[0]!, async (first) => {
    const stores = [first, ...distinct.slice(1).map((handle) => new NamespaceStore(handle))];
    const { found } = await runSearch(stores, query, options);
    for (const [at, store] of stores.entries())
      await logSearch(
        store,
        query,
        found.filter(({ source }) => source === at),
        started,
      );
    return found.map((hit) => {
      const { name, namespace } = stores[hit.source]!;
      return { ...toHit(hit), collection: name, namespace: publicNamespace(namespace) };
    });
  });
}

export async function runSearch<Meta>(
  stores: NamespaceStore[],
  query: Query,
  options: SearchOptions<Meta>,
  extras: Extras = {},
): Promise<SearchResult<Meta>> {
  const started = performance.now();
  checkLimit(options.limit, options.offset);
  const { text, vector } = parseQuery(query);
  if (extras.declineBelow !== undefined) requireEmbedder(stores[0]!, 'declineBelow');
  const parsed = {
    text: text === undefined ? undefined : parseText(text, options.syntax),
    mode: chooseMode(stores, text, vector, options),
    boosts: compileBoosts(options.boost),
  };
  const signal = withTimeout(options.signal, options.timeoutMs);
  const conditions = await Promise.all(stores.map((store) => compileCondition(store, options)));
  const request: Request<Meta> = { ...extras, ...parsed, vector, conditions, options: { ...options, signal } };
  const [first] = stores as [NamespaceStore];
  const key = extras.explains || stores.length > 1 ? undefined : await resultKey(first, request);
  const cached = key ? (first.database.caches.results!.get(key) as SearchResult<Meta> | undefined) : undefined;
  const result = cached ? structuredClone(cached) : await searchAndCache(stores, request, key);

  const durationMs = performance.now() - started;
  for (const [at, store] of stores.entries()) {
    store.database.emit({
      type: 'search',
      collection: store.name,
      namespace: publicNamespace(store.namespace),
      mode: result.mode,
      hits: result.found.filter(({ source }) => source === at).length,
      cached: Boolean(cached),
      durationMs,
    });
  }
  return { ...result, timings: { ...result.timings, totalMs: durationMs } };
}

async function searchAndCache<Meta>(
  stores: NamespaceStore[],
  request: Request<Meta>,
  key: string | undefined,
): Promise<SearchResult<Meta>> {
  const [first] = stores as [NamespaceStore];
  const models = new ModelCalls(first, request.options);
  const result = await traced(
    'search',
    { collection: first.name },
    () => run(stores, request, models),
    ({ mode, found, vector }) => ({ mode, hits: found.length, plan: vector?.plan }),
  );
  if (key && !models.fellBack) first.database.caches.results!.set(key, structuredClone(result));
  return result;
}

async function run<Meta>(
  all: NamespaceStore[],
  request: Request<Meta>,
  models: ModelCalls,
): Promise<SearchResult<Meta>> {
  const { text, boosts, documents, declineBelow, options, explains = false } = request;
  // The embedder is not paid if there is nothing to find, or if it is the wrong one.
  const hasQuery = text?.wanted.trim() || request.vector;
  const states = hasQuery ? await Promise.all(all.map((store) => store.cachedState(options.signal))) : [];
  const existing = [...states.keys()].filter((at) => states[at]);
  const stores = existing.map((at) => all[at]!);

  const started = performance.now();
  const vectors = await embedForEach(stores, request, models);
  const isWithoutVector = stores.some(({ embedder }, at) => embedder && !vectors[at]);
  const mode = isWithoutVector ? 'keyword' : request.mode;

  const embedded = performance.now();
  const window = retrievalWindow(options, documents !== undefined);
  const alpha = options.alpha ?? Math.max(0, ...stores.map(({ embedder }) => (embedder ? (embedder.alpha ?? 0.5) : 0)));
  const retrieval: Retrieval = {
    ...window,
    ...{ mode, text, boosts, documents, explains },
    pageSize: window.blockSize,
    vectorCandidates: documents && (options.candidates ?? 50),
    options: { ...options, alpha, perDocument: window.perDocument },
  };
  const namespaces = existing.map((at, place) => ({
    store: all[at]!,
    scope: { condition: request.conditions[at], except: request.except },
    vector: vectors[place],
  }));
  const retrieved = stores.length > 0 ? await retrieve<Meta>(namespaces, retrieval) : undefined;
  const sources = retrieved?.sources ?? [];
  for (const { namespace, namespaceChunks = 0 } of options.exact ? [] : sources)
    await warnIfUnindexed(namespace.store, namespaceChunks);

  let candidates = retrieved?.found ?? [];
  if (declineBelow !== undefined && !isWithoutVector && candidates.length > 0) {
    if (!(await isAnswerable(namespaces, retrieval, candidates, declineBelow))) candidates = [];
  }

  const ranked = performance.now();
  const page = await refine(stores, candidates, text?.wanted, options, window, models);
  const found = await decorate(
    stores,
    page,
    sources.map(({ query }) => query),
    options,
  );
  for (const { reader } of sources) reader?.lists.arena.release();
  const ended = performance.now();
  const reports = sources[0]?.reports;
  return {
    mode,
    matching: retrieved?.matching ?? { chunks: 0, capped: false },
    vector: reports?.vector ?? null,
    keyword: reports?.keyword ?? null,
    timings: {
      embedMs: embedded - started,
      databaseMs: ranked - embedded,
      refineMs: ended - ranked,
      totalMs: ended - started,
    },
    found: found.map((hit) => ({ ...hit, source: existing[hit.source]! })),
    tally: retrieved?.tally,
  };
}

const spaceOf = ({ embedder }: NamespaceStore): string | undefined =>
  embedder && `${embedder.dimensions} ${embedder.id}`;

/** The query's vector for each store that needs one. Each embedder is asked once. */
function embedForEach<Meta>(
  stores: NamespaceStore[],
  { text, vector, mode, declineBelow, options }: Request<Meta>,
  models: ModelCalls,
): Promise<(ArrayLike<number> | undefined)[]> {
  // Only now is each collection's recipe known.
  for (const store of stores) store.recipes.keep();
  requireOneSpace(stores, vector, options);
  const bySpace = new Map<string | undefined, Promise<Float32Array | undefined>>();
  const embed = (store: NamespaceStore): Promise<Float32Array | undefined> => {
    const call = (signal: AbortSignal | undefined): Promise<Float32Array> =>
      queryVector(store, text!.wanted, { signal, timeoutMs: options.timeoutMs });
    // No hit can be shown to meet minSimilarity without a vector, so that search has nothing to fall back on.
    if (options.minSimilarity !== undefined) return call(options.signal);
    if (mode === 'keyword' && declineBelow === undefined) return Promise.resolve(undefined);
    return models.attempt('The search went by keyword alone.', call);
  };
  return Promise.all(
    stores.map((store) => {
      if (!store.embedder || vector) return vector;
      if (!bySpace.has(spaceOf(store))) bySpace.set(spaceOf(store), embed(store));
      return bySpace.get(spaceOf(store));
    }),
  );
}

function requireOneSpace<Meta>(stores: NamespaceStore[], vector: unknown, options: SearchOptions<Meta>): void {
  if ((vector || options.diversity) && new Set(stores.map(spaceOf)).size > 1) {
    throw new RagError(
      'EMBEDDER_MISMATCH',
      `${vector ? 'A query with a vector' : 'diversity'} needs the same embedder in every collection.`,
    );
  }
}

function chooseMode<Meta>(
  stores: NamespaceStore[],
  text: string | undefined,
  vector: unknown,
  options: SearchOptions<Meta>,
): SearchMode {
  const embedding = stores.find(({ embedder }) => embedder);
  const mode = options.mode ?? (vector && !text ? 'vector' : embedding ? 'hybrid' : 'keyword');
  if (mode === 'hybrid' && !vector) requireEmbedder(embedding ?? stores[0]!, 'A hybrid search');
  for (const store of stores) {
    if (vector) requireEmbedder(store, 'A query with a vector');
    if (mode === 'vector') requireEmbedder(store, 'A vector search');
    if (options.minSimilarity !== undefined) requireEmbedder(store, 'minSimilarity');
    if (options.diversity) requireEmbedder(store, 'diversity');
  }
  requireOneSpace(stores, vector, options);
  if (options.rerank && vector && !text) throw new RagError('INVALID_ARGUMENT', "rerank needs the query's text.");
  if (mode !== 'vector' && vector && !text) {
    throw new RagError('INVALID_ARGUMENT', `A ${mode} search needs the query's text. Give it, or use mode: 'vector'.`);
  }
  return mode;
}

async function warnIfUnindexed(store: NamespaceStore, chunks: number): Promise<void> {
  if (chunks < thresholds.largeCollection) return;
  const space = (await store.cachedState())!.space!;
  const { warnedSpaces } = store.database.catalog;
  if (space.index || warnedSpaces.has(space.id)) return;
  warnedSpaces.add(space.id);
  const message = `Collection ${quote(store.name)} has ${chunks} chunks and no vector index, so every search compares them all. Call index.ensure().`;
  store.warn('NO_INDEX', message);
}

const rerankerIds = new WeakMap<object, string>();

/** All that a search's hits depend on, or undefined if they must not be cached. */
async function resultKey<Meta>(
  store: NamespaceStore,
  { text, vector, conditions, boosts, documents, declineBelow, except, options }: Request<Meta>,
): Promise<string | undefined> {
  const { caches, driver } = store.database;
  // A transaction sees rows that others do not, and may yet roll back.
  const generation = caches.results && !driver.isShared ? caches.generation(store.name) : undefined;
  // A cached hit could be of a followed row that the app has deleted since.
  if (generation === undefined || (await store.isFollowing(options.signal))) return undefined;
  // Whatever is not named here is in the key, so a new option cannot be forgotten.
  const { filter: _filter, where: _where, boost: _boost, signal: _signal, rerank, ...plain } = options;
  if (rerank && !rerankerIds.has(rerank)) rerankerIds.set(rerank, randomUUID());
  const { name, namespace, embedder, asked } = store.handle;
  const handle = [name, generation, namespace, embedder?.id, embedder?.dimensions, embedder?.alpha, asked];
  return hashToUuid(
    JSON.stringify([handle, text, plain, documents, declineBelow, except, rerank && rerankerIds.get(rerank)]),
    conditions[0]?.fingerprint() ?? '',
    boosts?.factor.fingerprint() ?? '',
    vector ? Float32Array.from(vector) : '',
  );
}

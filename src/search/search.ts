import { randomUUID } from 'node:crypto';
import type { Sql } from '../db/sql.js';
import { compileWhere, join } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { parseQuery, queryVector } from '../embed/query.js';
import { toVector } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { SearchMode } from '../events.js';
import type { KeywordReport } from '../keyword/search.js';
import type { Scope, Target } from '../store/access.js';
import { peek, publicNamespace, read, requireEmbedder } from '../store/access.js';
import { compileFilter } from '../store/filter.js';
import type { Metadata } from '../store/filter-types.js';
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
import { retrieve } from './retrieve.js';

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
  scope: Scope,
  query: Query,
  options: SearchOptions<Meta>,
  { explains = false, also }: Extras = {},
): Promise<Explanation<Meta>> {
  const started = performance.now();
  checkLimit(options.limit);
  const { text, vector } = parseQuery(query);
  const mode = chooseMode(scope, text, vector, options);
  const condition = await compileCondition(scope, options, also);

  const key = explains ? undefined : resultKey(scope, text, vector, condition, options);
  const cached = key ? (scope.caches.results!.get(key) as Explanation<Meta> | undefined) : undefined;
  const result = cached
    ? structuredClone(cached)
    : await searchAndCache(scope, { text, vector, mode, condition, explains, options }, key);

  const durationMs = performance.now() - started;
  scope.emit({
    type: 'search',
    collection: scope.name,
    namespace: publicNamespace(scope),
    mode: result.mode,
    hits: result.hits.length,
    cached: Boolean(cached),
    durationMs,
  });
  return { ...result, timings: { ...result.timings, totalMs: durationMs } };
}

async function searchAndCache<Meta>(
  scope: Scope,
  request: Request<Meta>,
  key: string | undefined,
): Promise<Explanation<Meta>> {
  const options = { ...request.options, signal: withTimeout(request.options.signal, request.options.timeoutMs) };
  const models = new ModelCalls(scope, options);
  const result = await traced(
    'search',
    { collection: scope.name },
    () => run(scope, { ...request, options }, models),
    ({ mode, hits, vector }) => ({ mode, hits: hits.length, plan: vector?.plan }),
  );
  if (key && !models.fellBack) scope.caches.results!.set(key, structuredClone(result));
  return result;
}

async function run<Meta>(scope: Scope, request: Request<Meta>, models: ModelCalls): Promise<Explanation<Meta>> {
  const { text, condition, options, explains } = request;
  const { signal } = options;
  // The embedder is not paid if there is nothing to find, or if it is the wrong one.
  const isEmpty = (!text && !request.vector) || !(await peek(scope, signal));

  const started = performance.now();
  let { vector } = request;
  const embed = (limited: AbortSignal | undefined): Promise<Float32Array> =>
    queryVector(scope, text!, { signal: limited, timeoutMs: options.timeoutMs });
  if (!isEmpty && !vector) {
    // No hit can be shown to meet minSimilarity without a vector, so that search has nothing to fall back on.
    if (options.minSimilarity !== undefined) vector = await embed(signal);
    else if (request.mode !== 'keyword') vector = await models.attempt('The search went by keyword alone.', embed);
  }
  const mode = isEmpty || vector ? request.mode : 'keyword';

  const embedded = performance.now();
  const { limit, perDocument } = retrievalSize(options);
  const retrieval = { mode, text, condition, limit, options: { ...options, perDocument }, explains };
  const retrieved = isEmpty ? undefined : await retrieveWhole<Meta>(scope, vector, retrieval, signal);
  const ranked = performance.now();
  const found = await refine(scope, retrieved?.found ?? [], text, condition, options, models);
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
  scope: Scope,
  text: string | undefined,
  vector: unknown,
  options: SearchOptions<Meta>,
): SearchMode {
  const mode = options.mode ?? (vector && !text ? 'vector' : scope.embedder ? 'hybrid' : 'keyword');
  if (vector) requireEmbedder(scope, 'A query with a vector');
  if (mode !== 'keyword') requireEmbedder(scope, `A ${mode} search`);
  if (options.minSimilarity !== undefined) requireEmbedder(scope, 'minSimilarity');
  if (options.diversity) requireEmbedder(scope, 'diversity');
  if (options.rerank && vector && !text) throw new RagError('INVALID_ARGUMENT', "rerank needs the query's text.");
  if (mode !== 'vector' && vector && !text) {
    throw new RagError('INVALID_ARGUMENT', `A ${mode} search needs the query's text. Give it, or use mode: 'vector'.`);
  }
  return mode;
}

async function compileCondition<Meta>(
  scope: Scope,
  { filter, where }: SearchOptions<Meta>,
  also: Sql | undefined,
): Promise<Sql | undefined> {
  const parts = [compileFilter(filter), await compileWhere(where, scope.dialect), also].filter(
    (part) => part !== undefined,
  );
  return parts.length > 0 ? join(parts, ' and ') : undefined;
}

// Inside a caller's transaction there may be no snapshot, so a ranked chunk can be gone by the time it is fetched.
async function retrieveWhole<Meta>(
  scope: Scope,
  values: ArrayLike<number> | undefined,
  retrieval: Omit<Retrieval, 'vector'>,
  signal: AbortSignal | undefined,
): Promise<Retrieved<Meta> | undefined> {
  for (let attempt = 1; ; attempt++) {
    const retrieved = await read(scope, signal, async (tx, target) => {
      if (!target) return undefined;
      const vector =
        values && toVector(values, target.space!.dimensions, target.collection.metric, "The query's vector");
      const result = await retrieve<Meta>(tx, target, { ...retrieval, vector });
      if (result.vector && !retrieval.options.exact) warnIfUnindexed(scope, target, result.matching.namespaceChunks);
      return result;
    });
    if (!retrieved || retrieved.found.length === retrieved.ranked.length || attempt === 5) return retrieved;
  }
}

function warnIfUnindexed(scope: Scope, { space }: Target, chunks: number): void {
  if (space!.index || chunks < largeCollection || scope.catalog.warnedSpaces.has(space!.id)) return;
  scope.catalog.warnedSpaces.add(space!.id);
  const message = `Collection ${quote(scope.name)} has ${chunks} chunks and no vector index, so every search compares them all. Call index.ensure().`;
  scope.emit({ type: 'warning', code: 'NO_INDEX', collection: scope.name, message });
}

const rerankerIds = new WeakMap<object, string>();

/** All that a search's hits depend on, or undefined if they must not be cached. */
export function resultKey<Meta>(
  scope: Scope,
  text: string | undefined,
  vector: ArrayLike<number> | undefined,
  condition: Sql | undefined,
  options: SearchOptions<Meta>,
): string | undefined {
  // A transaction sees rows that others do not, and may yet roll back.
  const generation = scope.caches.results && !scope.driver.isShared ? scope.caches.generation(scope.name) : undefined;
  if (generation === undefined) return undefined;
  // Whatever is not named here is in the key, so a new option cannot be forgotten.
  const { filter: _filter, where: _where, signal: _signal, rerank, ...plain } = options;
  if (rerank && !rerankerIds.has(rerank)) rerankerIds.set(rerank, randomUUID());
  const { name, namespace, embedder, asked } = scope;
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

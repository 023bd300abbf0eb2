import type { ReembedOptions } from './admin/change-model.js';
import { dropEmbeddings, reembed } from './admin/change-model.js';
import { type ReconfigureOptions, type ReconfigureResult, reconfigure } from './admin/reconfigure.js';
import { type Answer, type AnswerOptions, answer, answerChecks, checkQuestion } from './answer/answer.js';
import { buildContext, type Context, type ContextOptions, contextChecks } from './answer/context.js';
import { type AnswerStream, streamAnswer } from './answer/stream.js';
import { chunkingChecks } from './chunk/chunk.js';
import { detectTransaction } from './db/drivers/detect.js';
import type { Query } from './embed/query.js';
import { checkEmbedder } from './embed/validate.js';
import { RagError } from './errors.js';
import type { UpsertResult } from './events.js';
import { deleteDocuments } from './ingest/delete.js';
import type { FollowedTable, FollowOptions, WithMetadataOf } from './ingest/follow/definition.js';
import { resolveDefinition } from './ingest/follow/definition.js';
import { follow, followSql, unfollow } from './ingest/follow/install.js';
import type { CatchUpOptions, CatchUpResult, WatchOptions } from './ingest/follow/worker.js';
import { catchUp, watch } from './ingest/follow/worker.js';
import { cleanId } from './ingest/input.js';
import { type EmbedOptions, type EmbedResult, embedChecks, embedPending } from './ingest/pending.js';
import { type SyncOptions, type SyncResult, sync } from './ingest/sync.js';
import { type DocumentSource, type UpsertOptions, upsert, upsertChecks } from './ingest/upsert.js';
import type { Embedder } from './models.js';
import {
  type EvaluateOptions,
  type Evaluation,
  type EvaluationCase,
  evaluate,
  evaluateChecks,
} from './quality/evaluate.js';
import { logSearch, QueryLog } from './search/log.js';
import { type Hit, type SearchOptions, searchChecks } from './search/options.js';
import type { SearchDocumentsOptions, SearchPage } from './search/page.js';
import { pageChecks, searchDocuments } from './search/page.js';
import { type Explanation, search } from './search/search.js';
import type { DuplicatePair, DuplicatesOptions } from './search/similar.js';
import { findDuplicates, findSimilar, type SimilarOptions } from './search/similar.js';
import type { DocumentConditions, DocumentPage, ListOptions, StoredDocument } from './store/documents.js';
import { countDocuments, getDocument, listDocuments } from './store/documents.js';
import { compileFilter } from './store/filter.js';
import type { Filter, Metadata, MetadataPath } from './store/filter-types.js';
import type { Handle } from './store/handle.js';
import { defaultNamespace, outsideTransaction } from './store/handle.js';
import { recipeFor } from './store/recipes.js';
import { CollectionStore, followingSwaps, NamespaceStore } from './store/store.js';
import { checkName, checkNoOptions, checkOptions, checkValue, is, quote } from './support/check.js';
import { checkLimit } from './support/limits.js';
import { traced } from './support/tracing.js';
import { indexChecks } from './vector/definition.js';
import { IndexManager } from './vector/manager.js';

const { filter, where } = searchChecks;

/** A handle on one namespace of a collection. Get one from `rag.collection()`. */
export class Collection<Meta = Metadata> {
  readonly #handle: Handle;

  /** @internal */
  constructor(handle: Handle) {
    this.#handle = handle;
  }

  /** @internal */
  static handleOf(collection: unknown): Handle | undefined {
    return typeof collection === 'object' && collection !== null && #handle in collection
      ? collection.#handle
      : undefined;
  }

  #open(): NamespaceStore {
    return new NamespaceStore(this.#handle);
  }

  /** The collection's name. */
  get name(): string {
    return this.#handle.name;
  }

  /** The handle's embedder, if it has one. */
  get embedder(): Embedder | undefined {
    const { embedder, database, name } = this.#handle;
    return embedder && recipeFor(database.catalog.remembered(name)?.spaces ?? [], embedder);
  }

  /** The vector index, which covers every namespace. */
  get index(): IndexManager<Meta> {
    return new IndexManager(this.#handle);
  }

  /** This namespace's logged queries. */
  get queryLog(): QueryLog {
    return new QueryLog(this.#handle);
  }

  /** The same collection for one tenant. No call on it reads, ranks by or deletes another tenant's data. */
  namespace(tenant: string, ...extra: []): Collection<Meta> {
    checkNoOptions('namespace', extra);
    checkName('A namespace', tenant);
    if (tenant === defaultNamespace)
      throw new RagError('INVALID_ARGUMENT', `The namespace ${quote(tenant)} is reserved.`);
    return new Collection({ ...this.#handle, namespace: tenant });
  }

  /** The same collection inside the app's transaction: a Drizzle transaction, or a `pg` client after BEGIN. */
  withTransaction(tx: object, ...extra: []): Collection<Meta> {
    checkNoOptions('withTransaction', extra);
    const { database } = this.#handle;
    const { driver, dialect = database.dialect } = detectTransaction(tx);
    return new Collection({ ...this.#handle, database: { ...database, driver, dialect, isAppTransaction: true } });
  }

  /** Adds or replaces documents, each whole or not at all. Only new text is embedded. */
  async upsert(documents: DocumentSource<Meta>, options: UpsertOptions = {}): Promise<UpsertResult> {
    checkOptions('upsert', options, upsertChecks);
    return (await upsert(this.#open(), documents, options, 'follow')).result;
  }

  /** `upsert`, then deletes the stored documents that the source no longer has. */
  async sync(documents: DocumentSource<Meta>, options: SyncOptions<Meta> = {}): Promise<SyncResult> {
    checkOptions('sync', options, { ...upsertChecks, filter });
    return sync(this.#open(), documents, options);
  }

  /** A document with its text and chunks, if there is one that meets `filter` and `where`. */
  async get(id: string, options: DocumentConditions<Meta> = {}): Promise<StoredDocument<Meta> | undefined> {
    // `ids.map(docs.get, docs)` passes an index here.
    const conditions = typeof options === 'number' ? {} : options;
    checkOptions('get', conditions, { filter, where });
    return getDocument(this.#open(), cleanId(id), conditions);
  }

  /** A page of documents, without their text. */
  async list(options: ListOptions<Meta> = {}): Promise<DocumentPage<Meta>> {
    checkOptions('list', options, { filter, where, limit: is.integer(1), cursor: is.nullable(is.string) });
    checkLimit(options.limit);
    return listDocuments(this.#open(), options);
  }

  /** The number of documents. */
  async count(options: DocumentConditions<Meta> = {}): Promise<number> {
    checkOptions('count', options, { filter, where });
    return countDocuments(this.#open(), options);
  }

  /** Deletes documents by id or by a filter that is not empty, and returns how many there were. */
  async delete(which: { ids: readonly string[] } | { filter: Filter<Meta> }, ...extra: []): Promise<number> {
    checkNoOptions('delete', extra);
    const options: { ids?: readonly string[]; filter?: Filter<Meta> } = which;
    checkOptions('delete', options, { ids: is.arrayOf(is.string), filter });
    const condition = compileFilter(options.filter);
    if (!condition && (!options.ids || 'filter' in options)) {
      throw new RagError(
        'INVALID_FILTER',
        'delete needs ids, or a filter that is not empty. To remove everything, call clear().',
      );
    }
    if ('ids' in options) checkValue('delete: ids', options.ids, is.arrayOf(is.string));
    return deleteDocuments(
      this.#open(),
      options.ids?.map((id) => cleanId(id)),
      condition,
    );
  }

  /** Deletes every document of this namespace, and returns how many there were. */
  async clear(...extra: []): Promise<number> {
    checkNoOptions('clear', extra);
    return deleteDocuments(this.#open(), undefined, undefined);
  }

  /** The chunks that best answer a query, best first. */
  async search(query: Query, options: SearchOptions<Meta> = {}): Promise<Hit<Meta>[]> {
    checkOptions('search', options, searchChecks);
    const started = performance.now();
    return followingSwaps(this.#handle, async (store) => {
      const { hits } = await search(store, query, options);
      await logSearch(store, query, hits, started);
      return hits;
    });
  }

  /** A page of documents for a search box, each with its best hits, and a total and facets over all pages. */
  async searchDocuments<Field extends MetadataPath<Meta> = never>(
    query: Query,
    options: SearchDocumentsOptions<Meta, Field> = {},
  ): Promise<SearchPage<Meta, Field>> {
    checkOptions('searchDocuments', options, pageChecks);
    const started = performance.now();
    return followingSwaps(this.#handle, async (store) => {
      const page = await searchDocuments(store, query, options);
      await logSearch(
        store,
        query,
        page.documents.map(({ hits }) => hits[0]!),
        started,
      );
      return page;
    });
  }

  /** Runs a search, and tells which plans it chose, with their settings, counts and timings. */
  async explain(query: Query, options: SearchOptions<Meta> = {}): Promise<Explanation<Meta>> {
    checkOptions('explain', options, searchChecks);
    return followingSwaps(this.#handle, (store) => search(store, query, options, { explains: true }));
  }

  /** Chunks of other documents that are like this one, by default the best of each. */
  async similar(id: string, options: SimilarOptions<Meta> = {}): Promise<Hit<Meta>[]> {
    const { limit, minSimilarity, perDocument, signal } = searchChecks;
    checkOptions('similar', options, { limit, filter, where, minSimilarity, perDocument, signal });
    return followingSwaps(this.#handle, (store) => findSimilar(store, cleanId(id), options));
  }

  /** Pairs of documents that have near-identical chunks. It searches once for each chunk. */
  async duplicates(options: DuplicatesOptions<Meta> = {}): Promise<DuplicatePair[]> {
    checkOptions('duplicates', options, {
      minSimilarity: is.finite,
      minOverlap: is.between(0, 1),
      filter,
      signal: is.signal,
    });
    return findDuplicates(this.#open(), options);
  }

  /** The best passages, numbered and fenced for a prompt, within a token budget. */
  async context(query: Query, options: ContextOptions<Meta> = {}): Promise<Context<Meta>> {
    checkOptions('context', options, contextChecks);
    const started = performance.now();
    return followingSwaps(this.#handle, async (store) => {
      const { context, hits } = await buildContext(store, query, options);
      await logSearch(store, query, hits, started);
      return context;
    });
  }

  /** Answers a question from the documents, with citations. If nothing is found, the model is not asked. */
  async answer(question: string, options: AnswerOptions<Meta>): Promise<Answer<Meta>> {
    checkQuestion(question);
    checkOptions('answer', options, answerChecks);
    return traced(
      'answer',
      { collection: this.name },
      () => answer(this.#handle, question, options),
      ({ usage, grounded }) => ({ ...usage, grounded }),
    );
  }

  /** `answer`, as it is written: first the sources, then the text. */
  streamAnswer(question: string, options: AnswerOptions<Meta>): AnswerStream<Meta> {
    checkQuestion(question);
    checkOptions('streamAnswer', options, answerChecks);
    return streamAnswer(this.#handle, question, options);
  }

  /** Measures search, and with a model answers too, on questions whose relevant documents are known. */
  async evaluate(cases: readonly EvaluationCase[], options: EvaluateOptions<Meta> = {}): Promise<Evaluation> {
    checkOptions('evaluate', options, evaluateChecks);
    return evaluate(this.#handle, cases, options);
  }

  /** Embeds the chunks of every namespace that lack this embedder's vector. Several workers may run it at once. */
  async embedPending(options: EmbedOptions = {}): Promise<EmbedResult> {
    checkOptions('embedPending', options, embedChecks);
    const handle = outsideTransaction(this.#handle, 'embedPending()');
    return followingSwaps(handle, (store) => embedPending(store.allNamespaces(), options));
  }

  /** Makes the collection follow a table, and loads the rows that it lacks. Calling it again changes nothing. */
  async follow<Table extends FollowedTable, Key extends string = string>(
    options: FollowOptions<Table> & WithMetadataOf<Meta, Table, Key>,
  ): Promise<CatchUpResult> {
    const handle = outsideTransaction(this.#handle, 'follow()');
    const definition = await resolveDefinition(handle, options);
    return followingSwaps(handle, (store) => follow(store, definition, options));
  }

  /** What `follow` would install, as one statement for the app's own migrations. No I/O. */
  async followSql<Table extends FollowedTable, Key extends string = string>(
    options: FollowOptions<Table> & WithMetadataOf<Meta, Table, Key>,
  ): Promise<string> {
    return followSql(this.#handle, await resolveDefinition(this.#handle, options), options.replace ?? false);
  }

  /** Applies and embeds the followed table's changes, in every namespace. At the signal it stops, and returns. */
  async catchUp(options: CatchUpOptions = {}): Promise<CatchUpResult> {
    checkOptions('catchUp', options, { signal: is.signal, onProgress: is.function, rescan: is.boolean });
    return catchUp(outsideTransaction(this.#handle, 'catchUp()'), options);
  }

  /** `catchUp`, again and again until the signal. Any number of processes may run it. */
  async watch(options: WatchOptions = {}): Promise<void> {
    checkOptions('watch', options, {
      signal: is.signal,
      onProgress: is.function,
      intervalMs: is.integer(1, 2 ** 31 - 1),
    });
    await watch(outsideTransaction(this.#handle, 'watch()'), options);
  }

  /** Removes the triggers. The documents stay, apart from those of removed rows. False if it followed no table. */
  async unfollow(...extra: []): Promise<boolean> {
    checkNoOptions('unfollow', extra);
    return unfollow(new CollectionStore(outsideTransaction(this.#handle, 'unfollow()')));
  }

  /** Fills and indexes a second embedder's vectors while the first keeps serving. Call it again to resume. */
  async reembed(options: ReembedOptions): Promise<EmbedResult> {
    checkOptions('reembed', options, {
      to: is.required(is.object),
      index: is.object,
      onProgress: is.function,
      signal: is.signal,
    });
    checkEmbedder('reembed: to', options.to);
    checkOptions('reembed: index', options.index ?? {}, indexChecks);
    return reembed(new CollectionStore(outsideTransaction(this.#handle, 'reembed()')), options);
  }

  /** Ends a change of model by deleting an embedder's vectors and index. False if there were none. */
  async dropEmbeddings(embedderId: string, options: { dimensions?: number } = {}): Promise<boolean> {
    checkValue('dropEmbeddings: embedderId', embedderId, is.string);
    checkOptions('dropEmbeddings', options, { dimensions: is.integer(1) });
    return dropEmbeddings(
      new CollectionStore(outsideTransaction(this.#handle, 'dropEmbeddings()')),
      embedderId,
      options.dimensions,
    );
  }

  /** Changes the chunking or language of every namespace, from the stored text. Call it again to resume. */
  async reconfigure(options: ReconfigureOptions): Promise<ReconfigureResult> {
    checkOptions('reconfigure', options, {
      language: is.string,
      chunking: is.object,
      onProgress: is.function,
      signal: is.signal,
    });
    checkOptions('reconfigure: chunking', options.chunking ?? {}, chunkingChecks);
    return reconfigure(outsideTransaction(this.#handle, 'reconfigure()'), options);
  }
}

// Running the plans of a search in one namespace.

import { toSimilarity } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import { join, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { toVector } from '../embed/validate.js';
import type { SearchMode } from '../events.js';
import type { KeywordQuery } from '../keyword/query.js';
import { openReader, readQuery } from '../keyword/query.js';
import type { KeywordReader } from '../keyword/reader.js';
import type { KeywordReport } from '../keyword/search.js';
import { KeywordRanking } from '../keyword/search.js';
import type { ParsedText } from '../keyword/syntax.js';
import type { Candidate, Scope } from '../store/candidates.js';
import type { ChunkRow } from '../store/chunks.js';
import { fetchRanked } from '../store/chunks.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { inScope, keyOf, namespaceSize } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import { hashToUuid } from '../support/hash.js';
import type { Scan, ScanRequest, ScanRow } from '../vector/scans.js';
import { scanColumns, scanStatement } from '../vector/scans.js';
import type { Boosts } from './boost.js';
import type { SearchOptions } from './options.js';
import type { Situation } from './plan.js';
import { fewChunks, fewDocuments, judge, planScans, planWords } from './plan.js';

/** How the vector side of a search ran. */
export interface VectorReport {
  /**
   * `bits`: every match was ranked by one bit a dimension, and the best were compared in full. `index-then-…`: too few
   * of the nearest chunks matched, so the matches were searched instead.
   */
  plan: 'exact' | 'bits' | 'index' | 'index-then-exact' | 'index-then-bits';
  /** The Postgres settings of the index scan. */
  settings: Record<string, string | number>;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

/** A namespace to search, with the scope and the query's vector as they apply to it. */
export interface SearchedNamespace {
  store: NamespaceStore;
  scope: Scope;
  vector: ArrayLike<number> | undefined;
}

/** Runs work in a transaction. `isOneTrip` says that it sends all its statements at once. */
export type Run = <T>(work: (tx: NamespaceTransaction) => Promise<T>, isOneTrip?: boolean) => Promise<T>;

export interface SourceRequest {
  mode: SearchMode;
  text: ParsedText | undefined;
  /** For a page of documents, whose vector side is this many chunks and no more. */
  vectorCandidates?: number | undefined;
  boosts?: Boosts | undefined;
  options: Omit<SearchOptions, 'filter' | 'boost'>;
  /** Also asks Postgres for its plans. */
  explains?: boolean;
  /** The nearest chunks are the hits, so the statement that finds them also reads them. */
  readsNearest?: boolean;
}

export const queryVectorIn = ({ space, collection }: NamespaceTransaction, values: ArrayLike<number>): Float32Array =>
  toVector(values, space!.dimensions, collection.metric, "The query's vector");

export class Source {
  reader: KeywordReader | undefined;
  query: KeywordQuery | undefined;
  ranking: KeywordRanking | undefined;
  namespaceChunks: number | undefined;
  /** Equal for namespaces whose similarities compare. */
  space = '';
  /** The chunks that the vector side has read, by `keyOf`. */
  readonly chunks = new Map<string, ChunkRow>();
  readonly reports: { vector: VectorReport | null; keyword: KeywordReport | null } = { vector: null, keyword: null };
  private documents: Set<number> | undefined;
  private unitVector: Float32Array | undefined;
  private readonly indexes = { vector: new Set<string>(), keyword: new Set<string>() };

  constructor(
    readonly namespace: SearchedNamespace,
    readonly run: Run,
    private readonly request: SourceRequest,
  ) {}

  vectorIn(tx: NamespaceTransaction): Float32Array {
    this.unitVector ??= queryVectorIn(tx, this.namespace.vector!);
    return this.unitVector;
  }

  /** Looks the query's words up. `isWide` is for a second try, after they have matched nothing. */
  async readWords(isWide: boolean): Promise<void> {
    const { mode, text, options, vectorCandidates } = this.request;
    const { condition } = this.namespace.scope;
    if (!text || (mode === 'vector' && !options.highlight && text.phrases.length + text.excluded.length === 0)) return;
    await this.runFor('keyword', async (tx) => {
      this.reader ??= openReader(tx);
      const { reader } = this;
      const plan = planWords(options, {
        length: text.wanted.length,
        isFiltered: condition !== undefined,
        countsAll: vectorCandidates !== undefined && mode !== 'vector',
        hasPostings: reader.hasPostings,
      });
      [this.query, this.documents] = await Promise.all([
        readQuery(tx, reader, text, { ...plan, isWide }),
        condition && mode !== 'vector' && !isWide ? this.listFewDocuments(tx, reader, condition) : this.documents,
      ]);
      this.ranking = undefined;
    });
  }

  /** The best keyword matches. Call it once the queries of all sources have been weighed together. */
  bestMatches(depth: number): ReturnType<KeywordRanking['best']> {
    const { mode, boosts, options } = this.request;
    this.ranking ??= new KeywordRanking(this.query!, this.namespace.scope, this.documents, options.exact ?? false);
    const { ranking } = this;
    return this.runFor('keyword', async (tx) => {
      const best = await ranking.best(tx, depth, mode === 'keyword' ? depth : Math.ceil(depth / 5), boosts);
      const report = ranking.report(Math.min(depth, best.matches.length));
      this.reports.keyword = { ...report, indexes: [...this.indexes.keyword] };
      return best;
    });
  }

  /** The nearest chunks, of those that also meet `favoured` if it is given. `limit` of them must be right. */
  async nearest(depth: number, limit: number, favoured?: Sql): Promise<Candidate[]> {
    const { scope: own } = this.namespace;
    const { options, readsNearest } = this.request;
    const condition = own.condition && favoured ? sql`${own.condition} and ${favoured}` : (favoured ?? own.condition);
    const scope = { ...own, condition };
    const started = performance.now();
    this.namespaceChunks ??= await this.countNamespace();
    let [step, matches] = [0, undefined as number | undefined];
    let indexSettings: Settings | undefined;
    for (;;) {
      const { scan, rows, settings, tx, key } = await this.runFor(
        'vector',
        async (tx) => {
          const constraint = this.constraintIn(tx, depth);
          const key = this.keyOf(tx, condition);
          const situation: Situation = {
            ...{ limit, depth, options },
            space: tx.space!,
            isDistributed: tx.collection.distribution !== null,
            namespaceChunks: this.namespaceChunks!,
            matches: condition && (matches ?? this.counts.get(key) ?? 0),
            isUnderCap: this.counts.has(`under ${key}`),
            constraint: constraint && (constraint.finding ? 'few' : 'many'),
          };
          // Planned in each transaction, because the index may have changed since the one before.
          const scans = planScans(situation);
          const scan = scans[step] ?? scans.at(-1)!;
          const { statement, settings } = scanStatement(
            tx,
            scan,
            { vector: this.vectorIn(tx), scope, constraint, depth },
            !readsNearest,
          );
          const rows = await (readsNearest
            ? fetchRanked<ScanRow>(tx, scope, statement, scanColumns, settings)
            : tx.query<ChunkKey & ScanRow>(
                sql`select document_id as "documentId", chunk_id as "chunkId", ${scanColumns} from (${statement}) scan`,
                settings,
              ));
          return { scan, rows, settings, tx, key };
        },
        true,
      );
      if (scan.kind === 'index') indexSettings = settings;
      const verdict = judge(scan, rows, { limit, depth });
      step = verdict === 'next' ? step + 1 : verdict === 'last' ? Infinity : 0;
      const cap = scan.kind === 'index' ? undefined : scan.cap;
      if (verdict === 'replan') matches = cap! + 1;
      if (cap) this.counts.set(verdict === 'replan' ? key : `under ${key}`, cap + 1);
      if (verdict !== 'accept') continue;

      this.space = `${tx.space!.embedder} ${tx.space!.dimensions} ${tx.collection.metric}`;
      if (!favoured) {
        const plan = planName(scan, rows, indexSettings !== undefined);
        const durationMs = performance.now() - started;
        this.reports.vector = {
          plan,
          settings: indexSettings ?? {},
          indexes: [...this.indexes.vector],
          candidates: rows.length,
          durationMs,
        };
      }
      return rows.map(({ cost, place: _place, compared: _compared, ...chunk }) => {
        if (readsNearest) this.chunks.set(keyOf(chunk), chunk as ChunkRow);
        return {
          documentId: chunk.documentId,
          chunkId: chunk.chunkId,
          similarity: toSimilarity(tx.collection.metric, cost),
        };
      });
    }
  }

  /** What the namespace, filter and `where` keep, counted up to `cap` chunks. */
  async countMatching(cap: number): Promise<{ chunks: number; capped: boolean }> {
    const { condition } = this.namespace.scope;
    if (!condition) return { chunks: await this.countNamespace(), capped: false };
    const [row] = await this.run((tx) =>
      tx.query<{ chunks: number }>(sql`
        select coalesce(sum(chunk_count), 0)::float8 as chunks from (
          select chunk_count from rag.documents where ${inScope('documents', tx)} and chunk_count > 0 and ${condition} limit ${cap + 1}) kept`),
    );
    return { chunks: row!.chunks, capped: row!.chunks > cap };
  }

  private constraintIn(tx: NamespaceTransaction, depth: number): ScanRequest['constraint'] {
    const { phrases = [], excluded = [], reader } = this.query ?? {};
    if (phrases.length + excluded.length === 0) return undefined;
    const parts = [
      ...phrases.map((one) => sql`${one.condition} is true`),
      ...excluded.map((one) => sql`${one.condition} is not true`),
    ];
    const condition = join(parts, ' and ');
    const having = phrases.length > 0 ? reader!.lists.allOf(phrases.map(({ list }) => list)).chunks : undefined;
    const isFew = having && having.length <= fewChunks(depth);
    return { condition, finding: isFew ? sql`${reader!.chunksIn(tx, having)} and ${condition}` : undefined };
  }

  private get counts(): NamespaceStore['database']['caches']['counts'] {
    return this.namespace.store.database.caches.counts;
  }

  private keyOf(
    { collection, namespace }: Pick<NamespaceTransaction, 'collection' | 'namespace'>,
    condition?: Sql,
  ): string {
    return `${collection.revision} ${condition ? hashToUuid(condition.fingerprint()) : ''} ${namespace}`;
  }

  private async countNamespace(): Promise<number> {
    const { store } = this.namespace;
    const collection = store.database.catalog.remembered(store.name);
    const known =
      collection && !this.request.explains
        ? this.counts.get(this.keyOf({ collection, namespace: store.namespace }))
        : undefined;
    return (
      known ??
      this.run(async (tx) => {
        const [row] = await tx.query<{ chunks: number }>(namespaceSize(tx));
        this.counts.set(this.keyOf(tx), row!.chunks);
        return row!.chunks;
      }, true)
    );
  }

  private async listFewDocuments(
    tx: NamespaceTransaction,
    reader: KeywordReader,
    condition: Sql,
  ): Promise<Set<number> | undefined> {
    const key = this.keyOf(tx, condition);
    if ((this.counts.get(key) ?? 0) > fewDocuments) return undefined;
    const [row] = await tx.query<{ documents: number[] | null }>(sql`
      select json_agg(document) as documents from (
        select ${reader.documentColumn} as document from rag.documents
        where ${inScope('documents', tx)} and chunk_count > 0 and ${condition} limit ${fewDocuments + 1}) kept`);
    const documents = row!.documents ?? [];
    if (documents.length <= fewDocuments) return new Set(documents.map((document) => reader.documentOf(document)));
    this.counts.set(key, Math.max(documents.length, this.counts.get(key) ?? 0));
    return undefined;
  }

  /** For `explain`, this first asks Postgres which indexes each statement will use. */
  private runFor<T>(
    side: 'vector' | 'keyword',
    work: (tx: NamespaceTransaction) => Promise<T>,
    isOneTrip?: boolean,
  ): Promise<T> {
    if (!this.request.explains) return this.run(work, isOneTrip);
    return this.run((tx) =>
      work({
        ...tx,
        query: async (statement, settings) => {
          // Citus cannot explain every statement that has parameters.
          const plan = JSON.stringify(
            await tx.query(sql`explain (format json, costs off) ${statement.inlined()}`, settings),
          );
          for (const [, name] of plan.matchAll(/"Index Name":"([^"]+)"/g)) this.indexes[side].add(name!);
          return tx.query(statement, settings);
        },
      }),
    );
  }
}

function planName(scan: Scan, rows: ScanRow[], hasTriedIndex: boolean): VectorReport['plan'] {
  if (scan.kind === 'index') return 'index';
  const kind = scan.kind === 'bits' && rows[0]!.compared === scan.rescore ? 'bits' : 'exact';
  return hasTriedIndex ? `index-then-${kind}` : kind;
}

// The database's part of a search: ranking, and reading the chunks of one page. For one namespace, that is one snapshot.

import pLimit from 'p-limit';
import { toSimilarity } from '../db/pgvector.js';
import type { WorkResult } from '../db/transaction.js';
import { withCommit } from '../db/transaction.js';
import { matchesIn } from '../keyword/search.js';
import type { Matching } from '../store/candidates.js';
import { cheapest, countMatching, fillSimilarity } from '../store/candidates.js';
import { chunksPerStatement, fetchChunks, rankedChunks } from '../store/chunks.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { keyOf } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import type { VectorScan } from '../vector/search.js';
import { exactCeiling, needsNoCount, vectorScans } from '../vector/search.js';
import type { Tally, TallyRequest } from './facets.js';
import { countFacets, findDocuments, isSimilar } from './facets.js';
import type { Ranked } from './fusion.js';
import type { KeyedHit } from './options.js';
import { documentKey } from './options.js';
import type { Ranking, RankRequest, Source } from './rank.js';
import { collectIndexes, queryVectorIn, rank } from './rank.js';

/** A namespace to search, with the condition and the query's vector as they apply to it. */
export interface SearchedNamespace extends Omit<Source, 'run'> {
  store: NamespaceStore;
}

export interface Retrieval extends RankRequest {
  /** The chunks before this rank are not read. */
  skip: number;
  /** For a page of documents. */
  documents?: { hitsEach: number; tally: TallyRequest };
}

export interface Retrieved<Meta> extends Pick<Ranking, 'queries' | 'reports'> {
  found: KeyedHit<Meta>[];
  tally?: Tally;
  /** False if, without a snapshot, a ranked chunk was gone when it was read. */
  isComplete: boolean;
}

// Without a snapshot, as inside the app's transaction, a ranked chunk can be gone by the time it is read.
const mostAttempts = 10;
const namespacesAtOnce = 4;

/** The result of each attempt replaces the last, so the hits of a document are never of two moments. */
export async function retrieve<Meta>(
  namespaces: SearchedNamespace[],
  retrieval: Retrieval,
): Promise<Retrieved<Meta> | undefined> {
  const { signal } = retrieval.options;
  if (namespaces.length === 1 && isPlainVectorSearch(retrieval)) return retrieveNearest(namespaces[0]!, retrieval);
  const inOneSnapshot = (namespace: SearchedNamespace): Promise<Retrieved<Meta> | undefined> =>
    namespace.store.read(signal, async (tx) => {
      const sources = [{ ...namespace, run: <T>(work: (own: NamespaceTransaction) => Promise<T>) => work(tx) }];
      const ranking = await rank(sources, retrieval);
      const page = choosePage(ranking, retrieval);
      const [counted] = retrieval.documents
        ? await Promise.all([
            findDocuments(tx, namespace, retrieval, ranking, retrieval.documents.tally),
            addFurtherMatches(tx, namespace, retrieval, ranking, page),
          ])
        : [];
      const reading = Promise.all([
        readPage<Meta>(sources, ranking, page),
        counted && countFacets(tx, counted, retrieval.documents!.tally),
      ]).then(([retrieved, tally]) => ({ ...retrieved, tally }));
      return page.flat().length <= chunksPerStatement ? withCommit(reading) : reading;
    });
  // No connection is held while another is waited for, so this works on a pool of one.
  const inManyTransactions = async (): Promise<Retrieved<Meta>> => {
    const limit = pLimit(namespacesAtOnce);
    const sources = namespaces.map(
      (namespace): Source => ({
        ...namespace,
        run: (work) => limit(async () => (await namespace.store.read(signal, work))!),
      }),
    );
    const ranking = await rank(sources, retrieval);
    return readPage(sources, ranking, choosePage(ranking, retrieval));
  };
  for (let attempts = 1; ; attempts++) {
    const retrieved = await (namespaces.length === 1 ? inOneSnapshot(namespaces[0]!) : inManyTransactions());
    if (!retrieved || retrieved.isComplete || attempts === mostAttempts) return retrieved;
  }
}

/** Each chunk of the page, followed by the next best of its document if the page is one of documents. */
function choosePage({ sequence, candidates }: Ranking, { skip, count, mode, documents }: Retrieval): Ranked[][] {
  const page = sequence.slice(skip, count).map((entry) => [entry]);
  if (!documents) return page;
  const byDocument = new Map(page.map((own) => [documentKey(own[0]!), own]));
  for (const entry of candidates) {
    const own = byDocument.get(documentKey(entry));
    if (!own || own.length >= documents.hitsEach || own[0]!.chunkId === entry.chunkId) continue;
    own.push(mode === 'vector' ? entry : { ...entry, score: Math.min(entry.score, own.at(-1)!.score) });
  }
  return page;
}

/** A document's lesser matches may lie beyond the tiers that ranked it. They score in proportion to its best. */
async function addFurtherMatches(
  tx: NamespaceTransaction,
  { vector }: SearchedNamespace,
  { mode, documents, options }: Retrieval,
  { hasEnded, queries }: Ranking,
  page: Ranked[][],
): Promise<void> {
  if (hasEnded || mode === 'vector') return;
  const short = new Map(
    page.filter(({ length }) => length < documents!.hitsEach).map((own) => [own[0]!.documentId, own]),
  );
  const matches = await matchesIn(tx, queries[0]!, [...short.keys()], isSimilar(tx, vector, options.minSimilarity));
  const bestScores = new Map(matches.toReversed().map(({ documentId, score }) => [documentId, score]));
  for (const { documentId, chunkId, bm25, score } of matches) {
    const own = short.get(documentId)!;
    if (own.length >= documents!.hitsEach || own.some((entry) => entry.chunkId === chunkId)) continue;
    const scaled = Math.min(own.at(-1)!.score, (own[0]!.score * score) / (bestScores.get(documentId) || 1));
    own.push({ ...own[0]!, chunkId, keywordScore: bm25, similarity: null, score: scaled });
  }
}

async function readPage<Meta>(
  sources: Source[],
  { queries, reports }: Ranking,
  page: Ranked[][],
): Promise<Retrieved<Meta>> {
  const chunks = await Promise.all(
    sources.map(({ run, condition, vector }, at) => {
      const own = page.flat().filter(({ source }) => source === at);
      if (own.length === 0) return undefined;
      return run(async (tx) => {
        const [rows] = await Promise.all([
          fetchChunks(tx, condition, own),
          vector && fillSimilarity(tx, queryVectorIn(tx, vector), own),
        ]);
        return rows;
      });
    }),
  );
  const found = page.flatMap((entries) => {
    const [best, ...others] = entries.flatMap((entry) => {
      const chunk = chunks[entry.source]!.get(keyOf(entry));
      return chunk ? ({ ...chunk, ...entry } as KeyedHit<Meta>) : [];
    });
    return best ? { ...best, others } : [];
  });
  return { found, queries, reports, isComplete: found.length === page.length };
}

/** Whether the nearest chunks are the hits, so that one statement can rank and read them. */
const isPlainVectorSearch = ({ mode, count, pageSize, boosts, documents, text, options }: Retrieval): boolean =>
  mode === 'vector' &&
  count === pageSize &&
  count <= chunksPerStatement &&
  !(boosts || documents || options.perDocument || options.highlight || text?.phrases.length || text?.excluded.length);

/** Each scan is a transaction of one round trip. If it does not conclude, the next one starts afresh. */
async function retrieveNearest<Meta>(
  { store, condition, vector }: SearchedNamespace,
  { count: limit, options, explains }: Retrieval,
): Promise<Retrieved<Meta> | undefined> {
  const { efSearch, probes, exact = false, minSimilarity = -Infinity, signal } = options;
  const indexes = new Set<string>();
  const started = performance.now();
  let plan: { revision: string; matching: Matching | undefined; scans: Iterator<VectorScan> } | undefined;

  const attempt = async (tx: NamespaceTransaction): Promise<WorkResult<Retrieved<Meta> | null>> => {
    if (plan?.revision !== tx.collection.revision) {
      const request = {
        tx,
        condition,
        vector: queryVectorIn(tx, vector!),
        limit,
        depth: limit,
        exact,
        effort: { efSearch, probes },
      };
      const matching =
        needsNoCount(request) && !explains ? undefined : await countMatching(tx, condition, exactCeiling(limit));
      plan = { revision: tx.collection.revision, matching, scans: vectorScans(request, matching) };
    }
    const { matching, scans } = plan!;
    const scan: VectorScan = scans.next().value;
    const { statement, run } = rankedChunks(tx, condition, cheapest(scan.rows, limit));
    if (explains) await collectIndexes(tx, statement, scan.settings, indexes);
    const reading = run(scan.settings).then((chunks) => {
      const outcome = scan.conclude(chunks[0]?.found ?? 0);
      if (!outcome) return null;
      const found = chunks.flatMap(({ cost, found: _, ...chunk }) => {
        const similarity = toSimilarity(tx.collection.metric, cost);
        if (similarity < minSimilarity) return [];
        return { ...chunk, score: similarity, similarity, keywordScore: null, source: 0, factor: 1 } as KeyedHit<Meta>;
      });
      const report = {
        ...outcome,
        candidates: chunks.length,
        durationMs: performance.now() - started,
        indexes: [...indexes],
      };
      return { found, queries: [undefined], reports: [{ matching, vector: report, keyword: null }], isComplete: true };
    });
    return withCommit(reading);
  };
  for (;;) {
    const retrieved = await store.read(signal, attempt);
    if (retrieved !== null) return retrieved;
  }
}

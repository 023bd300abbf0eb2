import type { Sql } from '../db/sql.js';
import { nothing, raw, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Candidate } from '../store/candidates.js';
import { isInScope } from '../store/candidates.js';
import { compileFilter } from '../store/filter.js';
import type { Filter } from '../store/filter-types.js';
import { requireEmbedder } from '../store/handle.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { inScope, sameDocument } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import { quote } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { thresholds } from '../support/thresholds.js';
import { decodeVector } from '../vector/encoding.js';
import type { Hit, SearchOptions } from './options.js';
import { search } from './search.js';
import { Source } from './source.js';

/** Options of `similar`. */
export type SimilarOptions<Meta> = Pick<
  SearchOptions<Meta>,
  'limit' | 'filter' | 'where' | 'minSimilarity' | 'perDocument' | 'signal'
>;

/** A vector search with the mean of a document's vectors. */
export async function findSimilar<Meta>(
  store: NamespaceStore,
  id: string,
  options: SimilarOptions<Meta>,
): Promise<Hit<Meta>[]> {
  requireEmbedder(store, 'similar()');
  const rows = await store.read(options.signal, (tx) => {
    const { pgvector } = tx.collection;
    return withCommit(
      tx.query<{ mean: string | null }>(sql`
      select ${pgvector.encoded(sql`${pgvector.schema}.avg(embedding::${pgvector.schema}.vector)`)} as mean from rag.embeddings
      where ${inScope('embeddings', tx)} and document_id = ${id} and space_id = ${tx.space!.id}
        and ${isInScope(tx, 'embeddings', { condition: undefined })}`),
    );
  });
  const row = rows?.[0];
  if (!row?.mean)
    throw new RagError('NOT_FOUND', `There is no document ${quote(id)} with an embedded chunk in this namespace.`);
  const others = { ...options, perDocument: options.perDocument ?? 1 };
  return (await search(store, { vector: decodeVector(row.mean) }, others, { except: id })).hits;
}

/** Options of `duplicates`. */
export interface DuplicatesOptions<Meta> {
  /** How similar two chunks must be. Default 0.95. */
  minSimilarity?: number;
  /** Leaves out pairs whose `overlap` is lower, such as those that share only a footer. Default 0. */
  minOverlap?: number;
  /** Compares only these documents. */
  filter?: Filter<Meta>;
  signal?: AbortSignal;
}

/** Two documents that have near-identical chunks. */
export interface DuplicatePair {
  documentIds: [string, string];
  /** Of their two most similar chunks. */
  similarity: number;
  /** How much of one lies in the other, by chunks: 1 for a copy or an excerpt, little for a shared footer. */
  overlap: number;
}

type SourceChunk = ChunkKey & { vector: string; chunkCount: number };

const chunksPerTrip = 50;
const mostPairs = 100_000;

function checkPairs(count: number): void {
  if (count <= mostPairs) return;
  throw new RagError(
    'LIMIT_EXCEEDED',
    `There are over ${mostPairs.toLocaleString('en')} such pairs. Set minOverlap to leave out documents that only share boilerplate, raise minSimilarity, or give a filter.`,
  );
}

/** One search of the index for each chunk. The most overlapping pairs come first. */
export async function findDuplicates<Meta>(
  store: NamespaceStore,
  { minSimilarity = 0.95, minOverlap = 0, filter, signal }: DuplicatesOptions<Meta>,
): Promise<DuplicatePair[]> {
  requireEmbedder(store, 'duplicates()');
  const condition = compileFilter(filter);
  const isCosine = (await store.cachedState(signal))?.collection.metric === 'cosine';
  const pairs = new Map<string, DuplicatePair>();
  // Chunks come in the order of their documents. These are the matches of the current one, by the other document.
  let matched = new Map<string, { chunks: number; similarity: number }>();
  let last: SourceChunk | undefined;
  const endDocument = (): void => {
    for (const [other, { chunks, similarity }] of matched) {
      const overlap = chunks / last!.chunkCount;
      if (overlap < minOverlap) continue;
      const documentIds = [last!.documentId, other].sort() as [string, string];
      const key = JSON.stringify(documentIds);
      const pair = pairs.get(key) ?? { documentIds, similarity, overlap };
      pairs.set(key, {
        documentIds,
        similarity: Math.max(pair.similarity, similarity),
        overlap: Math.max(pair.overlap, overlap),
      });
    }
    matched = new Map();
    checkPairs(pairs.size);
  };
  for (;;) {
    const page = await store.read(signal, (tx) => matchPage(store, tx, condition, last, minSimilarity));
    if (!page?.length) break;
    for (const { source, matches } of page) {
      await yieldIfBusy(signal);
      if (source.documentId !== last?.documentId) endDocument();
      last = source;
      if (isCosine && minOverlap === 0) {
        // Chunks within half the allowed angle of this one all match each other, which shows early what is coming.
        const close = matches.filter(({ similarity }) => similarity! >= Math.sqrt((1 + minSimilarity) / 2));
        const { size } = new Set(close.map(({ documentId }) => documentId));
        checkPairs((size * (size + 1)) / 2);
      }
      // Worst first, so that each document's best chunk is the one that stays.
      for (const [other, similarity] of new Map(matches.toReversed().map((one) => [one.documentId, one.similarity!]))) {
        const before = matched.get(other) ?? { chunks: 0, similarity };
        matched.set(other, { chunks: before.chunks + 1, similarity: Math.max(before.similarity, similarity) });
      }
    }
  }
  endDocument();
  return [...pairs.values()].sort((a, b) => b.overlap - a.overlap || b.similarity - a.similarity);
}

async function matchPage(
  store: NamespaceStore,
  tx: NamespaceTransaction,
  condition: Sql | undefined,
  after: ChunkKey | undefined,
  minSimilarity: number,
): Promise<{ source: SourceChunk; matches: Candidate[] }[]> {
  const space = tx.space!;
  const open = (vector?: Float32Array): Source =>
    new Source({ store, scope: { condition }, vector }, (work) => work(tx), {
      mode: 'vector',
      text: undefined,
      options: {},
    });
  const [sources, counted] = await Promise.all([
    tx.query<SourceChunk>(sql`
      select document_id as "documentId", chunk_id as "chunkId", ${tx.collection.pgvector.encoded(raw('embedding'))} as vector,
        (select chunk_count from rag.documents where ${sameDocument('documents', 'embeddings')}) as "chunkCount"
      from rag.embeddings
      where ${inScope('embeddings', tx)} and space_id = ${space.id} and ${isInScope(tx, 'embeddings', { condition })}
        ${after ? sql`and (document_id, chunk_id) > (${after.documentId}, ${after.chunkId}::uuid)` : nothing}
      order by document_id, chunk_id limit ${chunksPerTrip}`),
    space.index ? undefined : open().countMatching(thresholds.largeCollection),
  ]);
  if (counted && counted.chunks > thresholds.largeCollection) {
    throw new RagError(
      'LIMIT_EXCEEDED',
      `Without an index, duplicates() takes up to ${thresholds.largeCollection.toLocaleString('en')} chunks. Call index.ensure() first.`,
    );
  }
  const match = async (source: SourceChunk, depth: number): Promise<{ source: SourceChunk; matches: Candidate[] }> => {
    const candidates = await open(decodeVector(source.vector)).nearest(depth, depth);
    const near = candidates.filter(({ similarity }) => similarity! >= minSimilarity);
    return near.length === depth
      ? match(source, depth * 16)
      : { source, matches: near.filter(({ documentId }) => documentId !== source.documentId) };
  };
  return Promise.all(sources.map((source) => match(source, 10)));
}

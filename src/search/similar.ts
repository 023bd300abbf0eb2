import type { Sql } from '../db/sql.js';
import { nothing, raw, sql } from '../db/sql.js';
import type { Transaction } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Scope, Target } from '../store/access.js';
import { read, requireEmbedder } from '../store/access.js';
import type { Candidate } from '../store/candidates.js';
import { countMatching, documentMeets } from '../store/candidates.js';
import { compileFilter } from '../store/filter.js';
import type { Filter } from '../store/filter-types.js';
import type { ChunkKey } from '../store/keys.js';
import { inScope, sameDocument } from '../store/keys.js';
import { quote } from '../support/check.js';
import { largeCollection } from '../vector/definition.js';
import { decodeVector } from '../vector/encoding.js';
import { exactCeiling, vectorSide } from '../vector/search.js';
import type { Hit, SearchOptions } from './options.js';
import { search } from './search.js';

/** Options of `similar`. */
export type SimilarOptions<Meta> = Pick<
  SearchOptions<Meta>,
  'limit' | 'filter' | 'where' | 'minSimilarity' | 'perDocument' | 'signal'
>;

/** A vector search with the mean of a document's vectors. */
export async function findSimilar<Meta>(scope: Scope, id: string, options: SimilarOptions<Meta>): Promise<Hit<Meta>[]> {
  requireEmbedder(scope, 'similar()');
  const [row] = await read(scope, options.signal, async (tx, target) => {
    if (!target) return [];
    const { pgvector } = target.collection;
    return tx.queryAndFinish<{ mean: string | null }>(sql`
      select ${pgvector.encoded(sql`${pgvector.schema}.avg(embedding::${pgvector.schema}.vector)`)} as mean from rag.embeddings
      where ${inScope('embeddings', target)} and document_id = ${id} and space_id = ${target.space!.id}`);
  });
  if (!row?.mean)
    throw new RagError('NOT_FOUND', `There is no document ${quote(id)} with an embedded chunk in this namespace.`);
  const others = { ...options, perDocument: options.perDocument ?? 1 };
  return (await search(scope, { vector: decodeVector(row.mean) }, others, { also: sql`documents.id <> ${id}` })).hits;
}

/** Options of `duplicates`. */
export interface DuplicatesOptions<Meta> {
  /** How similar two chunks must be. Default 0.95. */
  minSimilarity?: number;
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

type Source = ChunkKey & { vector: string; chunkCount: number };

const chunksPerTrip = 50;
const mostPairs = 100_000;

/** One search of the index for each chunk. The most overlapping pairs come first. */
export async function findDuplicates<Meta>(
  scope: Scope,
  { minSimilarity = 0.95, filter, signal }: DuplicatesOptions<Meta>,
): Promise<DuplicatePair[]> {
  requireEmbedder(scope, 'duplicates()');
  const condition = compileFilter(filter);
  const pairs = new Map<string, DuplicatePair & { matched: [number, number] }>();
  for (let last: ChunkKey | undefined; ; ) {
    const page = await read(scope, signal, async (tx, target) =>
      target ? matchPage(tx, target, condition, last, minSimilarity) : [],
    );
    if (page.length === 0) break;
    last = page.at(-1)!.source;
    for (const { source, matches } of page) {
      // Worst first, so that each document's best chunk is the one that stays.
      for (const [other, similarity] of new Map(
        matches.toReversed().map((match) => [match.documentId, match.similarity!]),
      )) {
        const documentIds = [source.documentId, other].sort() as [string, string];
        const key = JSON.stringify(documentIds);
        const pair = pairs.get(key) ?? { documentIds, similarity, overlap: 0, matched: [0, 0] };
        pair.similarity = Math.max(pair.similarity, similarity);
        pair.overlap = Math.max(
          pair.overlap,
          ++pair.matched[documentIds.indexOf(source.documentId)]! / source.chunkCount,
        );
        pairs.set(key, pair);
      }
    }
    if (pairs.size > mostPairs) {
      throw new RagError(
        'LIMIT_EXCEEDED',
        `There are over ${mostPairs.toLocaleString('en')} such pairs. Raise minSimilarity, or give a filter.`,
      );
    }
  }
  return Array.from(pairs.values(), ({ matched: _, ...pair }) => pair).sort(
    (a, b) => b.overlap - a.overlap || b.similarity - a.similarity,
  );
}

async function matchPage(
  tx: Transaction,
  target: Target,
  condition: Sql | undefined,
  after: ChunkKey | undefined,
  minSimilarity: number,
): Promise<{ source: Source; matches: Candidate[] }[]> {
  const space = target.space!;
  const [sources, counted] = await Promise.all([
    tx.query<Source>(sql`
      select document_id as "documentId", chunk_id as "chunkId", ${target.collection.pgvector.encoded(raw('embedding'))} as vector,
        (select chunk_count from rag.documents where ${sameDocument('documents', 'embeddings')}) as "chunkCount"
      from rag.embeddings
      where ${inScope('embeddings', target)} and space_id = ${space.id} and ${documentMeets(target, 'embeddings', condition)}
        ${after ? sql`and (document_id, chunk_id) > (${after.documentId}, ${after.chunkId}::uuid)` : nothing}
      order by document_id, chunk_id limit ${chunksPerTrip}`),
    countMatching(tx, target, condition, space.index ? exactCeiling(space.index, 10) : largeCollection),
  ]);
  if (!space.index && counted.chunks > largeCollection) {
    throw new RagError(
      'LIMIT_EXCEEDED',
      `Without an index, duplicates() takes up to ${largeCollection.toLocaleString('en')} chunks. Call index.ensure() first.`,
    );
  }
  const common = {
    db: tx,
    target,
    condition,
    matching: Promise.resolve(counted),
    exact: false,
    isOnlySide: false,
    inspect: undefined,
    effort: {},
  };
  const match = async (source: Source, depth: number): Promise<{ source: Source; matches: Candidate[] }> => {
    const { candidates } = await vectorSide({ ...common, vector: decodeVector(source.vector), limit: depth, depth });
    const near = candidates.filter(({ similarity }) => similarity! >= minSimilarity);
    return near.length === depth
      ? match(source, depth * 4)
      : { source, matches: near.filter(({ documentId }) => documentId !== source.documentId) };
  };
  return Promise.all(sources.map((source) => match(source, 10)));
}

// What a page of documents needs besides its ranking: each document's further hits, the total and the facets.

import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import { openReader } from '../keyword/query.js';
import type { KeywordReader } from '../keyword/reader.js';
import { isInScope } from '../store/candidates.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { documentKeys, forEachRow, matchesDocument, sameChunk } from '../store/keys.js';
import type { FacetCount, FacetRequest } from './facets.js';
import { countFacets, facetValues } from './facets.js';
import type { Ranked } from './fusion.js';
import type { Ranking, RankRequest } from './rank.js';
import type { Source } from './source.js';

export interface PageRequest extends FacetRequest {
  hitsEach: number;
  maxTotal: number;
}

export interface Tally {
  total: number;
  totalIsExact: boolean;
  facets: Record<string, FacetCount[]>;
}

// The most matches that are looked at to count those in scope.
const mostCounted = 100_000;

/** Adds to each document of the page its next best chunks, and counts the documents that paging would reach. */
export function completePage(
  source: Source,
  request: RankRequest,
  wanted: PageRequest,
  ranking: Ranking,
  page: Ranked[][],
): Promise<Tally> {
  return source.run(async (tx) => {
    const reader = source.reader ?? openReader(tx);
    const ids = [...new Set([...ranking.nearest, ...page.flat()].map(({ documentId }) => documentId))];
    const rows = await tx.query<{ id: string; document: number }>(sql`
      select documents.id, ${reader.documentColumn} as document from ${documentKeys(tx, ids)}, rag.documents where ${matchesDocument('documents')}`);
    const numbers = new Map(rows.map(({ id, document }) => [id, reader.documentOf(document)]));
    const also = isSimilar(tx, source, request.options.minSimilarity);
    const nearest = ranking.nearest.flatMap(({ documentId }) => numbers.get(documentId) ?? []);
    const [tally] = await Promise.all([
      countDocuments(tx, source, reader, nearest, also, wanted),
      addFurtherHits(tx, source, request, ranking, page, numbers, also, wanted.hitsEach),
    ]);
    return tally;
  });
}

/** A condition on `rag.chunks` that agrees with `toSimilarity`. */
function isSimilar(tx: NamespaceTransaction, source: Source, least: number | undefined): Sql | undefined {
  if (least === undefined) return undefined;
  const { pgvector, metric } = tx.collection;
  const distance = pgvector.distance(metric, raw('embedding'), pgvector.value(source.vectorIn(tx)));
  const product = metric === 'cosine' ? sql`greatest(-1, least(1, -${distance}))` : sql`-${distance}`;
  return sql`exists (
    select from rag.embeddings where ${sameChunk} and space_id = ${tx.space!.id}
      and ${metric === 'l2' ? sql`1 / (1 + ${distance})` : product} >= ${least}::float8 ${forEachRow(tx)})`;
}

/** A document's lesser matches may lie beyond the tiers that ranked it. They score in proportion to its best. */
async function addFurtherHits(
  tx: NamespaceTransaction,
  source: Source,
  { mode }: RankRequest,
  { candidates, hasEnded }: Ranking,
  page: Ranked[][],
  numbers: Map<string, number>,
  also: Sql | undefined,
  hitsEach: number,
): Promise<void> {
  const byDocument = new Map(page.map((own) => [own[0]!.documentId, own]));
  const add = (entry: Ranked): void => {
    const own = byDocument.get(entry.documentId);
    if (!own || own.length >= hitsEach || own.some(({ chunkId }) => chunkId === entry.chunkId)) return;
    own.push(mode === 'vector' ? entry : { ...entry, score: Math.min(entry.score, own.at(-1)!.score) });
  };
  candidates.forEach(add);
  if (hasEnded || !source.ranking) return;
  const short = page.flatMap((own) => (own.length < hitsEach ? (numbers.get(own[0]!.documentId) ?? []) : []));
  const matches = await source.ranking.within(tx, short, hitsEach, also);
  const bestScores = new Map(matches.toReversed().map(({ documentId, score }) => [documentId, score]));
  for (const { documentId, chunkId, bm25, score } of matches) {
    const best = byDocument.get(documentId)![0]!;
    add({
      ...best,
      chunkId,
      keywordScore: bm25,
      similarity: null,
      score: (best.score * score) / (bestScores.get(documentId) || 1),
    });
  }
}

/** Counts the documents of the nearest chunks, and then those of the best matches, up to `maxTotal`. */
async function countDocuments(
  tx: NamespaceTransaction,
  { ranking, namespace: { scope } }: Source,
  reader: KeywordReader,
  nearest: number[],
  also: Sql | undefined,
  request: PageRequest,
): Promise<Tally> {
  const { maxTotal } = request;
  const queue = ranking?.bestFirst();
  const hasMore = (): boolean => queue?.isEmpty === false;
  const numbers = reader.lists.chunks.documents;
  const counted = new Map<number, string>();
  for (
    let [taken, first] = [0, nearest];
    counted.size <= maxTotal && taken < mostCounted && (first.length > 0 || hasMore());
    first = []
  ) {
    let chunks =
      queue?.take(Math.min(20_000, ((maxTotal + 1 - counted.size) * (taken + 1)) / (counted.size + 1) + 10)) ?? [];
    taken += chunks.length;
    if (also) {
      const rows = await tx.query<{ document: number; slot: number }>(sql`
        select ${reader.chunkColumns} from rag.chunks where ${reader.chunksIn(tx, chunks)} and ${also}`);
      const similar = new Set(rows.map((row) => reader.chunkOf(row)));
      chunks = chunks.filter((chunk) => similar.has(chunk));
    }
    const documents = [...new Set([...first, ...chunks.map((chunk) => numbers[chunk]!)])].filter(
      (one) => !counted.has(one),
    );
    const values = await facetValues(
      tx,
      reader,
      sql`${reader.documentsIn(tx, documents)} and ${isInScope(tx, 'documents', scope)}`,
      request,
    );
    for (const document of documents) if (values.has(document)) counted.set(document, values.get(document)!);
  }
  const kept = [...counted.values()].slice(0, maxTotal);
  const totalIsExact = counted.size <= maxTotal && !hasMore() && !ranking?.query.isCut;
  return { total: kept.length, totalIsExact, facets: countFacets(kept, request) };
}

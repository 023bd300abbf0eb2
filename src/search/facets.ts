// The total and the facets of a page of documents.

import type { Sql } from '../db/sql.js';
import { join, literal, raw, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import { collectMatchingDocuments } from '../keyword/search.js';
import { valueAt } from '../store/filter.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { documentKeys, forEachRow, matchesDocument, sameChunk } from '../store/keys.js';
import { quote } from '../support/check.js';
import { limits } from '../support/limits.js';
import type { Ranking, RankRequest, Source } from './rank.js';
import { queryVectorIn } from './rank.js';

export interface TallyRequest {
  facets: { field: string; path: string[] }[];
  maxFacetValues: number;
  maxTotal: number;
}

/** How many of the documents have this value. */
export interface FacetCount {
  value: string | number | boolean;
  count: number;
}

export interface Tally {
  total: number;
  totalIsExact: boolean;
  facets: Record<string, FacetCount[]>;
}

interface Counted {
  ids: string[];
  isExact: boolean;
}

/** The documents that paging would reach, up to `maxTotal` of them, and the best first. */
export async function findDocuments(
  tx: NamespaceTransaction,
  { condition, vector }: Omit<Source, 'run'>,
  { mode, options: { minSimilarity } }: RankRequest,
  { first, queries }: Ranking,
  { maxTotal }: TallyRequest,
): Promise<Counted> {
  const { documentIds, hasEnded } = first!;
  const found = new Set(documentIds);
  const also = isSimilar(tx, vector, minSimilarity);
  const isAll =
    hasEnded ||
    mode === 'vector' ||
    (await collectMatchingDocuments(tx, queries[0]!, { condition, also }, found, maxTotal));
  return { ids: [...found].slice(0, maxTotal), isExact: isAll && found.size <= maxTotal };
}

/** A condition on `rag.chunks` that agrees with `toSimilarity`. */
export function isSimilar(tx: NamespaceTransaction, vector: Source['vector'], least: number | undefined): Sql {
  if (least === undefined) return raw('true');
  const { pgvector, metric } = tx.collection;
  const distance = pgvector.distance(metric, raw('embedding'), pgvector.value(queryVectorIn(tx, vector!)));
  const product = metric === 'cosine' ? sql`greatest(-1, least(1, -${distance}))` : sql`-${distance}`;
  return sql`exists (
    select from rag.embeddings where ${sameChunk} and space_id = ${tx.space!.id}
      and ${metric === 'l2' ? sql`1 / (1 + ${distance})` : product} >= ${least}::float8 ${forEachRow(tx)})`;
}

/** One statement, which is queued before this returns. Postgres takes longer to count JSON values than to send them. */
export async function countFacets(
  tx: NamespaceTransaction,
  { ids, isExact }: Counted,
  { facets, maxFacetValues }: TallyRequest,
): Promise<Tally> {
  const values = sql`json_build_array(${join(
    facets.map(({ path }) => valueAt(path)),
    ', ',
  )})::text`;
  const [row] =
    facets.length === 0
      ? []
      : await tx.query<{ excess: number; documents: string | null }>(sql`
          select count(*) filter (where bytes > ${literal(limits.facetBytes)})::int as excess,
            string_agg(own, ',') filter (where bytes <= ${literal(limits.facetBytes)}) as documents
          from (
            select own, sum(octet_length(own)) over (rows unbounded preceding) as bytes from ${documentKeys(tx, ids.toSorted())},
              lateral (select ${values} as own from rag.documents where ${matchesDocument('documents')} ${forEachRow(tx)}) documents) documents`);
  const tooMany = (what: string): RagError =>
    new RagError('LIMIT_EXCEEDED', `${what} in these documents. Lower maxTotal.`);
  if (row?.excess) throw tooMany(`The facets have over ${limits.facetBytes / 2 ** 20} MiB of values`);
  const documents: unknown[][] = JSON.parse(`[${row?.documents ?? ''}]`);
  const entries = facets.map(({ field }, at) => {
    const counts = new Map<FacetCount['value'], number>();
    let read = 0;
    for (const { [at]: value } of documents) {
      read += Array.isArray(value) ? value.length : 1;
      if (read > limits.facetValuesRead) {
        throw tooMany(`The facet ${quote(field)} has over ${limits.facetValuesRead.toLocaleString('en')} values`);
      }
      // An array counts once under each of its items, however often it repeats one.
      for (const item of Array.isArray(value) ? new Set(value) : [value]) {
        if (typeof item !== 'object') counts.set(item, (counts.get(item) ?? 0) + 1);
      }
    }
    const all = Array.from(counts, ([value, count]) => ({ value, count }));
    return [field, all.sort((a, b) => b.count - a.count || inTextOrder(a.value, b.value)).slice(0, maxFacetValues)];
  });
  return { total: ids.length, totalIsExact: isExact, facets: Object.fromEntries(entries) };
}

function inTextOrder(a: FacetCount['value'], b: FacetCount['value']): number {
  const [first, second] = [`${a}\0${typeof a}`, `${b}\0${typeof b}`];
  return first < second ? -1 : 1;
}

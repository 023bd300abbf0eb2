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
  { first: { documentIds, hasEnded }, queries }: Ranking,
  { maxTotal }: TallyRequest,
): Promise<Counted> {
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

/** One statement, which is queued before this returns. */
export async function countFacets(
  tx: NamespaceTransaction,
  { ids, isExact }: Counted,
  { facets, maxFacetValues }: TallyRequest,
): Promise<Tally> {
  const fields = facets.map(({ path }, at) => sql`${valueAt(path)} as ${raw(`field_${at}`)}`);
  const counts = facets.map((_, at) => {
    const field = raw(`field_${at}`);
    // An array counts once under each of its items, however often it repeats one.
    return sql`(
      with items as materialized (
        select id, value from documents, jsonb_array_elements(
          case jsonb_typeof(${field}) when 'array' then ${field} else jsonb_build_array(${field}) end) as items(value)
        limit ${literal(limits.facetValuesRead + 1)})
      select json_build_object('read', (select count(*) from items), 'counts', coalesce(json_agg(top), '[]')) from (
        select value, count(*)::int as count from (select distinct id, value from items) items
        where jsonb_typeof(value) in ('string', 'number', 'boolean')
        group by value order by 2 desc, (value #>> '{}') collate "C", value limit ${maxFacetValues}) top)`;
  });
  const [row] =
    facets.length === 0
      ? []
      : await tx.query<{ facets: { read: number; counts: FacetCount[] }[] }>(sql`
          with documents as materialized (
            select row_number() over () as id, ${join(fields, ', ')} from ${documentKeys(tx, ids)},
              lateral (select metadata from rag.documents where ${matchesDocument('documents')} ${forEachRow(tx)}) documents)
          select json_build_array(${join(counts, ', ')}) as facets`);
  const entries = facets.map(({ field }, at) => {
    const { read, counts: own } = row!.facets[at]!;
    if (read <= limits.facetValuesRead) return [field, own];
    const most = limits.facetValuesRead.toLocaleString('en');
    throw new RagError(
      'LIMIT_EXCEEDED',
      `The facet ${quote(field)} has over ${most} values in these documents. Lower maxTotal.`,
    );
  });
  return { total: ids.length, totalIsExact: isExact, facets: Object.fromEntries(entries) };
}

// Counting the values of metadata fields.

import type { Sql } from '../db/sql.js';
import { join, literal, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import type { KeywordReader } from '../keyword/reader.js';
import { valueAt } from '../store/filter.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { quote } from '../support/check.js';
import { limits } from '../support/limits.js';

export interface FacetRequest {
  facets: { field: string; path: string[] }[];
  maxFacetValues: number;
}

/** How many of the documents have this value. */
export interface FacetCount {
  value: string | number | boolean;
  count: number;
}

const tooMany = (what: string): RagError =>
  new RagError('LIMIT_EXCEEDED', `${what} in these documents. Lower maxTotal.`);

/** The facets' values in each document that meets a condition, as JSON. Postgres takes longer to count them than to send them. */
export async function facetValues(
  tx: NamespaceTransaction,
  reader: KeywordReader,
  condition: Sql,
  { facets }: FacetRequest,
): Promise<Map<number, string>> {
  const values = sql`json_build_array(${join(
    facets.map(({ path }) => valueAt(path)),
    ', ',
  )})::text`;
  const rows = await tx.query<{ document: number; own: string | null }>(sql`
    select document, case when sum(octet_length(own)) over (rows unbounded preceding) <= ${literal(limits.facetBytes)} then own end as own
    from (select ${reader.documentColumn} as document, ${values} as own from rag.documents where ${condition} offset 0) documents`);
  if (rows.some(({ own }) => own === null))
    throw tooMany(`The facets have over ${limits.facetBytes / 2 ** 20} MiB of values`);
  return new Map(rows.map(({ document, own }) => [reader.documentOf(document), own!]));
}

export function countFacets(values: string[], { facets, maxFacetValues }: FacetRequest): Record<string, FacetCount[]> {
  const documents: unknown[][] = JSON.parse(`[${values}]`);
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
  return Object.fromEntries(entries);
}

function inTextOrder(a: FacetCount['value'], b: FacetCount['value']): number {
  const [first, second] = [`${a}\0${typeof a}`, `${b}\0${typeof b}`];
  return first < second ? -1 : 1;
}

// A page of documents, for an app's search box.

import type { Query } from '../embed/query.js';
import { RagError } from '../errors.js';
import { parsePath } from '../store/filter.js';
import type { Metadata, MetadataPath, Stored } from '../store/filter-types.js';
import type { NamespaceStore } from '../store/store.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import { checkBytes, limits } from '../support/limits.js';
import type { FacetCount } from './facets.js';
import type { Hit, SearchOptions } from './options.js';
import { searchChecks, toHit } from './options.js';
import { runSearch } from './search.js';

/** Options of `searchDocuments`, besides those of `search`. `limit` and `offset` count documents. */
export interface SearchDocumentsOptions<Meta = Metadata, Field extends string = MetadataPath<Meta>>
  extends SearchOptions<Meta> {
  /** Metadata fields whose values are counted. */
  facets?: readonly Field[];
  /** How many of each facet's commonest values are given. Default 100. */
  maxFacetValues?: number;
  /** Where `total` and the facets stop counting documents. Default 1,000. */
  maxTotal?: number;
}

/** A document that a search found, with its best chunks. */
export interface DocumentHit<Meta = Metadata> {
  id: string;
  title: string | null;
  metadata: Stored<Meta>;
  /** That of its best hit. */
  score: number;
  /** Best first: `perDocument` at most, by default three. */
  hits: Hit<Meta>[];
}

/** What `searchDocuments` gives. */
export interface SearchPage<Meta = Metadata, Field extends string = string> {
  documents: DocumentHit<Meta>[];
  /** The documents that paging would reach. */
  total: number;
  /** False if counting stopped at `maxTotal`. The facets are then of the documents that were counted. */
  totalIsExact: boolean;
  /** For each field, its values with the commonest first. An array counts under each item. */
  facets: Record<Field, FacetCount[]>;
}

export const pageChecks: Record<keyof SearchDocumentsOptions, Check> = {
  ...searchChecks,
  facets: is.arrayOf(is.string),
  maxFacetValues: is.integer(1, 1000),
  maxTotal: is.integer(1, limits.results),
};

export async function searchDocuments<Meta>(
  store: NamespaceStore,
  query: Query,
  {
    facets = [],
    maxFacetValues = 100,
    maxTotal = 1000,
    perDocument = 3,
    ...options
  }: SearchDocumentsOptions<Meta, string>,
): Promise<SearchPage<Meta>> {
  const fields = [...new Set(facets)];
  if (fields.length > limits.facets) throw new RagError('LIMIT_EXCEEDED', `There are over ${limits.facets} facets.`);
  for (const field of fields) checkBytes('A facet', field, limits.idBytes);
  const documents = {
    hitsEach: perDocument,
    facets: fields.map((field) => ({ field, path: parsePath(field) })),
    maxFacetValues,
    maxTotal,
  };
  const { found, tally } = await runSearch([store], query, { ...options, perDocument: 1 }, { documents });
  return {
    documents: found.map((best) => {
      const { documentId: id, title, metadata, score } = best;
      return { id, title, metadata, score, hits: [best, ...(best.others ?? [])].map(toHit) };
    }),
    ...(tally ?? { total: 0, totalIsExact: true, facets: Object.fromEntries(fields.map((field) => [field, []])) }),
  };
}

export const pageSize = 10;

/** Metadata fields, and their labels. The upload sets `_type`; the others come from front matter or from records. */
export const facets = { team: 'Team', tags: 'Tags', _type: 'File type' };

/** All that the search page shows follows from this, which is kept in the URL. */
export interface SearchState {
  query: string;
  page: number;
  /** The values that are ticked in each facet. */
  chosen: Record<string, string[]>;
}

export function fromParams(params: URLSearchParams): SearchState {
  return {
    query: params.get('q') ?? '',
    page: Number(params.get('page') ?? 1),
    chosen: Object.fromEntries(Object.keys(facets).map((field) => [field, params.getAll(field)])),
  };
}

export function toParams({ query, page, chosen }: SearchState): string {
  const params = new URLSearchParams(query ? { q: query } : {});
  for (const [field, values] of Object.entries(chosen)) for (const value of values) params.append(field, value);
  if (page !== 1) params.set('page', String(page));
  return params.toString();
}

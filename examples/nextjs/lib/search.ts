import { type Filter, RagError, type SearchPage } from 'pg-rag';
import { uploads } from './rag';
import { facets, pageSize, type SearchState } from './search-state';

// Keyword search costs no embedding for each keystroke, and its total counts only documents that have the words.
const matching = { mode: 'keyword', match: 'all', syntax: 'web', prefix: true, typos: true } as const;

/** A URL holds only text, so "2025" and "true" also stand for the number and the boolean. */
function readings(text: string): unknown[] {
  if (text === 'true' || text === 'false') return [text, text === 'true'];
  return Number.isFinite(Number(text)) && String(Number(text)) === text ? [text, Number(text)] : [text];
}

/** A document needs one of the ticked values of each facet, whether its field holds a value or a list. */
function filterOf(ticked: [string, string[]][]): Filter | undefined {
  const conditions = ticked.map(([field, texts]) => {
    const values = texts.flatMap(readings);
    return { $or: [{ [field]: { $in: values } }, { [field]: { $containsAny: values } }] };
  });
  return conditions.length > 0 ? { $and: conditions } : undefined;
}

export async function searchPage({ query, page, chosen }: SearchState, signal: AbortSignal): Promise<SearchPage> {
  if (!Number.isInteger(page) || page < 1) throw new RagError('INVALID_ARGUMENT', 'Pages are numbered from 1.');
  const docs = await uploads();
  const ticked = Object.entries(chosen).filter(([, values]) => values.length > 0);
  const common = { ...matching, maxFacetValues: 12, timeoutMs: 5000, signal };
  const [result, ...recounts] = await Promise.all([
    docs.searchDocuments(query, {
      ...common,
      filter: filterOf(ticked),
      facets: Object.keys(facets),
      limit: pageSize,
      offset: (page - 1) * pageSize,
      perDocument: 1,
      highlight: true,
    }),
    // A facet is counted without its own ticks. Otherwise the first tick would hide its other values.
    ...ticked.map(([field]) =>
      docs.searchDocuments(query, {
        ...common,
        filter: filterOf(ticked.filter(([other]) => other !== field)),
        facets: [field],
        limit: 1,
      }),
    ),
  ]);
  return { ...result, facets: Object.assign({}, result.facets, ...recounts.map((recount) => recount.facets)) };
}

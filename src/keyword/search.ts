import type { Sql } from '../db/sql.js';
import { array, join, nothing, raw, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import type { Target } from '../store/access.js';
import type { CostRow, Side, SideRequest } from '../store/candidates.js';
import { documentMeets, findCheapest } from '../store/candidates.js';
import { totalsTerm } from '../store/catalog.js';
import { documentKeys, keyOf, matchesDocument } from '../store/keys.js';
import { keywordText } from './analysis.js';
import type { WeightedTerm } from './prune.js';
import { anyTerm, pruningQuery, quoteLexeme, rarestWithin } from './prune.js';
import { scopeLexeme, termStatistics } from './statistics.js';

/** How the keyword side of a search ran. */
export interface KeywordReport {
  /** `all`: every chunk with any term was scored. `filter-first`: so were those of the few matching documents. */
  plan: 'all' | 'pruned' | 'filter-first';
  /** The query's terms that the namespace has, with the chunks that hold each. */
  terms: { term: string; chunks: number }[];
  /** One, and one more for each time that the pruning was loosened, or that rare terms were looked up by themselves. */
  rounds: number;
  scored: number;
  /** True if, of the chunks that hold only very common terms, just some were scored. `exact: true` scores all. */
  capped: boolean;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

/** A query's terms with the statistics of one namespace. */
export interface QueryTerms {
  terms: WeightedTerm[];
  totalChunks: number;
  averageLength: number;
}

const k1 = 1.2;
const b = 0.75;
const firstBudget = 400;
const mostScored = 5000;

export async function lookUpTerms(db: Queryable, target: Target, text: string): Promise<QueryTerms> {
  const { language, previousLanguage } = target.collection;
  const parse = (name: string): Sql => sql`to_tsvector(${name}::text::regconfig, ${keywordText(text, name)})`;
  const lexemes = sql`tsvector_to_array(${join([...new Set([language, previousLanguage ?? language])].map(parse), ' || ')})`;
  const rows = await db.query<{ term: string; chunks: number; length: number }>(
    termStatistics(target, sql`${lexemes} || ${totalsTerm}::text`),
  );
  const totals = rows.find(({ term }) => term === totalsTerm)!;
  const terms = rows
    .filter((row) => row !== totals && row.chunks > 0 && totals.chunks > 0 && totals.length > 0)
    .map(({ term, chunks }) => ({ term, chunks: Math.min(chunks, totals.chunks) }))
    .map((row) => ({ ...row, idf: Math.log(1 + (totals.chunks - row.chunks + 0.5) / (row.chunks + 0.5)) }));
  return { terms, totalChunks: totals.chunks, averageLength: totals.length / totals.chunks };
}

/** BM25. GIN picks the chunks worth scoring, and more of them each round until there are enough. */
export async function keywordSide(request: SideRequest, query: QueryTerms): Promise<Side<KeywordReport>> {
  const { condition, limit, depth, exact } = request;
  const { terms, totalChunks } = query;
  const { documentIds } = await request.matching;
  const started = performance.now();
  const report = { rounds: 0, scored: 0, capped: false };
  const best = new Map<string, CostRow>();
  const everything = anyTerm(terms);
  const cap = exact || documentIds ? null : Math.max(mostScored, 4 * depth);
  // A filter leaves a sample of the promising chunks, so more of them must survive before the best are among them.
  const enough = condition ? Math.max(depth, firstBudget / 4) : limit;

  const score = async (picking: string): Promise<number> => {
    const rows = await findCheapest(request, scoreMatches(query, matches(request, documentIds, picking), cap));
    // A capped round may miss what a stricter one found, so rounds add up.
    for (const row of rows) best.set(keyOf(row), row);
    report.rounds++;
    report.scored += rows[0]?.found ?? 0;
    return rows[0]?.found ?? 0;
  };

  let tsquery = '';
  let budget = cap === null ? Number.POSITIVE_INFINITY : Math.max(firstBudget, 4 * depth);
  for (; tsquery !== everything; budget *= 4) {
    const looser = pruningQuery(terms, totalChunks, budget);
    if (looser === tsquery) continue;
    tsquery = looser;
    const scored = await score(tsquery);
    report.capped = scored === cap;
    if (scored >= enough) break;
  }
  // Common terms that go together, as in a title, can fill a round before it reaches a chunk with a rare one.
  const rare = report.capped ? rarestWithin(terms, cap!) : [];
  if (rare.length > 0) await score(anyTerm(rare));

  const ranked = [...best.values()].sort((x, y) => x.cost - y.cost).slice(0, depth);
  return {
    candidates: ranked.map(({ cost, ...row }) => ({ ...row, keywordScore: -cost, similarity: null })),
    report: {
      ...report,
      plan: documentIds ? 'filter-first' : tsquery === everything ? 'all' : 'pruned',
      terms: terms.map(({ term, chunks }) => ({ term, chunks })),
      candidates: ranked.length,
      durationMs: performance.now() - started,
    },
  };
}

function matches({ target, condition }: SideRequest, documentIds: string[] | undefined, tsquery: string): Sql {
  // `is true` keeps Postgres off the GIN index, and `+ 0` off the primary key.
  if (documentIds) {
    return sql`${documentKeys(target, documentIds)}, rag.chunks
      where ${matchesDocument('chunks')} and (tsv @@ ${tsquery}::tsquery) is true`;
  }
  const { id, rowSecurity, distribution } = target.collection;
  const scoped = sql`${`(${tsquery}) & ${quoteLexeme(scopeLexeme(target))}`}::tsquery`;
  // Called in a select list, the function gives its rows one at a time, so a limit stops it.
  const found =
    rowSecurity && !distribution
      ? sql`(select rag.keyword_matches(${id}, ${scoped}) as address) found,
          lateral (select * from rag.chunks where ctid = address offset 0) chunks where`
      : sql`rag.chunks where tsv @@ ${scoped} and`;
  return sql`${found} collection_id + 0 = ${id} and namespace = ${target.namespace} and ${documentMeets(target, 'chunks', condition)}`;
}

function scoreMatches({ terms, averageLength }: QueryTerms, from: Sql, cap: number | null): Sql {
  const lexemes = array(
    'text',
    terms.map(({ term }) => term),
  );
  const weights = array(
    'float8',
    terms.map(({ idf }) => idf * (k1 + 1)),
  );
  const frequency = raw('cardinality((matched).positions)');
  const lengthNorm = sql`${k1 * (1 - b)}::float8 + ${(k1 * b) / averageLength}::float8 * term_count`;
  // Marking the query's terms and filtering on the mark is far cheaper than unnesting the whole tsvector.
  return sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", (
      select -sum((${weights})[array_position(${lexemes}, (matched).lexeme)] * ${frequency} / (${frequency} + ${lengthNorm}))
      from (select unnest(ts_filter(setweight(tsv, 'A', ${lexemes}), '{a}')) as matched) matches) as cost
    from ${from} ${cap === null ? nothing : sql`limit ${cap}`} offset 0`;
}

import type { Sql } from '../db/sql.js';
import { array, join, jsonb, nothing, raw, sql, table } from '../db/sql.js';
import type { CostRow, Side, SideRequest } from '../store/candidates.js';
import { documentMeets, findCheapest } from '../store/candidates.js';
import { totalsTerm } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { documentKeys, forEachRow, keyOf, matchesChunk, matchesDocument } from '../store/keys.js';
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
// With more terms than this, a chunk can rank first with none of the rarest, and a tsquery cannot say which.
const longQuery = 20;
const firstPostings = 100_000;

export async function lookUpTerms(tx: NamespaceTransaction, text: string): Promise<QueryTerms> {
  const { language, previousLanguage } = tx.collection;
  const parse = (name: string): Sql => sql`to_tsvector(${name}::text::regconfig, ${keywordText(text, name)})`;
  const lexemes = sql`tsvector_to_array(${join([...new Set([language, previousLanguage ?? language])].map(parse), ' || ')})`;
  const rows = await tx.query<{ term: string; chunks: number; length: number }>(
    termStatistics(tx, sql`${lexemes} || ${totalsTerm}::text`),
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

  const score = async (from: Sql): Promise<number> => {
    const rows = await findCheapest(request, scoreMatches(query, from, cap));
    // A capped round may miss what a stricter one found, so rounds add up.
    for (const row of rows) best.set(keyOf(row), row);
    report.rounds++;
    report.scored += rows[0]?.found ?? 0;
    return rows[0]?.found ?? 0;
  };

  let tsquery = '';
  let budget = cap === null ? Number.POSITIVE_INFINITY : Math.max(firstBudget, 4 * depth);
  const isLong = cap !== null && terms.length > longQuery;
  for (let postings = firstPostings; tsquery !== everything; budget *= 4, postings *= 4) {
    const counted = isLong ? rarestWithin(terms, postings) : [];
    const looser = isLong
      ? anyTerm(counted.length === terms.length ? terms : counted)
      : pruningQuery(terms, totalChunks, budget);
    if (looser === tsquery) continue;
    tsquery = looser;
    const scored = await score(
      isLong
        ? heaviestMatches(request, { ...query, terms: counted }, Math.max(firstBudget, 2 * depth))
        : matches(request, documentIds, tsquery),
    );
    report.capped = scored === cap;
    if (scored >= enough) break;
  }
  // Common terms that go together, as in a title, can fill a round before it reaches a chunk with a rare one.
  const rare = report.capped ? rarestWithin(terms, cap!) : [];
  if (rare.length > 0) await score(matches(request, documentIds, anyTerm(rare)));

  const ranked = [...best.values()].sort((x, y) => x.cost - y.cost).slice(0, depth);
  return {
    candidates: ranked.map(({ cost, ...row }) => ({ ...row, keywordScore: -cost, similarity: null })),
    report: {
      ...report,
      plan: documentIds ? 'filter-first' : tsquery === everything && !isLong ? 'all' : 'pruned',
      terms: terms.map(({ term, chunks }) => ({ term, chunks })),
      candidates: ranked.length,
      durationMs: performance.now() - started,
    },
  };
}

function matches({ tx, condition }: SideRequest, documentIds: string[] | undefined, tsquery: string): Sql {
  if (documentIds) {
    return sql`${documentKeys(tx, documentIds)}, rag.chunks
      where ${matchesDocument('chunks')} and (tsv @@ ${tsquery}::tsquery) is true`;
  }
  return sql`${indexMatches(tx, sql`${withScope(tx, tsquery)}::tsquery`)} and ${documentMeets(tx, 'chunks', condition)}`;
}

const withScope = (tx: NamespaceTransaction, tsquery: string): string =>
  `(${tsquery}) & ${quoteLexeme(scopeLexeme(tx))}`;

/** A FROM item `chunks` with its WHERE clause: the namespace's chunks that the GIN index finds. */
function indexMatches(tx: NamespaceTransaction, tsquery: Sql): Sql {
  const { id, rowSecurity, distribution } = tx.collection;
  // Called in a select list, the function gives its rows one at a time, so a limit stops it.
  const found =
    rowSecurity && !distribution
      ? sql`(select rag.keyword_matches(${id}, ${tsquery}) as address) found,
          lateral (select * from rag.chunks where ctid = address offset 0) chunks where`
      : sql`rag.chunks where tsv @@ ${tsquery} and`;
  return sql`${found} collection_id + 0 = ${id} and namespace = ${tx.namespace}`;
}

/** Looks each term up by itself, and keeps the chunks with the best BM25 if every term occurred once. */
function heaviestMatches({ tx, condition }: SideRequest, query: QueryTerms, count: number): Sql {
  const wanted = table('wanted', query.terms, {
    query: ['text', ({ term }) => withScope(tx, quoteLexeme(term))],
    idf: ['float8', ({ idf }) => idf],
  });
  return sql`(
    select collection_id, namespace, document_id, id as chunk_id from (
      select collection_id, namespace, document_id, id, sum(idf) / (1 + ${lengthNorm(query)}) as weight
      from ${wanted}, lateral (
        select collection_id, namespace, document_id, id, term_count
        from ${indexMatches(tx, raw('wanted.query::tsquery'))} ${forEachRow(tx)}) chunks
      group by 1, 2, 3, 4, term_count order by weight desc, 3, 4 ${forEachRow(tx)}) chunks
    where ${documentMeets(tx, 'chunks', condition)} order by weight desc limit ${count}) k,
    lateral (select * from rag.chunks where ${matchesChunk('chunks')} ${forEachRow(tx)}) chunks`;
}

const lengthNorm = ({ averageLength }: QueryTerms): Sql =>
  sql`${k1 * (1 - b)}::float8 + ${(k1 * b) / averageLength}::float8 * term_count`;

function scoreMatches(query: QueryTerms, from: Sql, cap: number | null): Sql {
  const { terms } = query;
  const lexemes = array(
    'text',
    terms.map(({ term }) => term),
  );
  const weights = terms.map(({ term, idf }) => [term, idf * (k1 + 1)] as const);
  // A short array is searched faster than a JSON object, and a long one far slower.
  const weight =
    terms.length > longQuery
      ? sql`(${jsonb(Object.fromEntries(weights))} -> (matched).lexeme)::float8`
      : sql`(${array(
          'float8',
          weights.map(([, value]) => value),
        )})[array_position(${lexemes}, (matched).lexeme)]`;
  const frequency = raw('cardinality((matched).positions)');
  // Marking the query's terms and filtering on the mark is far cheaper than unnesting the whole tsvector.
  return sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", (
      select -sum(${weight} * ${frequency} / (${frequency} + ${lengthNorm(query)}))
      from (select unnest(ts_filter(setweight(tsv, 'A', ${lexemes}), '{a}')) as matched) matches) as cost
    from ${from} ${cap === null ? nothing : sql`limit ${cap}`} offset 0`;
}

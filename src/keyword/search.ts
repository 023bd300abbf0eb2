// Finding the chunks worth scoring, by the GIN index.

import type { Sql } from '../db/sql.js';
import { nothing, raw, sql, table, urgent } from '../db/sql.js';
import type { SideRequest } from '../store/candidates.js';
import { documentMeets } from '../store/candidates.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import {
  compareKeys,
  documentKeys,
  forEachRow,
  keyOf,
  matchesChunk,
  matchesDocument,
  sameDocument,
} from '../store/keys.js';
import { mapYielding } from '../support/event-loop.js';
import { inHeading, quoteLexeme } from './lexemes.js';
import type { WeightedTerm } from './prune.js';
import { anyTerm, pruningQuery, rarestWithin } from './prune.js';
import type { KeywordQuery } from './query.js';
import { b, k1, matchedLexemes, scorer } from './score.js';
import { indexMatches, scopeLexeme } from './statistics.js';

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

export interface KeywordMatch extends ChunkKey {
  bm25: number;
  /** BM25 and nearness. */
  score: number;
}

export interface KeywordMatches {
  /** Every chunk that was scored, best first. */
  matches: KeywordMatch[];
  /** True if no other chunk matches. */
  isExhausted: boolean;
  report: Omit<KeywordReport, 'indexes'>;
}

const firstBudget = 200;
const mostScored = 5000;
// With more clauses than this, a chunk can rank first with none of the rarest, and a tsquery cannot say which.
const longQuery = 20;
const firstPostings = 100_000;
// The most matches that are looked at to count documents, or to find those that boosts favour.
const mostCounted = 100_000;
// An exact search reads its matches in parts of at most about this many, which bounds its memory.
const exactPart = 100_000;

/** The tsquery that all matches meet, besides having some word. */
const requiredBy = ({ allWords, constraint }: KeywordQuery): string[] =>
  [allWords, constraint?.tsquery].filter((one) => typeof one === 'string');

const matchesNothing = ({ clauses, allWords, constraint }: KeywordQuery): boolean =>
  allWords === null || (clauses.length === 0 && !constraint?.hasPhrases);

/** A tsquery for every match. With a phrase, the other words are optional. */
const everyMatch = (query: KeywordQuery): string =>
  query.constraint?.hasPhrases || query.allWords ? '' : anyTerm(query.clauses);

async function scoreChunks(
  tx: NamespaceTransaction,
  query: KeywordQuery,
  from: Sql,
  inspect?: SideRequest['inspect'],
): Promise<KeywordMatch[]> {
  const statement = sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId", term_count as length, ${matchedLexemes(query)} as matched
    from ${from}`;
  if (inspect) await inspect(statement);
  const rows = await tx.query<ChunkKey & { length: number; matched: string }>(urgent(statement));
  const scoreOf = scorer(query);
  return mapYielding(rows, ({ documentId, chunkId, matched, length }) => {
    const { bm25, nearness } = scoreOf(matched, length);
    return { documentId, chunkId, bm25, score: bm25 + nearness };
  });
}

const bestFirst = (a: KeywordMatch, b: KeywordMatch): number => b.score - a.score || compareKeys(a, b);

/** The matching chunks of some documents, best first. `also` is one more condition on `chunks`. */
export async function matchesIn(
  tx: NamespaceTransaction,
  query: KeywordQuery,
  documentIds: string[],
  also: Sql,
): Promise<KeywordMatch[]> {
  if (matchesNothing(query) || documentIds.length === 0) return [];
  const from = chunksMatching(tx, query, everyMatch(query), undefined, documentIds);
  return (await scoreChunks(tx, query, sql`${from} and ${also} limit ${mostScored}`)).sort(bestFirst);
}

/**
 * `factor`, an expression on `rag.documents`, is what boosts will multiply the scores by.
 * GIN picks the chunks worth scoring, and more of them each round until there are enough.
 */
export async function keywordSide(request: SideRequest, query: KeywordQuery, factor?: Sql): Promise<KeywordMatches> {
  const { tx, condition, limit, depth, exact } = request;
  const { clauses, totalChunks } = query;
  const { documentIds } = await request.matching;
  const started = performance.now();
  const report = { rounds: 0, scored: 0, capped: false };
  let rounds: KeywordMatch[][] = [];
  const cap = Math.max(mostScored, 4 * depth);

  const score = async (from: Sql, most: number | null = cap): Promise<number> => {
    const found = await scoreChunks(
      tx,
      query,
      sql`${from} ${most === null ? nothing : sql`limit ${most}`}`,
      request.inspect,
    );
    // A capped round may miss what a stricter one found, so rounds add up.
    rounds.push(found);
    report.rounds++;
    report.scored += found.length;
    report.capped ||= found.length === cap && most === cap;
    return found.length;
  };
  const matching = (tsquery: string): Sql => chunksMatching(tx, query, tsquery, condition, documentIds);
  const ranked = (): KeywordMatch[] =>
    (rounds.length === 1
      ? rounds[0]!
      : [...new Map(rounds.flat().map((match) => [keyOf(match), match])).values()]
    ).sort(bestFirst);

  // A filter leaves a sample of the promising chunks, so more of them must survive before the best are among them.
  const enough = condition || query.constraint ? Math.max(depth, firstBudget / 2) : limit;
  const everything = anyTerm(clauses);
  const budgetFor = (round: number): number => Math.max(firstBudget, 4 * depth) * 4 ** round;

  // Each of these returns whether every match has been scored.
  const scoreAll = async (): Promise<boolean> => {
    const parts = documentIds ? 1 : Math.ceil(totalChunks / exactPart);
    for (let part = 0; part < parts; part++) {
      const inPart = parts > 1 ? sql`and abs(uuid_hash(chunks.id) % ${parts}) = ${part}` : nothing;
      await score(sql`${matching(everyMatch(query))} ${inPart}`, null);
      rounds = [ranked().slice(0, cap)];
    }
    return report.scored <= cap;
  };
  const scoreHeaviest = async (): Promise<boolean> => {
    const wanted = Math.max(firstBudget, 2 * depth);
    for (let postings = firstPostings; ; postings *= 4) {
      const counted = rarestWithin(clauses, postings);
      const scored = counted.length > 0 ? await score(heaviestMatches(request, query, counted, wanted)) : 0;
      if (counted.length === clauses.length) return scored < wanted;
      if (scored >= enough) return false;
    }
  };
  const scorePruned = async (): Promise<boolean> => {
    let tsquery = '';
    for (let round = 0; tsquery !== everything; round++) {
      const looser = pruningQuery(clauses, totalChunks, budgetFor(round));
      if (looser === tsquery) continue;
      tsquery = looser;
      if ((await score(matching(tsquery))) >= enough) break;
    }
    if (!report.capped) return tsquery === everything;
    // Common terms that go together, as in a title, can fill a round before it reaches a chunk with a rare one.
    const rare = rarestWithin(clauses, cap);
    const lexemes = clauses.flatMap(({ alternatives }) => alternatives.flatMap((one) => one.lexemes));
    const titled = `(${tsquery}) & (${lexemes.map((lexeme) => quoteLexeme(inHeading(lexeme))).join(' | ')})`;
    // The round took its chunks in no useful order, so those that would rank first are looked for by other means.
    await Promise.all([
      rare.length > 0 && score(matching(anyTerm(rare))),
      lexemes.length > 0 && score(matching(titled), firstBudget),
      factor && score(mostBoosted(tx, matching(tsquery), factor), firstBudget),
    ]);
    return false;
  };
  // What a query requires usually leaves few chunks, and the statistics cannot tell how few.
  const scoreRequired = async (): Promise<boolean> => {
    if ((await score(matching(''))) < cap) return true;
    await scorePruned();
    return false;
  };

  const scoreSome = everyMatch(query) === '' ? scoreRequired : clauses.length > longQuery ? scoreHeaviest : scorePruned;
  const isExhausted = matchesNothing(query) || (await (exact || documentIds ? scoreAll() : scoreSome()));
  const matches = ranked();
  const terms = new Map(
    clauses.flatMap(({ alternatives }) =>
      alternatives.map(({ lexemes, chunks }) => [lexemes.join(' '), chunks] as const),
    ),
  );
  return {
    matches,
    isExhausted,
    report: {
      ...report,
      plan: documentIds ? 'filter-first' : isExhausted || exact ? 'all' : 'pruned',
      terms: Array.from(terms, ([term, chunks]) => ({ term, chunks })),
      candidates: Math.min(depth, matches.length),
      durationMs: performance.now() - started,
    },
  };
}

function withScope(tx: NamespaceTransaction, { isMostOfTable }: KeywordQuery, ...tsqueries: string[]): string {
  const parts = tsqueries.filter(Boolean).map((one) => `(${one})`);
  return (isMostOfTable && parts.length > 0 ? parts : [...parts, quoteLexeme(scopeLexeme(tx))]).join(' & ');
}

/** A FROM item `chunks` with its WHERE clause: those that match `tsquery`, if any, and all that the query requires. */
function chunksMatching(
  tx: NamespaceTransaction,
  query: KeywordQuery,
  tsquery: string,
  condition: Sql | undefined,
  documentIds?: string[],
): Sql {
  const whole = sql`${withScope(tx, query, tsquery, ...requiredBy(query))}::tsquery`;
  const constraint = query.constraint?.condition ?? raw('true');
  return documentIds
    ? sql`${documentKeys(tx, documentIds)}, rag.chunks where ${matchesDocument('chunks')} and (tsv @@ ${whole}) is true and ${constraint}`
    : sql`${indexMatches(tx, whole)} and ${constraint} and ${documentMeets(tx, 'chunks', condition)}`;
}

const mostBoosted = (tx: NamespaceTransaction, from: Sql, factor: Sql): Sql => sql`
  (select chunks.collection_id, chunks.namespace, document_id, chunks.id, term_count, tsv from ${from} limit ${mostCounted}) chunks,
    lateral (select ${factor} as factor from rag.documents where ${sameDocument('documents', 'chunks')} ${forEachRow(tx)}) documents
  order by factor desc, 1, 2`;

/** Looks each clause up by itself, and keeps the chunks with the best BM25 if every word occurred once. */
function heaviestMatches(
  { tx, condition }: SideRequest,
  query: KeywordQuery,
  terms: WeightedTerm[],
  count: number,
): Sql {
  const wanted = table('wanted', terms, {
    query: ['text', ({ tsquery }) => withScope(tx, query, tsquery)],
    idf: ['float8', ({ idf }) => idf],
  });
  const norm = sql`${k1 * (1 - b)}::float8 + ${(k1 * b) / query.averageLength}::float8 * term_count`;
  return sql`(
    select collection_id, namespace, document_id, id as chunk_id from (
      select collection_id, namespace, document_id, id, sum(idf) / (1 + ${norm}) as weight
      from ${wanted}, lateral (
        select collection_id, namespace, document_id, id, term_count
        from ${indexMatches(tx, raw('wanted.query::tsquery'))} and ${query.constraint?.condition ?? raw('true')} ${forEachRow(tx)}) chunks
      group by 1, 2, 3, 4, term_count order by weight desc, 3, 4 ${forEachRow(tx)}) chunks
    where ${documentMeets(tx, 'chunks', condition)} order by weight desc, 3, 4 limit ${count}) k,
    lateral (select * from rag.chunks where ${matchesChunk('chunks')} ${forEachRow(tx)}) chunks`;
}

/** Up to `most` chunks that meet the query's phrases, whatever their other words. */
export function findConstrained(
  tx: NamespaceTransaction,
  query: KeywordQuery,
  condition: Sql | undefined,
  most: number,
): Promise<ChunkKey[]> {
  return tx.query(sql`
    select chunks.document_id as "documentId", chunks.id as "chunkId"
    from ${chunksMatching(tx, { ...query, allWords: undefined }, '', condition)} limit ${most}`);
}

/**
 * Adds the documents that match to `found`, until it has more than `most`. Returns whether that was all of them.
 * `also` is one more condition on `chunks`.
 */
export async function collectMatchingDocuments(
  tx: NamespaceTransaction,
  query: KeywordQuery,
  { condition, also }: { condition: Sql | undefined; also: Sql },
  found: Set<string>,
  most: number,
): Promise<boolean> {
  if (matchesNothing(query)) return true;
  const collect = async (tsquery: string, chunks: number): Promise<boolean> => {
    const [row] = await tx.query<{ count: number; ids: string[] | null }>(sql`
      select coalesce(sum(chunks), 0)::int as count, json_agg(document_id) as ids from (
        select document_id, count(*) as chunks from (
          select chunks.document_id from ${chunksMatching(tx, query, tsquery, condition)} and ${also} limit ${chunks}) chunks
        group by 1) documents`);
    for (const id of row!.ids ?? []) found.add(id);
    return row!.count < chunks;
  };
  const everything = everyMatch(query);
  // GIN reads the whole list of each word, so the rarer words are tried first. Their documents are also the better ones.
  const rare = everything ? rarestWithin(query.clauses, 5 * most) : [];
  const isWorthTrying = rare.length < query.clauses.length && rare.reduce((sum, { chunks }) => sum + chunks, 0) > most;
  if (isWorthTrying && !condition && found.size <= most) await collect(anyTerm(rare), most + 1);
  for (let chunks = most + 1; found.size <= most; chunks = Math.min(mostCounted, chunks * 8)) {
    if (await collect(everything, chunks)) return true;
    if (chunks >= mostCounted) break;
  }
  return false;
}

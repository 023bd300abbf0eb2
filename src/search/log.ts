// The query log: writing to it, and `docs.queryLog`.

import { jsonb, raw, type Sql, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import type { Handle } from '../store/handle.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope } from '../store/keys.js';
import { NamespaceStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';
import { checkOptions, is } from '../support/check.js';
import { checkLimit } from '../support/limits.js';
import type { Hit } from './options.js';

/** Which chunk a search found, without its text. */
export type LoggedHit = Pick<Hit, 'documentId' | 'chunkIndex' | 'score' | 'similarity' | 'keywordScore'>;

/** One search or answer. */
export interface LoggedQuery {
  at: Date;
  /** Null for a query that was only a vector. */
  question: string | null;
  hits: LoggedHit[];
  /** For an answer: the passages that the model was given, and whether it cited each. */
  passages: (LoggedHit & { cited: boolean })[] | null;
  durationMs: number;
}

/** A question that found nothing or little. */
export interface Gap {
  question: string;
  times: number;
  lastAsked: Date;
  bestSimilarity: number | null;
}

export const toLogged = ({ documentId, chunkIndex, score, similarity, keywordScore }: LoggedHit): LoggedHit => ({
  documentId,
  chunkIndex,
  score,
  similarity,
  keywordScore,
});

const logTimeoutMs = 1000;

/** Does nothing unless the handle logs. A failure is only a warning, and a lock costs at most a second. */
export async function logQuery(
  store: NamespaceStore,
  { question, hits, passages, durationMs }: Omit<LoggedQuery, 'at'>,
): Promise<void> {
  if (!store.handle.logsQueries) return;
  const similarities = hits.flatMap(({ similarity }) => similarity ?? []);
  const insert = (tx: NamespaceTransaction): Sql => sql`
    insert into rag.query_log (collection_id, namespace, question, best_similarity, hits, passages, duration_ms)
    values (${tx.collection.id}, ${tx.namespace}, ${question}, ${similarities.length > 0 ? Math.max(...similarities) : null},
      ${jsonb(hits.map(toLogged))}, ${passages && jsonb(passages)}, ${durationMs})`;
  await store
    .write({ signal: withTimeout(undefined, logTimeoutMs), keepsCache: true }, (tx) => withCommit(tx.query(insert(tx))))
    .catch((cause: Error) => store.warn('LOG_FAILED', `A query was not logged. ${cause.message}`, cause));
}

export async function logSearch(
  store: NamespaceStore,
  query: Query,
  hits: LoggedHit[],
  started: number,
): Promise<void> {
  if (!store.handle.logsQueries) return;
  await logQuery(store, {
    question: parseQuery(query).text ?? null,
    hits,
    passages: null,
    durationMs: performance.now() - started,
  });
}

const isDate = {
  accepts: (value: unknown) => value instanceof Date && !Number.isNaN(value.getTime()),
  expected: 'a valid Date',
};
const rangeChecks = { since: isDate, limit: is.integer(1) };
const milliseconds = (time: string): Sql => raw(`(extract(epoch from ${time}) * 1000)::float8`);

/** The logged queries of one namespace: `docs.queryLog`. */
export class QueryLog {
  readonly #handle: Handle;

  /** @internal */
  constructor(handle: Handle) {
    this.#handle = handle;
  }

  /** The newest first; 100 by default. */
  async list(options: { since?: Date; limit?: number } = {}): Promise<LoggedQuery[]> {
    checkOptions('queryLog.list', options, rangeChecks);
    const rows = await this.#select<LoggedQuery>(
      options,
      (rows, limit) => sql`
      select ${milliseconds('at')} as at, question, hits, passages, duration_ms as "durationMs"
      from ${rows} order by query_log.at desc limit ${limit}`,
    );
    return rows.map((row) => ({ ...row, at: new Date(row.at) }));
  }

  /**
   * The questions that had fewer than `minHits` (1) hits, none as similar as `minSimilarity` (0.3), or an answer that
   * cited nothing. The most asked come first.
   */
  async gaps(options: { minHits?: number; minSimilarity?: number; since?: Date; limit?: number } = {}): Promise<Gap[]> {
    checkOptions('queryLog.gaps', options, {
      ...rangeChecks,
      minHits: is.integer(1, 10_000),
      minSimilarity: is.finite,
    });
    const { minHits = 1, minSimilarity = 0.3 } = options;
    const rows = await this.#select<Gap>(
      options,
      (rows, limit) => sql`
      select question, count(*)::int as times, ${milliseconds('max(at)')} as "lastAsked", max(best_similarity) as "bestSimilarity"
      from ${rows} and question is not null
        and (jsonb_array_length(hits) < ${minHits} or best_similarity < ${minSimilarity} or not passages @> '[{"cited": true}]')
      group by question order by 2 desc, 3 desc limit ${limit}`,
    );
    return rows.map((row) => ({ ...row, lastAsked: new Date(row.lastAsked) }));
  }

  /** Deletes the entries from before a time, and returns how many there were. */
  async prune(options: { before: Date }): Promise<number> {
    checkOptions('queryLog.prune', options, { before: is.required(isDate) });
    const pruned = await new NamespaceStore(this.#handle).write({ keepsCache: true }, async (tx) => {
      const [row] = await tx.query<{ count: number }>(sql`
        with gone as (
          delete from rag.query_log where ${inScope('query_log', tx)} and at < ${options.before.toISOString()}::text::timestamptz returning 1)
        select count(*)::float8 as count from gone`);
      return row!.count;
    });
    return pruned ?? 0;
  }

  async #select<Row>(
    { since = new Date(0), limit = 100 }: { since?: Date; limit?: number },
    statement: (rows: Sql, limit: number) => Sql,
  ): Promise<Row[]> {
    checkLimit(limit);
    const rows = (tx: NamespaceTransaction): Sql =>
      sql`rag.query_log where ${inScope('query_log', tx)} and at >= ${since.toISOString()}::text::timestamptz`;
    const store = new NamespaceStore(this.#handle);
    return (await store.read(undefined, (tx) => withCommit(tx.query<Row>(statement(rows(tx), limit))))) ?? [];
  }
}

// The query log: writing to it, and `docs.queryLog`.

import { jsonb, raw, type Sql, sql } from '../db/sql.js';
import { transact } from '../db/transaction.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import type { Scope, Target } from '../store/access.js';
import { read, sessionSettings, write } from '../store/access.js';
import { inScope } from '../store/keys.js';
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

/** Does nothing unless the handle logs. A failure is only a warning, and a locked table costs at most a second. */
export async function logQuery(
  scope: Scope,
  { question, hits, passages, durationMs }: Omit<LoggedQuery, 'at'>,
): Promise<void> {
  const collection = scope.logsQueries && scope.catalog.remembered(scope.name);
  if (!collection) return;
  const similarities = hits.flatMap(({ similarity }) => similarity ?? []);
  await transact(scope.driver, 'write', undefined, (tx) => {
    tx.use({ ...sessionSettings(scope, collection), statement_timeout: 1000 });
    return tx.queryAndFinish(sql`
      insert into rag.query_log (collection_id, namespace, question, best_similarity, hits, passages, duration_ms)
      values (${collection.id}, ${scope.namespace}, ${question}, ${similarities.length > 0 ? Math.max(...similarities) : null},
        ${jsonb(hits.map(toLogged))}, ${passages && jsonb(passages)}, ${durationMs})`);
  }).catch((cause: Error) => {
    scope.emit({
      type: 'warning',
      code: 'LOG_FAILED',
      collection: scope.name,
      message: `A query was not logged. ${cause.message}`,
      cause,
    });
  });
}

export async function logSearch(scope: Scope, query: Query, hits: LoggedHit[], started: number): Promise<void> {
  if (!scope.logsQueries) return;
  await logQuery(scope, {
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
  readonly #scope: Scope;

  /** @internal */
  constructor(scope: Scope) {
    this.#scope = scope;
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
    return write(this.#scope, {}, async (tx, target) => {
      if (!target) return 0;
      const [row] = await tx.query<{ count: number }>(sql`
        with gone as (
          delete from rag.query_log where ${inScope('query_log', target)} and at < ${options.before.toISOString()}::text::timestamptz returning 1)
        select count(*)::float8 as count from gone`);
      return row!.count;
    });
  }

  #select<Row>(
    { since = new Date(0), limit = 100 }: { since?: Date; limit?: number },
    statement: (rows: Sql, limit: number) => Sql,
  ): Promise<Row[]> {
    checkLimit(limit);
    const rows = (target: Target): Sql =>
      sql`rag.query_log where ${inScope('query_log', target)} and at >= ${since.toISOString()}::text::timestamptz`;
    return read(this.#scope, undefined, async (tx, target) =>
      target ? tx.queryAndFinish<Row>(statement(rows(target), limit)) : [],
    );
  }
}

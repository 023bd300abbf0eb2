// The statistics behind BM25: for each namespace, how many chunks hold each term, and the totals under the empty term.

import { createHash } from 'node:crypto';
import type { Sql } from '../db/sql.js';
import { sql, table } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import type { Target } from '../store/access.js';
import { totalsTerm } from '../store/catalog.js';
import { inScope } from '../store/keys.js';

/** For each term, the change in its chunks and, for the totals, in their length. */
export class TermChanges extends Map<string, { chunks: number; length: number }> {
  add(term: string, chunks: number, length: number): void {
    const sum = this.get(term);
    if (!sum) this.set(term, { chunks, length });
    else {
      sum.chunks += chunks;
      sum.length += length;
    }
  }
}

/** A lexeme in every chunk of a namespace, and of no other, so that the shared GIN index can tell tenants apart. */
export function scopeLexeme({ collection, namespace }: Target): string {
  return `#${createHash('sha256').update(`${collection.id}:${namespace}`).digest('hex').slice(0, 12)}`;
}

/** Runs a statement that gives the `tsv` and `term_count` of chunks, and counts those chunks in or out. */
export async function countTerms(db: Queryable, chunks: Sql, sign: 1 | -1, changes: TermChanges): Promise<void> {
  const [row] = await db.query<{ chunks: number; length: number; terms: [string, number][] | null }>(sql`
    with counted as (${chunks})
    select count(*)::int as chunks, coalesce(sum(term_count), 0)::float8 as length,
      (select json_agg(json_build_array(term, chunks)) from (
        select term, count(*) as chunks from (select unnest(tsvector_to_array(tsv)) as term from counted) lexemes
        group by term) terms) as terms
    from counted`);
  changes.add(totalsTerm, sign * row!.chunks, sign * row!.length);
  for (const [term, count] of row!.terms ?? []) if (!term.startsWith('#')) changes.add(term, sign * count, 0);
}

/**
 * Each term's rows that nobody else has locked are replaced by their sum with the change, so writers never queue.
 * At a stricter isolation level a locked row could raise a serialization error, so there the change is only added.
 */
export function applyTermChanges(target: Target, changes: TermChanges): Sql {
  // In index order, so that neighbouring lookups share pages.
  const changed = [...changes]
    .filter(([, { chunks, length }]) => chunks !== 0 || length !== 0)
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const change = table('change', changed, {
    term: ['text', ([term]) => term],
    chunk_count: ['bigint', ([, { chunks }]) => chunks],
    term_count: ['bigint', ([, { length }]) => length],
  });
  return sql`
    with change as materialized (select * from ${change}),
    absorbed as (
      delete from rag.terms
      where ctid = any(array(
        select free.ctid from change, lateral (
          select ctid from rag.terms where ${inScope('terms', target)} and terms.term = change.term
          for update skip locked) free
        where current_setting('transaction_isolation') = 'read committed'))
      returning term, chunk_count, term_count)
    insert into rag.terms (collection_id, namespace, term, chunk_count, term_count)
    select ${target.collection.id}::int, ${target.namespace}::text, term, sum(chunk_count), sum(term_count)
    from (select * from change union all select * from absorbed) parts
    group by term having sum(chunk_count) <> 0 or sum(term_count) <> 0 order by term`;
}

/** The sums for `terms`, an expression of type text[]. A term that no chunk has counts zero. */
export function termStatistics(target: Target, terms: Sql): Sql {
  return sql`
    select wanted.term, coalesce(sums.chunks, 0)::float8 as chunks, coalesce(sums.length, 0)::float8 as length
    from unnest(${terms}) as wanted(term), lateral (
      select sum(chunk_count) as chunks, sum(term_count) as length
      from rag.terms where ${inScope('terms', target)} and terms.term = wanted.term) sums`;
}

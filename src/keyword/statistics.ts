// The statistics behind BM25: for each namespace, how many chunks hold each term, and the totals under the empty term.

import { createHash } from 'node:crypto';
import type { Sql } from '../db/sql.js';
import { array, join, literal, nothing, raw, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { totalsTerm } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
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
export function scopeLexeme({ collection, namespace }: NamespaceTransaction): string {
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
 * Each changed term's rows that nobody else has locked are replaced by their sum with the change, so writers never
 * queue. With `compacts`, so are the rows of every other term that has several.
 */
export function applyTermChanges(tx: NamespaceTransaction, changes: TermChanges, compacts = false): Sql {
  // In index order, so that neighbouring lookups share pages.
  const changed = [...changes]
    .filter(([, { chunks, length }]) => chunks !== 0 || length !== 0)
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const arrays = [
    array(
      'text',
      changed.map(([term]) => term),
    ),
    array(
      'bigint',
      changed.map(([, { chunks }]) => chunks),
    ),
    array(
      'bigint',
      changed.map(([, { length }]) => length),
    ),
  ];
  if (tx.writeIsolation === 'read committed') return mergeTerms(tx, join(arrays, ', '), compacts);

  // Reading these rows would make a serializable transaction conflict with every other, so it only appends.
  const append = (change: Sql): Sql =>
    sql`${insertTerms(tx)} term, chunk_count, term_count from ${changeTable(change)}`;
  if (tx.writeIsolation === 'serializable') {
    const rows = Math.max(rowsPerCompaction, changed.length);
    if (Math.random() * rowsPerCompaction < changed.length) {
      tx.inBackground?.(async (own) => {
        const isDue = (await own.query(sql`select where ${isCompactionDue(rows)}`)).length > 0;
        if (isDue) await own.query(applyTermChanges(own, new TermChanges(), true));
      });
    }
    return append(join(arrays, ', '));
  }

  // In a snapshot, locking a row that another writer has replaced is a serialization failure. The change is then
  // appended, and a later write compacts it.
  const change = raw('changed_terms, changed_chunks, changed_lengths');
  const block = sql`
    declare
      changed_terms text[] := ${arrays[0]}; changed_chunks bigint[] := ${arrays[1]}; changed_lengths bigint[] := ${arrays[2]};
    begin
      if ${compacts ? raw('true') : isCompactionDue(changed.length)} then ${mergeTerms(tx, change, true)};
      else ${mergeTerms(tx, change, false)};
      end if;
    exception when serialization_failure then ${append(change)};
    end`;
  return sql`do ${literal(block.inlined().compile().text)}`;
}

const rowsPerCompaction = 500;

// Compacting reads all of a namespace's terms, so it happens at random, at a rate that keeps its mean cost near that of
// the rows that were written.
const isCompactionDue = (rows: number): Sql =>
  sql`random() * (select reltuples from pg_class where oid = 'rag.terms'::regclass) < ${literal(4 * rows)}`;

const changeTable = (arrays: Sql): Sql => sql`unnest(${arrays}) as change(term, chunk_count, term_count)`;

const insertTerms = ({ collection, namespace }: NamespaceTransaction): Sql => sql`
  insert into rag.terms (collection_id, namespace, term, chunk_count, term_count)
  select ${collection.id}::int, ${namespace}::text,`;

function mergeTerms(tx: NamespaceTransaction, arrays: Sql, compacts: boolean): Sql {
  const scattered = sql`union all select term, 0, 0 from rag.terms where ${inScope('terms', tx)} group by term having count(*) > 1`;
  return sql`
    with change as materialized (select * from ${changeTable(arrays)} ${compacts ? scattered : nothing}),
    absorbed as (
      delete from rag.terms
      where ctid = any(array(
        select free.ctid from change, lateral (
          select ctid from rag.terms where ${inScope('terms', tx)} and terms.term = change.term
          for update skip locked) free))
      returning term, chunk_count, term_count)
    ${insertTerms(tx)} term, sum(chunk_count), sum(term_count)
    from (select * from change union all select * from absorbed) parts
    group by term having sum(chunk_count) <> 0 or sum(term_count) <> 0 order by term`;
}

/** The sums for `terms`, an expression of type text[]. A term that no chunk has counts zero. */
export function termStatistics(tx: NamespaceTransaction, terms: Sql): Sql {
  return sql`
    select wanted.term, coalesce(sums.chunks, 0)::float8 as chunks, coalesce(sums.length, 0)::float8 as length
    from unnest(${terms}) as wanted(term), lateral (
      select sum(chunk_count) as chunks, sum(term_count) as length
      from rag.terms where ${inScope('terms', tx)} and terms.term = wanted.term) sums`;
}

/** A FROM item `chunks` with its WHERE clause: the namespace's chunks that the GIN index finds. */
export function indexMatches(tx: NamespaceTransaction, tsquery: Sql): Sql {
  const { id, rowSecurity, distribution } = tx.collection;
  // Called in a select list, the function gives its rows one at a time, so a limit stops it.
  const found =
    rowSecurity && !distribution
      ? sql`(select rag.matching_chunks(${id}, ${tsquery}) as address) found,
          lateral (select * from rag.chunks where ctid = address offset 0) chunks where`
      : sql`rag.chunks where tsv @@ ${tsquery} and`;
  return sql`${found} collection_id + 0 = ${id} and namespace = ${tx.namespace}`;
}

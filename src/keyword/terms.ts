// Writing `rag.terms`. A write adds its postings to a short row of each term that nobody else has locked, or else to a
// new row, so writers never wait. Afterwards, the terms whose rows have become many or stale are merged.

import type { Sql } from '../db/sql.js';
import { array, literal, raw, sql, table } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import { totalsTerm } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { inScope } from '../store/keys.js';
import { slicesBySize } from '../support/concurrency.js';
import { mapYielding, yieldIfBusy } from '../support/event-loop.js';
import type { Postings } from './postings.js';
import { encodePostings, netPostings } from './postings.js';
import { stemsOfTerms } from './stems.js';
import type { Positions } from './tsvector.js';
import { frequencyOf } from './tsvector.js';

/** What postings know a chunk by. */
export interface ChunkNumber {
  document: number;
  slot: number;
}

interface Change {
  chunks: number;
  length: number;
  postings: Postings;
  /** Some chunk holds the term afterwards, so its rows must name its stems. */
  isHeld: boolean;
}

/** For each term, the change in its chunks and postings and, for the totals, in their length. */
export class TermChanges extends Map<string, Change> {
  postingCount = 0;

  add(term: string, chunks: number, length = 0): Change {
    let change = this.get(term);
    if (!change) {
      change = { chunks: 0, length: 0, postings: [], isHeld: false };
      this.set(term, change);
    }
    change.chunks += chunks;
    change.length += length;
    return change;
  }

  /** Counts a chunk in or out. One that an earlier version stored has no number, and no postings. */
  addChunk(sign: 1 | -1, terms: Positions, length: number, number: ChunkNumber | undefined): void {
    this.add(totalsTerm, sign, sign * length);
    for (const [term, positions] of terms) {
      const change = this.add(term, sign);
      if (number) change.postings.push(number.document, number.slot, sign * frequencyOf(positions), length);
      if (number && sign > 0) change.isHeld = true;
    }
    this.postingCount += terms.size;
  }
}

/** A term, and the size of its postings. */
export interface SizedTerm {
  term: string;
  bytes: number;
}

// A row takes more postings up to the first size. From the second, it is merged only to drop cancelled ones.
const [openBytes, fullBytes] = [literal(500), literal(2 ** 19)];
const postingsPerRow = 2 ** 18;
const size = raw('coalesce(octet_length(terms.postings), 0)');

/** Whether the term is in no chunk any more, or a fifth of its postings cancel each other. */
const isStale = (chunks: Sql, postings: Sql): Sql => sql`(${chunks} = 0 or ${postings} > 1.25 * ${chunks} + 16)`;

/** The changes as the table `change`. A term has a further, empty row for each stem after its first. */
async function changeTable(tx: NamespaceTransaction, changes: TermChanges): Promise<Sql> {
  // In index order, so that neighbouring lookups share pages.
  const terms = [...changes.keys()].sort();
  const stems = await stemsOfTerms(
    tx,
    terms.filter((term) => changes.get(term)!.isHeld),
  );
  const rows: { term: string; stem?: string; chunks: number; length: number; count: number; bytes: string }[] = [];
  for (const [at, term] of terms.entries()) {
    // A pause would cost a small write a round trip, by sending its earlier statements without this one.
    if (at % 1000 === 999) await yieldIfBusy();
    const { chunks, length, postings } = changes.get(term)!;
    const [stem, ...others] = stems.get(term) ?? [];
    if (chunks === 0 && length === 0 && postings.length === 0 && stem === undefined) continue;
    for (let from = 0; from === 0 || from < postings.length; from += 4 * postingsPerRow) {
      const to = Math.min(postings.length, from + 4 * postingsPerRow);
      const bytes = encodePostings(postings, from, to).toString('base64');
      rows.push({ term, stem, chunks: from ? 0 : chunks, length: from ? 0 : length, count: (to - from) / 4, bytes });
    }
    for (const other of others) rows.push({ term, stem: other, chunks: 0, length: 0, count: 0, bytes: '' });
  }
  return sql`(
    select row_number() over () as place, term, stem, chunks, length, count, decode(bytes, 'base64') as postings
    from ${table('given', rows, {
      term: ['text', ({ term }) => term],
      stem: ['text', ({ stem }) => stem],
      chunks: ['bigint', ({ chunks }) => chunks],
      length: ['bigint', ({ length }) => length],
      count: ['int', ({ count }) => count],
      bytes: ['text', ({ bytes }) => bytes],
    })}) change`;
}

const insertRows = ({ collection, namespace }: NamespaceTransaction, from: Sql): Sql => sql`
  insert into rag.terms (collection_id, namespace, term, stem, chunk_count, term_count, posting_count, postings)
  select ${collection.id}::int, ${namespace}::text, term, stem, chunks, length, count, postings from ${from}`;

/** What the rows of `change.term` add up to, if `isWanted`. */
const storedRows = (tx: NamespaceTransaction, isWanted = raw('true')): Sql => sql`lateral (
  select count(*) as rows, count(*) filter (where ${size} < ${openBytes}) as short_rows,
    coalesce(sum(chunk_count), 0) + change.chunks as live, coalesce(sum(posting_count), 0) + change.count as held,
    coalesce(sum(${size}), 0) as bytes
  from rag.terms where ${isWanted} and ${inScope('terms', tx)} and terms.term = change.term) stored`;

// Merging leaves a row for each doubling of the size, and one for each full row.
const isDue = sql`rows > 0 and (${isStale(raw('live'), raw('held'))} or short_rows > 4
  or rows > 9 + ln(1 + bytes / 4096.0) * 1.5 + bytes / ${fullBytes})`;

/** Queues the statement that stores the changes, and empties them. A caller can commit in the same round trip. */
export async function saveTerms(tx: NamespaceTransaction, changes: TermChanges): Promise<{ saved: Promise<void> }> {
  const [change, terms] = [await changeTable(tx, changes), [...changes.keys()]];
  changes.clear();
  changes.postingCount = 0;
  if (tx.snapshot) {
    // In a snapshot, locking a row that another writer has replaced is a serialization failure, and under SERIALIZABLE
    // so is reading it. The rows are added, and merged after the commit.
    tx.afterwards((own) => mergeIfDue(own, terms));
    return { saved: tx.query(insertRows(tx, change)).then(() => {}) };
  }
  // Only a new row or a removal can make a merge due.
  const mayBeDue = raw('(locked is null or chunks < count or chunks <= 0)');
  const due = tx.query<SizedTerm>(sql`
    with change as materialized (
      select change.*, stored.*, rows = 1 and live = 0 and chunks < 0 as empties from (
        select *, (
          select ctid from rag.terms where ${inScope('terms', tx)} and terms.term = change.term
            and ${size} + octet_length(change.postings) < ${openBytes} and (change.stem is null or terms.stem = change.stem)
          limit 1 for update skip locked) as locked
        from ${change} offset 0) change, ${storedRows(tx, mayBeDue)}),
    emptied as (delete from rag.terms using change where terms.ctid = locked and empties returning place),
    extended as (
      update rag.terms set chunk_count = chunk_count + chunks, term_count = term_count + length,
        posting_count = posting_count + count, postings = coalesce(terms.postings, '') || change.postings
      from change where terms.ctid = locked and not empties returning place),
    added as (${insertRows(tx, raw('(select place from change except (table emptied union all table extended)) rest join change using (place) order by place'))})
    select term, bytes::float8 from change where ${isDue} and not (empties and locked is not null)`);
  return { saved: due.then((found) => mergeAfterwards(tx, found)) };
}

async function mergeIfDue(tx: NamespaceTransaction, terms: string[]): Promise<void> {
  const change = sql`(select term, 0 as chunks, 0 as count from unnest(${array('text', terms)}) as term) change`;
  mergeAfterwards(tx, await tx.query(sql`select term, bytes::float8 from ${change}, ${storedRows(tx)} where ${isDue}`));
}

function mergeAfterwards(tx: NamespaceTransaction, terms: SizedTerm[]): void {
  for (const some of inBatches(terms)) {
    tx.afterwards(async (own) => withCommit((await mergeTerms(own, some, false)).saved));
  }
}

/** Groups terms so that the postings of each group fit in memory. */
export const inBatches = (terms: SizedTerm[]): string[][] =>
  slicesBySize(terms, 2 ** 23, ({ bytes }) => bytes + 1500).map((some) => some.map(({ term }) => term));

/**
 * Replaces those rows of the terms that nobody has locked by their sum, under today's stems. Unless `isWhole` or the
 * term is stale, a row that is larger than all smaller ones together stays, so a posting is rewritten only a few times.
 */
export async function mergeTerms(
  tx: NamespaceTransaction,
  terms: string[],
  isWhole: boolean,
): Promise<{ saved: Promise<unknown> }> {
  const ofTerm = sql`rag.terms where ${inScope('terms', tx)} and terms.term = wanted`;
  const rows = await tx.query<{
    term: string;
    chunks: number;
    length: number;
    postings: string | null;
    isHeld: boolean;
  }>(sql`
    with taken as (
      delete from rag.terms where ctid = any(array(
        select free.ctid from unnest(${array('text', terms)}) as wanted, lateral (
          select case when not ${isWhole}::boolean and not ${isStale(raw('sum(chunk_count)'), raw('sum(posting_count)'))}
            then max(size) filter (where size <= greatest(${openBytes}, smaller) and size < ${fullBytes}) else max(size) end as largest
          from (select chunk_count, posting_count, ${size} as size, sum(${size}) over (order by ${size} rows unbounded preceding) - ${size} as smaller
            from ${ofTerm}) sizes) bound,
          lateral (select ctid from ${ofTerm} and ${size} <= largest for update skip locked) free))
      returning term, stem, chunk_count, term_count, postings)
    select term, sum(chunk_count)::float8 as chunks, sum(term_count)::float8 as length,
      encode(string_agg(postings, ''), 'base64') as postings, bool_or(stem is not null) and (sum(chunk_count) > 0 or (
        select sum(chunk_count) from rag.terms where ${inScope('terms', tx)} and terms.term = taken.term) > 0) as "isHeld"
    from taken group by term`);
  const sums = new TermChanges();
  await mapYielding(rows, ({ term, postings, ...sum }) => {
    sums.set(term, { ...sum, postings: netPostings(Buffer.from(postings ?? '', 'base64')) });
  });
  return { saved: tx.query(insertRows(tx, await changeTable(tx, sums))) };
}

export const storedBytes: Sql = sql`sum(${size})::float8`;

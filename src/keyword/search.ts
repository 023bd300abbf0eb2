// The best matches of a query. They are read in the order of their bounds, until no unread one can be among the best.

import type { Sql } from '../db/sql.js';
import { raw, sql } from '../db/sql.js';
import type { Scope } from '../store/candidates.js';
import { isInScope } from '../store/candidates.js';
import type { ChunkKey, NamespaceTransaction } from '../store/keys.js';
import { slices } from '../support/concurrency.js';
import { mapYielding } from '../support/event-loop.js';
import { BestFirst, matchingChunks } from './matches.js';
import type { Clause, KeywordQuery } from './query.js';
import { chunksOf, isRead, readAlternatives } from './query.js';
import type { ChunkColumns } from './reader.js';
import { Scores } from './score.js';
import { positionsIn, readTsvector } from './tsvector.js';

/** How the keyword side of a search ran. */
export interface KeywordReport {
  /**
   * `all`: every chunk with any term was scored. `filter-first`: so were those of the few matching documents. `pruned`:
   * the commonest terms were scored only in the best chunks of the others.
   */
  plan: 'all' | 'pruned' | 'filter-first';
  /** The query's terms that the namespace has, with the chunks that hold each. */
  terms: { term: string; chunks: number }[];
  /** How many times the next best chunks were read. */
  rounds: number;
  scored: number;
  /** True if a budget ended the search before it was certain of the best chunks. `exact: true` has no budget. */
  capped: boolean;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

export interface KeywordMatch extends ChunkKey {
  /** Its index in the query's lists, and its document's number. */
  chunk: number;
  document: number;
  bm25: number;
  /** BM25 and nearness. */
  score: number;
}

/** An expression on `rag.documents` that scores will be multiplied by, and its greatest value. */
export interface Factor {
  factor: Sql;
  greatest: number;
}

// The budgets: chunks that are read for their positions, the same while common terms are unread, postings that are read
// after the first round trip, and documents that are read for their boosts.
const mostRead = 5000;
const mostCompleted = 128;
const mostLatePostings = 2_000_000;
const mostBoosted = 20_000;

export class KeywordRanking {
  private scores!: Scores;
  matches!: Int32Array;
  /** Null for a chunk that is out of scope. */
  private read = new Map<number, KeywordMatch | null>();
  private readonly factors = new Map<number, number>();
  private readonly counts = { rounds: 0, capped: false, durationMs: 0 };

  /** `documents` are all those that meet the scope's condition, if they are few. */
  constructor(
    readonly query: KeywordQuery,
    private readonly scope: Scope,
    readonly documents: Set<number> | undefined,
    private readonly isExact: boolean,
  ) {
    this.score();
  }

  private score(): void {
    const { query, documents } = this;
    const numbers = query.reader.lists.chunks.documents;
    this.scores = new Scores(query);
    this.matches = matchingChunks(query, this.scores, (chunk) => !documents || documents.has(numbers[chunk]!));
    this.read = new Map();
  }

  /** The matches, for taking them in the order of their bounds. */
  bestFirst(chunks = this.matches, keys = this.scores.bounds): BestFirst {
    return new BestFirst(chunks, keys, this.query.reader.lists);
  }

  /**
   * The best `depth` matches, of which the first `certain` are in their exact order. With `boost`, they are followed by
   * those that it makes the best.
   */
  async best(
    tx: NamespaceTransaction,
    depth: number,
    certain: number,
    boost: Factor | undefined,
  ): Promise<{ matches: KeywordMatch[]; hasEnded: boolean }> {
    const started = performance.now();
    let { found, isAll } = await this.walk(tx, this.bestFirst(), depth, certain);
    // A chunk with only the unread terms might be among the best, or a boost might make it so.
    const floor = found.length < depth ? 0 : found[certain - 1]!.score / (boost?.greatest ?? 1);
    if (this.scores.unread > floor && (await this.readMore(tx, found.length < depth)))
      ({ found, isAll } = await this.walk(tx, this.bestFirst(), depth, certain));
    const hasEnded = isAll && this.scores.unread === 0;
    const favoured = boost && !hasEnded ? await this.boosted(tx, depth, certain, boost) : [];
    this.counts.durationMs += performance.now() - started;
    return { matches: [...new Set([...found, ...favoured])], hasEnded };
  }

  /** Reads the rarest of the unread terms, or all of them. False if there were none. */
  private async readMore(tx: NamespaceTransaction, all: boolean): Promise<boolean> {
    let left = all ? Infinity : mostLatePostings;
    const unread = this.query.clauses.filter((clause) => !isRead(clause)).sort((a, b) => a.frequency - b.frequency);
    const fits = ({ frequency }: Clause, at: number): boolean => {
      left -= frequency;
      return left >= 0 || at === 0;
    };
    await readAlternatives(tx, this.query.reader, unread.filter(fits));
    this.counts.capped = false;
    this.score();
    return unread.length > 0;
  }

  private async walk(
    tx: NamespaceTransaction,
    queue: BestFirst,
    depth: number,
    certain: number,
    factorOf: (document: number) => number = () => 1,
    margin = this.scores.unread,
  ): Promise<{ found: KeywordMatch[]; isAll: boolean }> {
    const numbers = this.query.reader.lists.chunks;
    const worth = ({ score, document }: KeywordMatch): number => score * factorOf(document);
    const budget = this.isExact ? Infinity : Math.max(2 * depth, margin > 0 ? mostCompleted : mostRead);
    let found: KeywordMatch[] = [];
    let [taken, kept] = [0, 0];
    while (!queue.isEmpty) {
      const floor = kept < depth || this.isExact ? -Infinity : worth(found[certain - 1]!) - margin;
      if (queue.nextKey <= floor) break;
      this.counts.capped ||= kept >= budget;
      if (kept >= budget) break;
      // Enough to fill the list, by the share that has been in scope so far, and a few more, which may save a round trip.
      const wanted =
        kept < depth ? Math.max(depth - kept, 2 * certain, margin > 0 ? budget - kept : 0) : Math.max(100, 3 * kept);
      const chunks = queue.take(Math.min(10_000, (Math.min(budget - kept, wanted) * (taken + 1)) / (kept + 1)), floor);
      const matches = await this.readChunks(tx, chunks);
      [taken, kept] = [taken + chunks.length, kept + matches.length];
      found = [...found, ...matches]
        .sort((a, b) => worth(b) - worth(a) || numbers.compare(a.chunk, b.chunk))
        .slice(0, depth);
    }
    return { found, isAll: queue.isEmpty && kept <= depth };
  }

  /** Those of the chunks that are in scope and meet `also`, with their whole scores. */
  private async readChunks(tx: NamespaceTransaction, chunks: number[], also?: Sql): Promise<KeywordMatch[]> {
    const { reader } = this.query;
    const { scores } = this;
    const read = also ? new Map<number, KeywordMatch | null>() : this.read;
    const unread = chunks.filter((chunk) => !read.has(chunk));
    if (unread.length > 0) {
      const scope = this.documents ? { ...this.scope, condition: undefined } : this.scope;
      const rows = await tx.query<ChunkKey & ChunkColumns & { matched: string }>(sql`
        select chunks.document_id as "documentId", chunks.id as "chunkId", ${reader.chunkColumns},
          ${scores.terms.length > 0 ? positionsIn(scores.terms) : raw("''")} as matched
        from rag.chunks where ${reader.chunksIn(tx, unread)} and ${isInScope(tx, 'chunks', scope)} and ${also ?? raw('true')}`);
      this.counts.rounds++;
      for (const chunk of unread) read.set(chunk, null);
      await mapYielding(rows, (row) => {
        const chunk = reader.chunkOf(row);
        const { documentId, chunkId, matched } = row;
        const document = reader.lists.chunks.documents[chunk]!;
        read.set(chunk, { documentId, chunkId, chunk, document, ...scores.complete(chunk, readTsvector(matched)) });
      });
    }
    return chunks.flatMap((chunk) => read.get(chunk) ?? []);
  }

  /** Reads the factors of the best documents, until no boost could lift the next one among the best chunks. */
  private async boosted(
    tx: NamespaceTransaction,
    depth: number,
    certain: number,
    { factor, greatest }: Factor,
  ): Promise<KeywordMatch[]> {
    const { reader } = this.query;
    const { factors, scores } = this;
    const { documents } = reader.lists.chunks;
    const keys = reader.lists.arena.floats(scores.bounds.length);
    const queue = this.bestFirst();
    const candidates: number[] = [];
    let floors: number[] = [];
    for (let count = 4 * depth, taken = 0; queue.nextKey * greatest > (floors[depth - 1] ?? -1); count *= 4) {
      this.counts.capped ||= taken >= mostBoosted && !this.isExact;
      if (taken >= mostBoosted && !this.isExact) break;
      const chunks = queue.take(Math.min(count, 10_000));
      taken += chunks.length;
      const unread = [...new Set(chunks.map((chunk) => documents[chunk]!))].filter(
        (document) => !factors.has(document),
      );
      const rows = await tx.query<{ document: number; factor: number }>(sql`
        select ${reader.documentColumn} as document, ${factor} as factor from rag.documents
        where ${reader.documentsIn(tx, unread)} and ${isInScope(tx, 'documents', this.scope)}`);
      for (const row of rows) factors.set(reader.documentOf(row.document), row.factor);
      for (const chunk of chunks.filter((one) => factors.has(documents[one]!))) {
        candidates.push(chunk);
        keys[chunk] = (scores.bounds[chunk]! + scores.unread) * factors.get(documents[chunk]!)!;
        floors.push(scores.bm25[chunk]! * factors.get(documents[chunk]!)!);
      }
      floors = floors.sort((a, b) => b - a).slice(0, depth);
    }
    const byBoost = this.bestFirst(Int32Array.from(candidates), keys);
    return (await this.walk(tx, byBoost, depth, certain, (document) => factors.get(document)!, 0)).found;
  }

  /** The matches in some documents that can be among the `each` best of theirs, best first. */
  async within(
    tx: NamespaceTransaction,
    documents: number[],
    each: number,
    also: Sql | undefined,
  ): Promise<KeywordMatch[]> {
    const { bm25, bounds } = this.scores;
    const numbers = this.query.reader.lists.chunks;
    const byDocument = new Map(documents.map((document): [number, number[]] => [document, []]));
    for (const chunk of this.matches) byDocument.get(numbers.documents[chunk]!)?.push(chunk);
    const chunks = [...byDocument.values()].flatMap((own) => {
      const floor = also ? 0 : (own.map((chunk) => bm25[chunk]!).sort((a, b) => b - a)[each - 1] ?? 0);
      return this.bestFirst(Int32Array.from(own.filter((chunk) => bounds[chunk]! >= floor))).take(Math.max(200, each));
    });
    const found = await Promise.all(slices(chunks, 10_000).map((some) => this.readChunks(tx, some, also)));
    return found.flat().sort((a, b) => b.score - a.score || numbers.compare(a.chunk, b.chunk));
  }

  report(candidates: number): Omit<KeywordReport, 'indexes'> {
    const { clauses, reader } = this.query;
    const terms = new Map(
      clauses.flatMap(({ alternatives }) =>
        alternatives.flatMap((one): [string, number][] =>
          one.places.length > 1
            ? [[one.places.map(([term]) => term).join(' '), chunksOf(reader, one)]]
            : one.places[0]!.map((term) => [term, reader.countOf(term)]),
        ),
      ),
    );
    return {
      ...this.counts,
      plan: this.scores.unread > 0 ? 'pruned' : this.documents ? 'filter-first' : 'all',
      terms: Array.from(terms, ([term, chunks]) => ({ term, chunks })).filter(({ chunks }) => chunks > 0),
      scored: this.matches.length,
      candidates,
    };
  }
}

// The database's part of a search: both sides, fusion and the hits, from one snapshot.

import { type Sql, sql } from '../db/sql.js';
import type { Settings, Transaction } from '../db/transaction.js';
import type { SearchMode } from '../events.js';
import type { KeywordReport } from '../keyword/search.js';
import { keywordSide, lookUpTerms } from '../keyword/search.js';
import type { Target } from '../store/access.js';
import type { Matching, SideRequest } from '../store/candidates.js';
import { countMatching, fetchChunks, fillSimilarity } from '../store/candidates.js';
import { keyOf } from '../store/keys.js';
import type { VectorReport } from '../vector/search.js';
import { exactCeiling, vectorSide } from '../vector/search.js';
import { fuse, type Ranked } from './fusion.js';
import type { KeyedHit, SearchOptions } from './options.js';
import { take } from './refine.js';

export interface Retrieval {
  mode: SearchMode;
  text: string | undefined;
  vector: Float32Array | undefined;
  condition: Sql | undefined;
  limit: number;
  options: Pick<SearchOptions, 'alpha' | 'fusion' | 'minSimilarity' | 'perDocument' | 'efSearch' | 'probes' | 'exact'>;
  /** Also asks Postgres for its plans. */
  explains: boolean;
}

export interface Ranking {
  ranked: Ranked[];
  matching: Matching;
  vector: VectorReport | null;
  keyword: KeywordReport | null;
}

export interface Retrieved<Meta> extends Ranking {
  found: KeyedHit<Meta>[];
}

const hybridDepth = 50;

export async function retrieve<Meta>(tx: Transaction, target: Target, retrieval: Retrieval): Promise<Retrieved<Meta>> {
  const ranking = await rank(tx, target, retrieval);
  const { ranked } = ranking;
  const unread = ranked.filter(({ chunk }) => !chunk);
  const [, chunks] = await Promise.all([
    retrieval.vector && fillSimilarity(tx, target, retrieval.vector, ranked),
    unread.length > 0 ? fetchChunks(tx, target, retrieval.condition, unread) : undefined,
  ]);
  const found = ranked.flatMap((entry) => {
    const { chunk = chunks?.get(keyOf(entry)), score, similarity, keywordScore } = entry;
    return chunk ? [{ ...chunk, score, similarity, keywordScore } as KeyedHit<Meta>] : [];
  });
  return { ...ranking, found };
}

/** Looks deeper until `perDocument` and `minSimilarity` leave `limit` hits, or nothing more can qualify. */
async function rank(tx: Transaction, target: Target, retrieval: Retrieval): Promise<Ranking> {
  const { mode, text, vector, condition, limit, options } = retrieval;
  const { minSimilarity, perDocument } = options;
  const terms = mode === 'vector' ? undefined : lookUpTerms(tx, target, text!);
  const indexes = { vector: new Set<string>(), keyword: new Set<string>() };
  const inspector = (names: Set<string>): SideRequest['inspect'] =>
    retrieval.explains ? (statement, settings) => collectIndexes(tx, statement, settings, names) : undefined;

  for (let wanted = perDocument ? 2 * limit : limit; ; wanted *= 4) {
    const depth = mode === 'hybrid' ? Math.max(hybridDepth, wanted) : wanted;
    const matching = countMatching(tx, target, condition, exactCeiling(target.space?.index, depth));
    const request = {
      db: tx,
      target,
      condition,
      matching,
      limit: wanted,
      depth,
      exact: options.exact ?? false,
      isOnlySide: mode !== 'hybrid' && !perDocument,
    };
    const [counted, byVector, byKeyword] = await Promise.all([
      matching,
      mode === 'keyword'
        ? undefined
        : vectorSide({
            ...request,
            vector: vector!,
            effort: { efSearch: options.efSearch, probes: options.probes },
            inspect: inspector(indexes.vector),
          }),
      terms?.then((query) => keywordSide({ ...request, inspect: inspector(indexes.keyword) }, query)),
    ]);

    let ranked: Ranked[] =
      byVector && byKeyword
        ? fuse(byVector.candidates, byKeyword.candidates, {
            method: options.fusion ?? 'score',
            alpha: options.alpha ?? 0.5,
            depth,
          })
        : (byVector ?? byKeyword)!.candidates.map((one) => ({ ...one, score: (one.similarity ?? one.keywordScore)! }));
    if (minSimilarity !== undefined) {
      await fillSimilarity(tx, target, vector!, ranked);
      ranked = ranked.filter(({ similarity }) => similarity !== null && similarity >= minSimilarity);
    }
    ranked = take(ranked, limit, perDocument);

    const vectorEnded = !byVector || byVector.candidates.length < depth;
    const keywordEnded = !byKeyword || byKeyword.candidates.length < wanted;
    const restTooFar =
      minSimilarity !== undefined && (byVector?.candidates.at(-1)?.similarity ?? Infinity) < minSimilarity;
    if (ranked.length >= limit || restTooFar || (vectorEnded && keywordEnded)) {
      return {
        ranked,
        matching: counted,
        vector: byVector ? { ...byVector.report, indexes: [...indexes.vector] } : null,
        keyword: byKeyword ? { ...byKeyword.report, indexes: [...indexes.keyword] } : null,
      };
    }
  }
}

async function collectIndexes(
  tx: Transaction,
  statement: Sql,
  settings: Settings | undefined,
  names: Set<string>,
): Promise<void> {
  // Citus cannot explain every statement that has parameters.
  const plan = JSON.stringify(await tx.query(sql`explain (format json, costs off) ${statement.inlined()}`, settings));
  for (const [, name] of plan.matchAll(/"Index Name":"([^"]+)"/g)) names.add(name!);
}

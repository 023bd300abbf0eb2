// The database's part of a search: both sides, fusion and the hits, from one snapshot.

import { toSimilarity } from '../db/pgvector.js';
import { type Sql, sql } from '../db/sql.js';
import type { Queryable, Settings, WorkResult } from '../db/transaction.js';
import { withCommit } from '../db/transaction.js';
import type { SearchMode } from '../events.js';
import type { KeywordReport } from '../keyword/search.js';
import { keywordSide, lookUpTerms } from '../keyword/search.js';
import type { Matching, SideRequest } from '../store/candidates.js';
import { cheapest, countMatching, fillSimilarity } from '../store/candidates.js';
import { chunksPerStatement, fetchChunks, rankedChunks } from '../store/chunks.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { keyOf } from '../store/keys.js';
import type { VectorReport } from '../vector/search.js';
import { exactCeiling, planVectorScan, vectorSide } from '../vector/search.js';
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

interface Reports {
  matching: Matching;
  vector: VectorReport | null;
  keyword: KeywordReport | null;
}

export interface Retrieved<Meta> extends Reports {
  found: KeyedHit<Meta>[];
  /** False if an index scan gave up early or, without a snapshot, a ranked chunk was gone when it was read. */
  isComplete: boolean;
}

const hybridDepth = 50;

export async function retrieve<Meta>(
  tx: NamespaceTransaction,
  retrieval: Retrieval,
): Promise<WorkResult<Retrieved<Meta>>> {
  const { ranked, ...reports } = await rank(tx, retrieval);
  const reading = Promise.all([
    retrieval.vector && fillSimilarity(tx, retrieval.vector, ranked),
    fetchChunks(tx, retrieval.condition, ranked),
  ]).then(([, chunks]) => {
    const found = ranked.flatMap((entry) => {
      const chunk = chunks.get(keyOf(entry));
      const { score, similarity, keywordScore } = entry;
      return chunk ? [{ ...chunk, score, similarity, keywordScore } as KeyedHit<Meta>] : [];
    });
    return { ...reports, found, isComplete: found.length === ranked.length };
  });
  return ranked.length <= chunksPerStatement ? withCommit(reading) : reading;
}

/** Whether the nearest chunks are the hits, so that `retrieveNearest` can rank and read them in one statement. */
export const isPlainVectorSearch = ({ mode, limit, options }: Omit<Retrieval, 'vector'>): boolean =>
  mode === 'vector' && !options.perDocument && limit <= chunksPerStatement;

export async function retrieveNearest<Meta>(
  tx: NamespaceTransaction,
  { vector, condition, limit, options, explains }: Retrieval,
): Promise<WorkResult<Retrieved<Meta>>> {
  const matching = await countMatching(tx, condition, exactCeiling(tx.space!.index, limit));
  const started = performance.now();
  const { efSearch, probes, exact = false, minSimilarity = -Infinity } = options;
  const request = { tx, condition, vector: vector!, limit, depth: limit, exact, effort: { efSearch, probes } };
  const { rows, plan, settings, enough } = planVectorScan(request, matching);
  const { statement, run } = rankedChunks(tx, condition, cheapest(rows, limit));
  const indexes = new Set<string>();
  if (explains) await collectIndexes(tx, statement, settings, indexes);
  const reading = run(settings).then((chunks) => {
    const found = chunks.flatMap(({ cost, found: _, ...chunk }) => {
      const similarity = toSimilarity(tx.collection.metric, cost);
      return similarity < minSimilarity
        ? []
        : ({ ...chunk, score: similarity, similarity, keywordScore: null } as KeyedHit<Meta>);
    });
    const durationMs = performance.now() - started;
    const report = { plan, settings, candidates: chunks.length, durationMs, indexes: [...indexes] };
    return { matching, vector: report, keyword: null, found, isComplete: (chunks[0]?.found ?? 0) >= enough };
  });
  return withCommit(reading);
}

/** Looks deeper until `perDocument` and `minSimilarity` leave `limit` hits, or nothing more can qualify. */
async function rank(tx: NamespaceTransaction, retrieval: Retrieval): Promise<Reports & { ranked: Ranked[] }> {
  const { mode, text, vector, condition, limit, options } = retrieval;
  const { minSimilarity, perDocument } = options;
  const terms = mode === 'vector' ? undefined : lookUpTerms(tx, text!);
  const indexes = { vector: new Set<string>(), keyword: new Set<string>() };
  const inspector = (names: Set<string>): SideRequest['inspect'] =>
    retrieval.explains ? (statement, settings) => collectIndexes(tx, statement, settings, names) : undefined;

  for (let wanted = perDocument ? 2 * limit : limit; ; wanted *= 4) {
    const depth = mode === 'hybrid' ? Math.max(hybridDepth, wanted) : wanted;
    const matching = countMatching(tx, condition, exactCeiling(tx.space?.index, depth));
    const request = {
      tx,
      condition,
      matching,
      limit: wanted,
      depth,
      exact: options.exact ?? false,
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
      await fillSimilarity(tx, vector!, ranked);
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
  tx: Queryable,
  statement: Sql,
  settings: Settings | undefined,
  names: Set<string>,
): Promise<void> {
  // Citus cannot explain every statement that has parameters.
  const plan = JSON.stringify(await tx.query(sql`explain (format json, costs off) ${statement.inlined()}`, settings));
  for (const [, name] of plan.matchAll(/"Index Name":"([^"]+)"/g)) names.add(name!);
}

import type { Sql } from '../db/sql.js';
import { join, sql } from '../db/sql.js';
import { RagError } from '../errors.js';
import { compileFilter, parsePath, valueAt } from '../store/filter.js';
import { instantOf } from '../store/filter-dates.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { documentKeys, matchesDocument } from '../store/keys.js';
import { checkOptions, is } from '../support/check.js';
import { limits } from '../support/limits.js';
import type { Boost } from './options.js';

export interface Boosts {
  /** An expression on `rag.documents`: what a document's scores are multiplied by. */
  factor: Sql;
  /** The greatest that it can be. */
  greatest: number;
  /** The filters that raise a score. A vector search retrieves their nearest chunks too, however low they would otherwise rank. */
  favoured: Sql[];
}

const dayMs = 86_400_000;

export function compileBoosts<Meta>(boosts: readonly Boost<Meta>[] = []): Boosts | undefined {
  if (boosts.length === 0) return undefined;
  if (boosts.length > limits.boosts) throw new RagError('LIMIT_EXCEEDED', `There are over ${limits.boosts} boosts.`);
  const weight = is.required(is.between(-1, 1_000_000));
  const favoured: Sql[] = [];
  const factors = boosts.map((boost, at) => {
    const what = `boost ${at + 1}`;
    if ('filter' in boost) {
      checkOptions(what, boost, { filter: is.required(is.object), weight });
      const condition = compileFilter(boost.filter);
      if (!condition) throw new RagError('INVALID_FILTER', `The filter of ${what} is empty.`);
      if (boost.weight > 0) favoured.push(condition);
      return sql`(case when ${condition} then ${1 + boost.weight}::float8 else 1 end)`;
    }
    checkOptions(what, boost, {
      field: is.required(is.string),
      halfLifeDays: is.required(is.between(0.001, 1_000_000)),
      weight,
    });
    // The clock moves in steps that are too small to matter, so that one page and the next are ranked alike.
    const step = Math.max(60_000, (boost.halfLifeDays * dayMs) / 2000);
    const now = Math.round(Date.now() / step) * step;
    const halfLives = sql`(${now}::float8 - ${instantOf(valueAt(parsePath(boost.field)))}::float8) / ${boost.halfLifeDays * dayMs}::float8`;
    // A document without a date gets no boost, and Postgres raises an error on a power that underflows.
    return sql`(1 + ${boost.weight}::float8 * power(0.5::float8, greatest(0, least(500, ${halfLives}))))`;
  });
  const greatest = boosts.reduce((all, { weight: own }) => all * (1 + Math.max(0, own)), 1);
  return { factor: join(factors, ' * '), greatest, favoured };
}

/** By document id. */
export async function readFactors(
  tx: NamespaceTransaction,
  { factor }: Boosts,
  ids: string[],
): Promise<Map<string, number>> {
  const rows = await tx.query<{ id: string; factor: number }>(sql`
    select documents.id, ${factor} as factor from ${documentKeys(tx, ids)}, rag.documents where ${matchesDocument('documents')}`);
  return new Map(rows.map((row) => [row.id, row.factor]));
}

/** A factor above 1 always raises a score, even a negative one. */
export const boosted = (score: number, factor: number): number =>
  score >= 0 ? score * factor : score / Math.max(factor, 1e-9);

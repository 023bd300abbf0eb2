// "The IDF of the matched terms sums to at least T" is a boolean formula, so GIN can find the promising chunks.

export interface WeightedTerm {
  /** A word with all its alternatives. */
  tsquery: string;
  leaves: number;
  /** Chunks that hold it. */
  chunks: number;
  idf: number;
}

interface Formula {
  tsquery: string;
  leaves: number;
  /** The chance that a chunk matches it. */
  share: number;
}

// With 8, only 97% of the exact top ten were kept. Each one more doubles the work of choosing T.
const mostTerms = 10;
// GIN pays for every leaf of a tsquery at every row that it looks at: about what scoring this many chunks costs.
const chunksPerLeaf = 32;
const tolerance = 1e-9;

export const anyTerm = (terms: readonly WeightedTerm[]): string => terms.map(({ tsquery }) => tsquery).join(' | ');

/** The rarest terms that at most `budget` chunks hold between them, however the terms go together. */
export function rarestWithin(terms: readonly WeightedTerm[], budget: number): WeightedTerm[] {
  let left = budget;
  return terms
    .toSorted((a, b) => a.chunks - b.chunks)
    .filter(({ chunks }) => {
      left -= chunks;
      return left >= 0;
    });
}

/** A tsquery that about `budget` of the `total` chunks should match, taking terms as independent. */
export function pruningQuery(terms: readonly WeightedTerm[], total: number, budget: number): string {
  const missesAll = terms.reduce((chance, { chunks }) => chance * (1 - chunks / total), 1);
  if (total * (1 - missesAll) <= budget) return anyTerm(terms);
  const rarest = terms.toSorted((a, b) => b.idf - a.idf).slice(0, mostTerms);
  return atLeast(rarest, threshold(rarest, total, budget), total, total).tsquery;
}

function threshold(terms: readonly WeightedTerm[], total: number, budget: number): number {
  // For each subset of the terms, by bit mask: its weight, and the chunks expected to match exactly that subset.
  const weights = new Float64Array(2 ** terms.length);
  const expected = new Float64Array(weights.length).fill(total);
  terms.forEach(({ chunks, idf }, bit) => {
    for (let mask = 0; mask < 2 ** bit; mask++) {
      weights[mask + 2 ** bit] = weights[mask]! + idf;
      expected[mask + 2 ** bit] = (expected[mask]! * chunks) / total;
      expected[mask]! *= 1 - chunks / total;
    }
  });
  // Bisection between the lightest term alone and all of them.
  let [low, high] = [terms.at(-1)!.idf, weights.at(-1)!];
  for (let step = 0; step < 12; step++) {
    const middle = (low + high) / 2;
    let matches = 0;
    for (let mask = 1; mask < weights.length; mask++) if (weights[mask]! >= middle) matches += expected[mask]!;
    if (matches <= budget) high = middle;
    else low = middle;
  }
  return high;
}

/**
 * Either the first term is there and the rest make up the difference, or the rest reach the weight alone. `chunks` is
 * how many get this far. A branch that would turn away too few of them to pay for its leaves lets them all in.
 */
function atLeast([first, ...rest]: readonly WeightedTerm[], weight: number, chunks: number, total: number): Formula {
  const share = first!.chunks / total;
  let withFirst: Formula = { tsquery: first!.tsquery, leaves: first!.leaves, share };
  if (rest.length > 0 && weight - first!.idf > tolerance && chunks * share > chunksPerLeaf) {
    const more = atLeast(rest, weight - first!.idf, chunks * share, total);
    if (chunks * share * (1 - more.share) > chunksPerLeaf * more.leaves) {
      withFirst = {
        tsquery: `${withFirst.tsquery} & (${more.tsquery})`,
        leaves: first!.leaves + more.leaves,
        share: share * more.share,
      };
    }
  }
  if (rest.length === 0 || rest.reduce((sum, { idf }) => sum + idf, 0) < weight - tolerance) return withFirst;
  const without = atLeast(rest, weight, chunks * (1 - share), total);
  return {
    tsquery: `${withFirst.tsquery} | ${without.tsquery}`,
    leaves: withFirst.leaves + without.leaves,
    share: withFirst.share + (1 - share) * without.share,
  };
}

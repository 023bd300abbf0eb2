// "The IDF of the matched terms sums to at least T" is a boolean formula, so GIN can find the promising chunks.

export interface WeightedTerm {
  term: string;
  /** Chunks that hold it. */
  chunks: number;
  idf: number;
}

// The formula can double with each term.
const mostTerms = 8;
const tolerance = 1e-9;

export const quoteLexeme = (lexeme: string): string => `'${lexeme.replace(/['\\]/g, '$&$&')}'`;

export const anyTerm = (terms: readonly WeightedTerm[]): string =>
  terms.map(({ term }) => quoteLexeme(term)).join(' | ');

/** A tsquery that about `budget` of the `total` chunks should match, taking terms as independent. */
export function pruningQuery(terms: readonly WeightedTerm[], total: number, budget: number): string {
  const missesAll = terms.reduce((chance, { chunks }) => chance * (1 - chunks / total), 1);
  if (total * (1 - missesAll) <= budget) return anyTerm(terms);

  const rarest = terms.toSorted((a, b) => a.chunks - b.chunks).slice(0, mostTerms);
  let subsets = [{ weight: 0, expected: total }];
  for (const { chunks, idf } of rarest) {
    subsets = subsets.flatMap(({ weight, expected }) => [
      { weight: weight + idf, expected: (expected * chunks) / total },
      { weight, expected: expected * (1 - chunks / total) },
    ]);
  }
  subsets.sort((a, b) => b.weight - a.weight).pop();

  let threshold = subsets[0]!.weight;
  let expected = 0;
  for (const subset of subsets) {
    expected += subset.expected;
    if (expected > budget) break;
    threshold = subset.weight;
  }
  return atLeast(rarest, threshold);
}

// Either the first term is there and the rest make up the difference, or the rest reach the weight alone.
function atLeast([first, ...rest]: readonly WeightedTerm[], weight: number): string {
  const lexeme = quoteLexeme(first!.term);
  const withFirst = weight - first!.idf <= tolerance ? lexeme : `${lexeme} & (${atLeast(rest, weight - first!.idf)})`;
  const restSuffice = rest.length > 0 && rest.reduce((sum, { idf }) => sum + idf, 0) >= weight - tolerance / 2;
  return restSuffice ? `${withFirst} | ${atLeast(rest, weight)}` : withFirst;
}

// Latent semantic analysis: an embedder that needs no pretrained model, and whose questions lie apart from its chunks.
import type { Embedder } from '../../src/index.js';
import { seededRandom } from './synthetic.js';

/** Plain data, so that it can be cached. */
export interface LsaModel {
  terms: Map<string, number>;
  idf: Float32Array;
  components: number;
  /** A row of `components` numbers for each term. */
  projection: Float32Array;
}

const wordsOf = (text: string) => text.toLowerCase().match(/[\p{L}\p{N}]{2,}/gu) ?? [];

export function dot(a: ArrayLike<number>, b: ArrayLike<number>): number {
  let sum = 0;
  for (let at = 0; at < a.length; at++) sum += a[at] * b[at];
  return sum;
}

export function normalize<Vector extends Float32Array | Float64Array>(vector: Vector): Vector {
  const length = Math.sqrt(dot(vector, vector));
  if (length > 0) for (let at = 0; at < vector.length; at++) vector[at] /= length;
  return vector;
}

function addScaled(target: Float64Array, source: Float64Array, factor: number) {
  for (let at = 0; at < target.length; at++) target[at] += factor * source[at];
}

export function shuffled(length: number, random: () => number): Uint32Array {
  const order = Uint32Array.from({ length }, (_, at) => at);
  for (let at = length - 1; at > 0; at--) {
    const other = Math.floor(random() * (at + 1));
    [order[at], order[other]] = [order[other], order[at]];
  }
  return order;
}

function tfIdf({ terms, idf }: Pick<LsaModel, 'terms' | 'idf'>, text: string) {
  const counts = new Map<number, number>();
  for (const word of wordsOf(text)) {
    const term = terms.get(word);
    if (term !== undefined) counts.set(term, (counts.get(term) ?? 0) + 1);
  }
  const ids = new Uint32Array(counts.size);
  const weights = new Float64Array(counts.size);
  let at = 0;
  for (const [term, count] of counts) {
    ids[at] = term;
    weights[at++] = (1 + Math.log(count)) * idf[term];
  }
  return { ids, weights: normalize(weights) };
}

function orthonormalize(columns: Float64Array[]) {
  for (const [at, column] of columns.entries()) {
    for (let before = 0; before < at; before++) addScaled(column, columns[before], -dot(column, columns[before]));
    normalize(column);
  }
  return columns;
}

/** The eigenvectors of a positive definite matrix, greatest eigenvalue first, by one-sided Jacobi rotations. */
function eigenvectors(columns: Float64Array[]) {
  const squares = columns.map((column) => dot(column, column));
  for (let sweep = 0, turned = true; turned && sweep < 30; sweep++) {
    turned = false;
    for (let p = 0; p < columns.length; p++) {
      for (let q = p + 1; q < columns.length; q++) {
        const [a, b] = [columns[p], columns[q]];
        const overlap = dot(a, b);
        if (overlap ** 2 <= 1e-10 * squares[p] * squares[q]) continue;
        turned = true;
        const angle = Math.atan2(2 * overlap, squares[p] - squares[q]) / 2;
        const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
        let [first, second] = [0, 0];
        for (let at = 0; at < a.length; at++) {
          const kept = a[at];
          a[at] = cos * kept + sin * b[at];
          b[at] = cos * b[at] - sin * kept;
          first += a[at] * a[at];
          second += b[at] * b[at];
        }
        [squares[p], squares[q]] = [first, second];
      }
    }
  }
  return columns.sort((a, b) => dot(b, b) - dot(a, a)).map(normalize);
}

/** TF-IDF of the words in at least two texts and at most half, reduced by a seeded randomized SVD. */
export function fitLsa(texts: string[], { components = 384, seed = 1 } = {}): LsaModel {
  const frequencies = new Map<string, number>();
  for (const text of texts) {
    for (const word of new Set(wordsOf(text))) frequencies.set(word, (frequencies.get(word) ?? 0) + 1);
  }
  const kept = [...frequencies].filter(([, count]) => count > 1 && count <= texts.length / 2);
  const width = components + 10;
  if (Math.min(texts.length, kept.length) < width) {
    throw new Error(`${components} components need at least ${width} texts and as many shared words.`);
  }
  const terms = new Map(kept.map(([word], at) => [word, at]));
  const idf = Float32Array.from(kept, ([, count]) => 1 + Math.log(texts.length / count));
  const rows = texts.map((text) => tfIdf({ terms, idf }, text));

  const toTerms = (column: Float64Array) => {
    const result = new Float64Array(terms.size);
    for (let row = 0; row < rows.length; row++) {
      const { ids, weights } = rows[row];
      for (let at = 0; at < ids.length; at++) result[ids[at]] += weights[at] * column[row];
    }
    return result;
  };
  const toTexts = (column: Float64Array) =>
    Float64Array.from(rows, ({ ids, weights }) => {
      let sum = 0;
      for (let at = 0; at < ids.length; at++) sum += weights[at] * column[ids[at]];
      return sum;
    });
  const powerStep = (columns: Float64Array[]) => columns.map((column) => toTexts(toTerms(column)));

  const random = seededRandom(seed);
  const start = Array.from({ length: width }, () => Float64Array.from(rows, () => random() - 0.5));
  const basis = orthonormalize(powerStep(powerStep(powerStep(start))));
  const small = powerStep(basis).map((column) => Float64Array.from(basis, (other) => dot(column, other)));
  const projection = new Float32Array(terms.size * components);
  for (const [component, mix] of eigenvectors(small).slice(0, components).entries()) {
    const left = new Float64Array(rows.length);
    for (const [at, column] of basis.entries()) addScaled(left, column, mix[at]);
    const right = normalize(toTerms(left));
    for (let term = 0; term < terms.size; term++) projection[term * components + component] = right[term];
  }
  return { terms, idf, components, projection };
}

/** A text's unit vector. Texts with no known word share the first axis, since a zero vector has no cosine. */
export function project(model: LsaModel, text: string): Float32Array {
  const { components, projection } = model;
  const { ids, weights } = tfIdf(model, text);
  const sum = new Float64Array(components);
  if (ids.length === 0) sum[0] = 1;
  for (let term = 0; term < ids.length; term++) {
    const from = ids[term] * components;
    const weight = weights[term];
    for (let at = 0; at < components; at++) sum[at] += weight * projection[from + at];
  }
  return new Float32Array(normalize(sum));
}

/** Turns unit vectors into more dimensions and keeps their angles: rounds of permutation, signs and Hadamard blocks. */
export function rotation(components: number, dimensions: number): (vector: Float32Array) => Float32Array {
  if (dimensions === components) return (vector) => vector;
  if (dimensions < components || dimensions % 64 !== 0) {
    throw new Error(`The dimensions must be ${components}, or a greater multiple of 64.`);
  }
  const random = seededRandom(7);
  const block = dimensions & -dimensions;
  const rounds = Array.from({ length: 3 }, () => ({
    order: shuffled(dimensions, random),
    signs: Float32Array.from({ length: dimensions }, () => (random() < 0.5 ? -1 : 1)),
  }));
  let [from, to] = [new Float64Array(dimensions), new Float64Array(dimensions)];
  return (vector) => {
    from.fill(0).set(vector);
    for (const { order, signs } of rounds) {
      const [source, target] = [from, to];
      for (let at = 0; at < dimensions; at++) target[at] = source[order[at]] * signs[at];
      for (let half = 1; half < block; half *= 2) {
        for (let start = 0; start < dimensions; start += 2 * half) {
          for (let at = start; at < start + half; at++) {
            const other = target[at + half];
            target[at + half] = target[at] - other;
            target[at] += other;
          }
        }
      }
      [from, to] = [target, source];
    }
    return new Float32Array(normalize(from));
  };
}

export function lsaEmbedder(model: LsaModel, dimensions = model.components): Embedder {
  const rotate = rotation(model.components, dimensions);
  return { id: 'lsa', dimensions, embed: async (texts) => texts.map((text) => rotate(project(model, text))) };
}

const nearestCentre = (centres: Float32Array[], vector: Float32Array) => {
  const scores = centres.map((centre) => dot(centre, vector));
  return scores.indexOf(Math.max(...scores));
};

/** Finds topics among unit vectors by spherical k-means, and returns what gives a vector's topic. */
export function fitTopics(vectors: Float32Array[], topics: number): (vector: Float32Array) => number {
  let centres = Array.from(shuffled(vectors.length, seededRandom(3)).subarray(0, topics), (at) => vectors[at]);
  for (let round = 0; round < 15; round++) {
    const sums = centres.map((centre) => centre.slice());
    for (const vector of vectors) {
      const sum = sums[nearestCentre(centres, vector)];
      for (let at = 0; at < sum.length; at++) sum[at] += vector[at];
    }
    centres = sums.map(normalize);
  }
  return (vector) => nearestCentre(centres, vector);
}

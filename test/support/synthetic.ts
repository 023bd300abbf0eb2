// Seeded data that behaves like the real thing, for tests and benchmarks.

export function seededRandom(seed: number): () => number {
  let state = seed >>> 0;
  return () => {
    state = (state + 0x9e3779b9) >>> 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32;
  };
}

const gaussian = (random: () => number) => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());

/**
 * Unit vectors in overlapping clusters on a subspace of few dimensions, with a little noise in all of them, as
 * embeddings lie. The same `index` always gives the same vector, and its cluster is `index % clusters`.
 */
export function clusteredVectors(dimensions: number, { intrinsic = 48, clusters = 199, spread = 1.2 } = {}) {
  const random = seededRandom(1);
  const draw = (length: number) => Float32Array.from({ length }, () => gaussian(random));
  const basis = Array.from({ length: intrinsic }, () => draw(dimensions));
  const centres = Array.from({ length: clusters }, () => draw(intrinsic));
  return (index: number): Float32Array => {
    const own = seededRandom(Math.imul(index + 2, 0x2545f491));
    const vector = new Float32Array(dimensions);
    for (let at = 0; at < dimensions; at++) vector[at] = (own() - 0.5) * Math.sqrt(intrinsic);
    for (let axis = 0; axis < intrinsic; axis++) {
      const weight = centres[index % clusters][axis] + spread * gaussian(own);
      const direction = basis[axis];
      for (let at = 0; at < dimensions; at++) vector[at] += weight * direction[at];
    }
    let squares = 0;
    for (let at = 0; at < dimensions; at++) squares += vector[at] * vector[at];
    for (let at = 0; at < dimensions; at++) vector[at] /= Math.sqrt(squares);
    return vector;
  };
}

const stopWords = 'the of and to a in is that for it as with was on be by at this from or'.split(' ');
const syllables = [...'bdfgklmnprtvz'].flatMap((consonant) => [...'aiou'].map((vowel) => consonant + vowel));

function word(rank: number): string {
  let text = '';
  for (let rest = rank + syllables.length; rest > 0; rest = Math.floor(rest / syllables.length)) {
    text += syllables[rest % syllables.length];
  }
  return text;
}

// The share of all content words that the commonest so many stems make up, as measured on the SciFact abstracts.
const coverage = [
  [0, 0],
  [10, 0.06],
  [100, 0.25],
  [1000, 0.67],
  [3000, 0.85],
  [10_000, 0.95],
  [200_000, 1],
];

function drawRank(random: () => number): number {
  const share = random();
  const at = coverage.findIndex(([, covered]) => covered > share);
  const [from, to] = [coverage[at - 1][0] + 3, coverage[at][0] + 3];
  // Log-uniform within a band, which is Zipf's law.
  return Math.floor(from * (to / from) ** random()) - 3;
}

/**
 * Sentences with the word frequencies of natural text. Of the words, 35% are stop words. Of the rest, a fifth repeat an
 * earlier one, and a fifth come from the few words of the text's topic, which is `index % topics`.
 */
export function zipfTexts({ words = 100, topics = 199 } = {}) {
  const shared = seededRandom(5);
  const topicWords = Array.from({ length: topics }, () => Array.from({ length: 100 }, () => word(drawRank(shared))));
  const text = (index: number): string => {
    const random = seededRandom(Math.imul(index + 1, 0x9e3779b1) ^ 0x5bd1e995);
    const pick = (list: string[]) => list[Math.floor(random() * list.length)];
    const length = Math.round(words * (0.5 + random()));
    const used: string[] = [];
    const contentWord = (kind: number) => {
      used.push(
        kind < 0.2 && used.length > 0
          ? pick(used)
          : kind < 0.4
            ? pick(topicWords[index % topics])
            : word(drawRank(random)),
      );
      return used.at(-1);
    };
    return Array.from({ length }, (_, at) => {
      const next = random() < 0.35 ? pick(stopWords) : contentWord(random());
      return at % 14 === 13 || at === length - 1 ? `${next}.` : next;
    }).join(' ');
  };
  /** Six to eighteen words in a row from a text. */
  const question = (index: number): string => {
    const random = seededRandom(index + 77);
    const all = text(index).replaceAll('.', '').split(' ');
    const length = 6 + Math.floor(random() * 13);
    const start = Math.floor(random() * Math.max(1, all.length - length));
    return all.slice(start, start + length).join(' ');
  };
  return { text, question };
}

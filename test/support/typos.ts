const letters = [...'abcdefghijklmnopqrstuvwxyz'];

/** A different word, one slip away: a letter inserted, deleted, replaced or swapped with the next, anywhere. */
export function misspell(word: string, random: () => number): string {
  const below = (count: number) => Math.floor(random() * count);
  const splice = (at: number, count: number, put: string) => word.slice(0, at) + put + word.slice(at + count);
  const slips = [
    () => splice(below(word.length + 1), 0, letters[below(26)]),
    () => splice(below(word.length), 1, ''),
    () => splice(below(word.length), 1, letters[below(26)]),
    (at = below(word.length - 1)) => splice(at, 2, word[at + 1] + word[at]),
  ];
  const slip = slips[below(slips.length)]();
  return slip.toLowerCase() === word.toLowerCase() ? misspell(word, random) : slip;
}

/** The text with a typo in one of its words of seven or more Latin letters, if it has any. */
export function withTypo(text: string, random: () => number): string {
  const long = [...text.matchAll(/(?<![\p{L}\p{N}])[A-Za-z]{7,}(?![\p{L}\p{N}])/gu)];
  if (long.length === 0) return text;
  const { 0: word, index } = long[Math.floor(random() * long.length)];
  return text.slice(0, index) + misspell(word, random) + text.slice(index + word.length);
}

// The first version of keyword analysis, for collections that have not been moved to a later one.
// Postgres's parser drops what looks like a tag, keeps "and/or" as one word and cannot split Chinese. So it is given
// only plain words. Stored tsvectors depend on every rule here: none may change.

import { dictionaryWords, unspacedRuns } from '../chunk/boundaries.js';
import { cutRange } from '../chunk/structure.js';
import type { Tokens, Word } from './tokens.js';

// A word, or words joined as in an identifier, a version or a grouped number; perhaps ending as C++ or C# do.
const tokens =
  /[\p{L}\p{N}\p{M}]+(?:(?:[-._]|__|(?<=\d),(?=\d{3}))[\p{L}\p{N}\p{M}]+){0,30}(?:(?<=\p{L})(?:\+\+|#)(?![\p{L}\p{N}]))?/gu;
const plainWord = /^[A-Za-z]?[a-z]{0,60}$/;
const camelHumps = /(?<=\p{Ll})(?=\p{Lu})|(?<=[\p{Lu}\d])(?=\p{Lu}\p{Ll}{2})/u;
// Postgres skips a word of over 2,047 bytes, so a longer one becomes several.
const wordPieces = /.{1,200}/gu;

/** Text as Postgres's parser should see it, for documents and queries alike: lower-case words between spaces. */
export function keywordText(text: string, language: string): string {
  let normal = text;
  if (/[^\0-\x7f]/.test(text)) {
    normal = text
      // Normalising would fuse these with their neighbour, as in "Acme™" or "6½".
      .replace(/[™℠¼-¾⅐-⅞\u200b]/g, ' $& ')
      .normalize('NFKC')
      .replace(/[\p{Cf}\p{Variation_Selector}]/gu, '')
      .replace(/\u2010/g, '-')
      .replace(unspacedRuns, segmentRun);
    // Elsewhere accents tell words apart, or the stemmer needs them.
    if (language === 'english')
      normal = normal
        .normalize('NFD')
        .replace(/(?<=[A-Za-z])\p{M}+/gu, '')
        .normalize('NFC');
  }
  const words = (normal.match(tokens) ?? []).map((token) => (plainWord.test(token) ? token : expand(token))).join(' ');
  return language === 'turkish' ? words.toLocaleLowerCase('tr') : words.toLowerCase().replaceAll('i\u0307', 'i');
}

function segmentRun(run: string): string {
  const words = cutRange({ start: 0, end: run.length }, dictionaryWords(run)).map(({ start, end }) =>
    run.slice(start, end),
  );
  return ` ${words.join(' ')} `;
}

/** The parts of a token, and the parts fused, so that `user_id` is found by "user", by "userId" and best by itself. */
function expand(token: string): string {
  const sign = /(\+\+|#)$/.exec(token)?.[0] ?? '';
  const bare = token.slice(0, token.length - sign.length);
  // Between digits a separator is kept, as an x: 1.23 is not 12.3. The parts of such a number mean nothing alone.
  const names = bare
    .replaceAll(',', '')
    .replace(/(?<=\d)\.(?=\d)/g, 'x')
    .split('.');
  const words = names.flatMap((name) => {
    const parts = name.split(/[-_]+/).flatMap((part) => part.split(camelHumps));
    const shorter = parts.flatMap(shorterForms);
    return [...parts, ...shorter, ...(parts.length > 1 ? [fuse(name)] : [])];
  });
  if (names.length > 1) words.push(fuse(names.join('-')));
  if (sign) words.push(bare.split(/[-._]/).at(-1) + (sign === '#' ? 'sharp' : 'plusplus'));
  return words.flatMap((word) => word.match(wordPieces) ?? []).join(' ');
}

/** v3.11.4 is also 3.11.4 and 3.11, and RFC2616 is also RFC 2616. */
function shorterForms(part: string): string[] {
  const [, letter, minor, patch] = /^(v?)(\d+x\d+)((?:x\d+)*)$/i.exec(part) ?? [];
  if (minor) return [...(letter ? [minor + patch] : []), ...(patch ? [minor] : [])];
  return /^(\p{L}{2,})(\d{3,})$/u.exec(part)?.slice(1) ?? [];
}

const fuse = (name: string): string => name.replace(/(?<=\d)[-_]+(?=\d)/g, 'x').replace(/[-_]+/g, '');

/** The same words with their places. One that was fused or folded gets the whole run of text that it came from. */
export function analyzeV1(text: string, language: string): Tokens {
  const words: Word[] = [];
  for (const { 0: run, index } of text.matchAll(
    /[\p{L}\p{N}\p{So}](?:[^ \t\r\n]{0,2000}[\p{L}\p{N}\p{M}\p{So}+#])?/gu,
  )) {
    const lower = run.toLowerCase();
    let from = 0;
    for (const word of keywordText(run, language).match(/\S+/g) ?? []) {
      const at = lower.length === run.length ? lower.indexOf(word, from) : -1;
      if (at !== -1) from = at + word.length;
      words.push({ text: word, start: index + Math.max(0, at), end: index + (at === -1 ? run.length : from) });
    }
  }
  return { words, variants: [] };
}

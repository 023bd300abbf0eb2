import { RagError } from '../errors.js';
import { isWorkerd } from '../support/runtime.js';

/**
 * Counts cl100k tokens. It may stop early, with any number above `stopAbove`. The count is exact, except that a very
 * long unbroken run counts as its bytes, which is never too few.
 */
export type CountTokens = (text: string, stopAbove?: number) => number;

// tiktoken's work is quadratic in the length of a run of letters, symbols or white space.
const longestRun = 256;
const runs = /\p{L}+|[^\s\p{L}\p{N}]+|\s+/gu;
const lineStarts = /(?<=\n)(?=[^\s\u0085])/;
const longestCachedWord = 48;
const cacheSize = 100_000;

let loading: Promise<CountTokens> | undefined;

/** tiktoken is WebAssembly, so it loads at first use and then stays. */
export function loadTokenCounter(): Promise<CountTokens> {
  loading ??= loadEncoder().then(countByWord);
  return loading;
}

async function loadEncoder(): Promise<(text: string) => number> {
  try {
    const [tiktoken, ranks] = await Promise.all([import('#tiktoken'), import('tiktoken/encoders/cl100k_base')]);
    // Only the build for Workers has to be started.
    await (tiktoken as { start?(): Promise<void> }).start?.();
    const { bpe_ranks, pat_str } = ranks.default as unknown as { bpe_ranks: string; pat_str: string };
    const encoder = new tiktoken.Tiktoken(bpe_ranks, {}, pat_str);
    return (text) => encoder.encode_ordinary(text).length;
  } catch (cause) {
    throw new RagError(
      'DEPENDENCY_MISSING',
      isWorkerd
        ? 'tiktoken could not load its WebAssembly. Bundle the Worker with the `workerd` condition, and upload .wasm files as compiled modules, as wrangler does.'
        : "tiktoken could not load its WebAssembly, which happens when it is bundled. In Next.js, add `serverExternalPackages: ['pg-rag']` to next.config; elsewhere, mark pg-rag or tiktoken external.",
      { cause },
    );
  }
}

// cl100k never lets a token span a visible character and the space after it, so the words between such points can be
// counted alone and remembered. That is several times faster than encoding the whole text.
function countByWord(encode: (text: string) => number): CountTokens {
  const known = new Map<string, number>();
  const countWord = (word: string): number => {
    if (word.length <= longestCachedWord) return countShort(word);
    if (hasLongRun(word)) return Buffer.byteLength(word);
    // Nor does a token span a line break and a visible character after it.
    return word
      .split(lineStarts)
      .reduce((sum, line) => sum + (line.length > longestCachedWord ? encode(line) : countShort(line)), 0);
  };
  const countShort = (word: string): number => {
    let tokens = known.get(word);
    if (tokens === undefined) {
      if (known.size >= cacheSize) known.clear();
      tokens = encode(word);
      // A copy, because a slice would keep its whole document alive.
      known.set(structuredClone(word), tokens);
    }
    return tokens;
  };
  return (text, stopAbove = Number.POSITIVE_INFINITY) => {
    let tokens = 0;
    let start = 0;
    for (let space = text.indexOf(' ', 1); space !== -1; space = text.indexOf(' ', space + 1)) {
      if (isSpace(text.charCodeAt(space - 1))) continue;
      tokens += countWord(text.slice(start, space));
      if (tokens > stopAbove) return tokens;
      start = space;
    }
    return start < text.length ? tokens + countWord(text.slice(start)) : tokens;
  };
}

/** The last offset at which a text can be cut so that the counts of its parts add up, whatever is appended to it. */
export function lastWordStart(text: string): number {
  let space = text.lastIndexOf(' ');
  while (space > 0 && isSpace(text.charCodeAt(space - 1))) space = text.lastIndexOf(' ', space - 1);
  return Math.max(space, 0);
}

function isSpace(code: number): boolean {
  return code <= 0x20 || (code >= 0x85 && /[\s\u0085]/.test(String.fromCharCode(code)));
}

function hasLongRun(word: string): boolean {
  if (word.length <= longestRun) return false;
  for (const [run] of word.matchAll(runs)) if (run.length > longestRun) return true;
  return false;
}

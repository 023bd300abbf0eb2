import type { TextRole, Tokens } from './tokens.js';

/** Whether a language writes compounds as one word, so that a query word also matches the words that begin with it. */
export const hasCompounds = (language: string): boolean => language === 'german';

export function analyzeV2(text: string, _language: string, _role: TextRole): Tokens {
  const words = Array.from(text.matchAll(/[\p{L}\p{N}\p{M}]{1,200}/gu), ({ 0: word, index }) => ({
    text: word.normalize('NFKC').toLowerCase(),
    start: index,
    end: index + word.length,
  }));
  return { words, variants: [] };
}

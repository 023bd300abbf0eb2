// What a person may type into a search box. No input is an error.

import { RagError } from '../errors.js';
import { limits } from '../support/limits.js';

/** A query's text, taken apart. */
export interface ParsedText {
  /** What is searched for: the text without its exclusions and quotation marks. */
  wanted: string;
  phrases: string[];
  excluded: string[];
  /** Whether the text ends in a word that the person may still be typing. */
  isOpen: boolean;
}

// A sign counts only at the start of a word, so 27" and e-mail are text. So is a quotation that is not closed yet.
const operators =
  /(?<=^|[\s(])-(?:["“„«]([^"“”„«»]*)["“”»]|([\p{L}\p{N}]\S*))|(?<![A-Za-z\d])["“„«]([^"“”„«»]*)["“”»]/gu;
const endsInWord = /[\p{L}\p{N}\p{M}]$/u;

export function parseText(text: string, syntax: 'plain' | 'web' = 'plain'): ParsedText {
  const parsed: ParsedText = { wanted: text, phrases: [], excluded: [], isOpen: endsInWord.test(text.slice(-2)) };
  if (syntax === 'plain') return parsed;
  const wanted = text.replace(operators, (whole, notPhrase?: string, notWord?: string, phrase?: string, at = 0) => {
    if (at + whole.length === text.length) parsed.isOpen = false;
    if (phrase === undefined) parsed.excluded.push(notPhrase ?? notWord!);
    else parsed.phrases.push(phrase);
    return ` ${phrase ?? ''} `;
  });
  if (parsed.phrases.length + parsed.excluded.length > limits.queryOperators) {
    throw new RagError('LIMIT_EXCEEDED', `The query has over ${limits.queryOperators} phrases and exclusions.`);
  }
  return { ...parsed, wanted: wanted === text ? text : wanted.replace(/\s+/g, ' ').trim() };
}

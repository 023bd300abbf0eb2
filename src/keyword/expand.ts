// From the words of a query to the terms that each of them matches: its forms, variants, completions and corrections.

import type { Analyzer } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { hasCompounds } from './analysis-v2.js';
import type { Alternative, Draft, MatchOptions } from './draft.js';
import { anyOf, completionPostings, weights } from './draft.js';
import { analyze } from './indexing.js';
import type { KeywordReader } from './reader.js';
import { marked, titleTerm } from './stems.js';
import type { ParsedText } from './syntax.js';
import type { Word } from './tokens.js';
import { addCorrections, addGuesses, allowUnfinished } from './typing.js';
import type { Beginning, Entry } from './vocabulary.js';
import { noBeginning, Vocabulary } from './vocabulary.js';

/** The query as one analyzer reads it. */
export interface Reading {
  drafts: Draft[];
  /** The term of a title that is the whole query, if some document has it. */
  title: string | undefined;
}

// These bound the work on a long query. Its later words are matched as they are written.
const wordsSplit = 12;
const wordsCompounded = 16;
const completionsKept = 32;

function splitsOf(word: string): [string, string][] {
  if (!/^[\p{L}\p{M}]{2,30}$/u.test(word) || /[\u{10000}-\u{10ffff}]/u.test(word)) return [];
  const shortest = /^\p{sc=Han}+$/u.test(word) ? 1 : 3;
  const cuts = Array.from({ length: word.length - 2 * shortest + 1 }, (_, at) => at + shortest);
  return cuts.filter((cut) => !/\p{M}/u.test(word[cut]!)).map((cut) => [word.slice(0, cut), word.slice(cut)]);
}

const unknown: Entry = { isStop: true, forms: [], variants: [] };

/** Looks the words up in one round trip, and takes more only for typos and guesses. */
export async function expandWords(
  tx: NamespaceTransaction,
  reader: KeywordReader,
  analyzer: Analyzer,
  { wanted, isOpen }: ParsedText,
  options: MatchOptions,
): Promise<Reading> {
  const { language, version } = analyzer;
  const { words, variants } = analyze(analyzer, wanted, 'query');
  const distinct = [...new Set(words.map(({ text }) => text))];
  const vocabulary = new Vocabulary(tx, reader, language, options.longestList);
  const splitting = version > 1 ? distinct.filter((word) => splitsOf(word).length > 0).slice(0, wordsSplit) : [];
  const title = words.length <= 40 ? [titleTerm(words)] : [];
  const isSpaced = ({ start, end }: Word): boolean => /\s/.test(wanted.slice(start, end));
  // The first version puts fused forms after their parts, so there several words can end where the text does.
  const unfinished = [...words, ...variants.filter((one) => one.kind === 'spelling' && !isSpaced(one))]
    .filter(({ end }) => options.prefix && isOpen && end === wanted.length)
    .slice(0, 4);
  const needsAll = options.needsAllCompletions || options.isWide || (options.match === 'all' && words.length > 1);
  const [entries, compounds, ...beginnings] = await Promise.all([
    vocabulary.lookUp(
      [...new Set([...distinct, ...variants.map(({ text }) => text), ...title])],
      new Map(splitting.map((word) => [word, splitsOf(word).flat()])),
    ),
    version > 1 && hasCompounds(language) ? vocabulary.compoundsOf(distinct.slice(0, wordsCompounded)) : undefined,
    ...unfinished.map(({ text }) =>
      vocabulary.beginningWith([text, marked(text)], needsAll ? Infinity : completionsKept, completionPostings),
    ),
  ]);
  const entryOf = (text: string): Entry => entries.get(text) ?? unknown;
  const completionsOf = (token: Word): Beginning | undefined => beginnings[unfinished.indexOf(token)];
  const formsOf = (token: Word, asWritten: number, asVariant: number, isPart = false): Alternative[] => {
    const { isStop, forms, variants: others } = entryOf(token.text);
    const typed = reader.hasPostings && forms.length > 1 && forms.includes(token.text) ? token.text : undefined;
    const completed = anyOf((completionsOf(token) ?? noBeginning).terms, asWritten * weights.completion);
    if (isStop) return completed;
    return [...anyOf(forms, asWritten, { isPart, typed }), ...anyOf(others, asVariant, { isPart }), ...completed];
  };
  const inHalves = (word: string): Alternative[] =>
    (splitting.includes(word) ? splitsOf(word) : []).flatMap((pair) => {
      const halves = pair.map(entryOf);
      const places = halves.map(({ forms }) => forms);
      if (halves.some(({ isStop, forms }) => isStop || forms.length === 0)) return [];
      if (entryOf(word).forms.includes(places[0]![0]!)) return [];
      const isAdjacent = !hasCompounds(language);
      return { places, isAdjacent, weight: isAdjacent ? weights.halves : weights.compound, isGuess: !isAdjacent };
    });
  const draftOf = (token: Word, alternatives: Alternative[], isWord: boolean): Draft => {
    const { text: word, start, end } = token;
    const entry = entryOf(word);
    return {
      word,
      entry,
      alternatives,
      isRequired: isWord && !entry.isStop,
      isWord,
      start,
      end,
      completions: completionsOf(token),
    };
  };

  const drafts = words.map((token) => {
    const compounded = anyOf(compounds?.get(token.text)?.terms ?? [], weights.compound);
    return draftOf(token, [...formsOf(token, 1, weights.variant), ...inHalves(token.text), ...compounded], true);
  });
  for (const variant of variants) {
    const covered = drafts.slice(variant.first, variant.last + 1);
    const [first] = covered as [Draft];
    if (variant.kind === 'literal') {
      if (!first.entry.isStop) continue;
      const isCapitals = /^\p{Lu}{2,}$/u.test(wanted.slice(variant.start, variant.end));
      const acronym = entryOf(variant.text).variants;
      first.alternatives.push(...anyOf(acronym, isCapitals ? 1 : weights.part));
      first.isRequired = isCapitals && acronym.length > 0;
      continue;
    }
    if (covered.length === 1 && first.entry.isStop && !unfinished.includes(variant)) continue;
    const isPart = variant.kind === 'part';
    // "python3" falls back on "python" only where it is not known itself, or "table1" would find every table.
    if (isPart && /^\p{L}+\d{1,2}$/u.test(first.word) && first.entry.forms.length > 0) continue;
    const weight = isPart ? weights.part : weights.variant;
    // A form of several words can stand in for each. If they were typed as one, as in user_id, it also counts itself.
    if (!isPart || covered.length === 1) {
      for (const draft of covered)
        if (draft.isRequired || covered.length === 1)
          draft.alternatives.push(...formsOf(variant, weight, weight, isPart));
    }
    const own = isPart ? weights.part : 1;
    if (covered.length > 1 && !isSpaced(variant))
      drafts.push(draftOf(variant, formsOf(variant, own, own, isPart), false));
  }

  await Promise.all([
    options.typos && addCorrections(vocabulary, drafts, options),
    options.isWide && options.prefix && addGuesses(vocabulary, drafts, options),
    options.isWide && options.prefix && allowUnfinished(vocabulary, drafts, wanted),
  ]);
  return { drafts, title: title.find((term) => entryOf(term).forms.includes(term)) };
}

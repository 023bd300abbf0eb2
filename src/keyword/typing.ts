// What a word may mean while a person is still typing it, or has mistyped it.

import type { Alternative, Draft, MatchOptions } from './draft.js';
import { anyOf, completionPostings, weights } from './draft.js';
import type { KeywordReader } from './reader.js';
import type { Vocabulary } from './vocabulary.js';
import { singleEdits } from './vocabulary.js';

const wordsCorrected = 8;
// A word in so few chunks may be a typo that someone else has made too.
const doubtfulChunks = 3;

// Postgres cannot list a language's stop words, and a small namespace may lack them. These are the English ones of three
// letters or more.
const englishStopWords =
  `about above after again against all and any are because been before being below between both but can did
  does doing down during each few for from further had has have having her here hers herself him himself his how into its itself just
  more most myself nor not now off once only other our ours ourselves out over own same she should some such than that the their
  theirs them themselves then there these they this those through too under until very was were what when where which while who whom
  why will with you your yours yourself yourselves`.split(/\s+/);

const stopWordsOf = ({ language }: Vocabulary): string[] => (language === 'english' ? englishStopWords : []);

const mayBecomeStopWord = (vocabulary: Vocabulary, starts: string[]): boolean =>
  stopWordsOf(vocabulary).some((word) => starts.some((start) => word.startsWith(start)));

const chunksOf = (reader: KeywordReader, terms: string[]): number =>
  terms.reduce((sum, term) => sum + reader.countOf(term), 0);

/** A term whose postings are too long to have been read is common. */
const occurrencesOf = ({ lists }: KeywordReader, terms: string[]): number =>
  terms.every((term) => lists.has(term)) ? lists.anyOf(terms).frequencies.reduce((sum, one) => sum + one, 0) : Infinity;

/** Adds the nearest spellings of the words that the namespace lacks or hardly has, or with `isWide` of all words. */
export async function addCorrections(
  vocabulary: Vocabulary,
  drafts: Draft[],
  { isWide, prefix }: MatchOptions,
): Promise<void> {
  const { reader } = vocabulary;
  const ownTerms = ({ entry, completions }: Draft): string[] => [
    ...entry.forms,
    ...entry.variants,
    ...(completions?.terms ?? []),
  ];
  const isDoubtful = (draft: Draft): boolean => {
    const chunks = chunksOf(reader, ownTerms(draft));
    if (!draft.isWord || draft.entry.isStop || !/^[\p{L}\p{M}]{2,30}$/u.test(draft.word)) return false;
    if (isWide) return prefix || draft.word.length >= 4;
    return chunks === 0 ? draft.word.length >= 4 : chunks <= doubtfulChunks && draft.word.length >= 5;
  };
  const correct = async (draft: Draft): Promise<void> => {
    const { word, completions } = draft;
    const own = ownTerms(draft);
    const isKnown = chunksOf(reader, own) > 0;
    const triesMore = isWide || !isKnown;
    const [oneAway, completed, twoAway] = await Promise.all([
      word.length >= 3 ? vocabulary.spellingsOf(word) : [],
      completions && triesMore
        ? vocabulary.beginningWith(singleEdits(word).filter(Boolean), isWide ? Infinity : 32, completionPostings)
        : undefined,
      word.length >= 8 && triesMore ? vocabulary.twoEditsFrom(word) : [],
    ]);
    const others = oneAway.filter((terms) => !terms.some((term) => own.includes(term)));
    if (!triesMore && !reader.hasPostings) await reader.read(vocabulary.tx, [...own, ...others.flat()]);
    const likely = others.filter((terms) => triesMore || occurrencesOf(reader, terms) > occurrencesOf(reader, own));
    const commonest = Math.max(...likely.map((terms) => chunksOf(reader, terms)));
    const more: Partial<Alternative> = { isGuess: isKnown };
    draft.alternatives.push(
      // A spelling that is far rarer than the commonest is less likely to be the one meant.
      ...likely.flatMap((terms) => anyOf(terms, weights.typo * (chunksOf(reader, terms) / commonest) ** 0.1, more)),
      ...anyOf(completed?.terms ?? [], weights.typo * weights.completion, more),
      ...anyOf(twoAway, weights.typo ** 2, more),
    );
    const edits = singleEdits(word);
    const isStop = completions
      ? mayBecomeStopWord(vocabulary, edits)
      : edits.some((edit) => stopWordsOf(vocabulary).includes(edit));
    if (isWide && (isStop || completed?.isCut || completed?.stopWords.length)) draft.isRequired = false;
  };
  const doubtful = drafts
    .filter(isDoubtful)
    .sort((a, b) => chunksOf(reader, ownTerms(a)) - chunksOf(reader, ownTerms(b)));
  await Promise.all(doubtful.slice(0, wordsCorrected).map(correct));
}

/** For a query that has matched nothing. Its last word may be on its way to a stop word, or to a form that no chunk has. */
export async function addGuesses(vocabulary: Vocabulary, drafts: Draft[], { typos }: MatchOptions): Promise<void> {
  const mayBeStopWord = ({ word, entry, completions }: Draft): boolean =>
    entry.isStop ||
    (completions !== undefined && (completions.stopWords.length > 0 || mayBecomeStopWord(vocabulary, [word])));
  const isAllStopWords = drafts.every(mayBeStopWord);
  for (const draft of drafts) {
    const { word, entry, completions } = draft;
    if (isAllStopWords)
      draft.alternatives.push(...anyOf(completions?.stopWords ?? (entry.isStop ? entry.forms : []), 1));
    if (!completions) continue;
    // "walki" is not the start of "walks", but "walking" will match it.
    const letters = [...word];
    const starts = letters
      .map((_, length) => letters.slice(0, length).join(''))
      .slice(Math.max(3, letters.length - 5, letters.length >> 1));
    for (const [start, shorter] of starts.length > 0 ? await vocabulary.lookUp(starts) : []) {
      if (!shorter.isStop)
        draft.alternatives.push(...anyOf(shorter.forms, (weights.typo * start.length) / word.length));
    }
    if (completions.isCut || mayBeStopWord(draft) || (typos && word.length === 1)) draft.isRequired = false;
  }
}

/** For a query that has matched nothing, and ends inside an excluded phrase or a number such as 1,200.50. */
export async function allowUnfinished(vocabulary: Vocabulary, drafts: Draft[], text: string): Promise<void> {
  const from = (index: number): Draft[] => drafts.filter(({ start }) => start >= index);
  const exclusion = /(?<=^|[\s(])-["“„«][^"“”„«»]*$/.exec(text);
  if (exclusion) for (const draft of from(exclusion.index)) draft.isRequired = false;
  const number = /(?<![\p{L}\d.,])(\d[\d.,]{0,30})[.,](\d{0,30})$/u.exec(text);
  if (!number) return;
  // The last mark may group thousands, which the index drops, or be the decimal point, which it stores as x.
  const whole = number[1]!.replace(/[.,]/g, '');
  const starts = [`${whole}${number[2]}`, `${whole}x${number[2]}`];
  const { terms } = await vocabulary.beginningWith(starts, Infinity, completionPostings);
  const numbers = terms.filter((term) => /^\d+(?:x\d+)*$/.test(term));
  for (const draft of from(number.index)) draft.alternatives.push(...anyOf(numbers, weights.completion));
}

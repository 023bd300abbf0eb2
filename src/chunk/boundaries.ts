/** Offsets strictly inside a text at which it may be cut, in ascending order. */
export type FindCuts = (text: string) => number[];

const after =
  (pattern: RegExp): FindCuts =>
  (text) =>
    Array.from(text.matchAll(pattern), (match) => match.index + match[0].length).filter((cut) => cut < text.length);

export const paragraphs: FindCuts = after(/\n\s*\n/g);
export const lines: FindCuts = after(/\n/g);
export const words: FindCuts = after(/\s+/g);
export const sentenceEndingLines: FindCuts = after(/[.!?…。！？]["'”’)\]」』*_]*[ \t\r]*\n/g);
export const clauses: FindCuts = after(/[.!?;:]\s+|[；，、]/g);

/** A full stop ends a sentence unless it follows an initial or a common abbreviation, or lower case comes next. */
export const sentences: FindCuts = after(
  /(?:[!?…।؟]|\.(?<!\b(?:\p{Lu}|Mrs?|Ms|Dr|Prof|St|Fig|No|vs|al|e\.g|i\.e)\.))["'”’)\]*_]*\s+(?=[^\s\p{Ll}])|(?<=\s)[.!?]\s+|[。！？]+[」』”’）]*/gu,
);

/** Runs in scripts that put no space between words. */
export const unspacedRuns =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}ー\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]+/gu;

const segmenters: Partial<Record<'word' | 'grapheme', Intl.Segmenter>> = {};

function segment(text: string, granularity: 'word' | 'grapheme'): Intl.Segments {
  segmenters[granularity] ??= new Intl.Segmenter('en', { granularity });
  return segmenters[granularity].segment(text);
}

/** Word boundaries by dictionary. Intl.Segmenter is quadratic in its input, so it gets a window at a time. */
export const dictionaryWords: FindCuts = (text) => {
  const cuts: number[] = [];
  if (text.search(unspacedRuns) === -1) return cuts;
  for (let start = 0; start < text.length; ) {
    const end = Math.min(text.length, start + 200);
    const found = Array.from(segment(text.slice(start, end), 'word'), ({ index }) => start + index).slice(1);
    // The window's edge may have cut its last words, so those are read again with what follows them.
    const sure = end === text.length ? found : found.slice(0, -2);
    cuts.push(...sure);
    start = end === text.length ? end : (sure.at(-1) ?? characterStart(text, end));
  }
  return cuts;
};

/** The last resort: about eight equal parts, cut between graphemes, or between code points inside a giant one. */
export const evenParts: FindCuts = (text) => {
  const step = Math.ceil(text.length / 8);
  const targets = Array.from({ length: 7 }, (_, at) => (at + 1) * step).filter((offset) => offset < text.length);
  const graphemeStart = (offset: number): number => {
    const from = characterStart(text, Math.max(0, offset - 64));
    const index = segment(text.slice(from, offset + 2), 'grapheme').containing(offset - from)!.index;
    return index === 0 ? 0 : from + index;
  };
  const inside = (cuts: number[]): number[] => [...new Set(cuts)].filter((cut) => cut > 0).sort((a, b) => a - b);
  const cuts = inside([...targets, text.length - 1].map(graphemeStart));
  return cuts.length > 0 ? cuts : inside([...targets, text.length - 1].map((offset) => characterStart(text, offset)));
};

function characterStart(text: string, offset: number): number {
  return offset > 0 && text.codePointAt(offset - 1)! > 0xffff ? offset - 1 : offset;
}

/** Ways to cut, from the least harmful to the most. */
export const proseCuts: FindCuts[] = [
  paragraphs,
  sentenceEndingLines,
  sentences,
  lines,
  clauses,
  words,
  dictionaryWords,
];
export const lineCuts: FindCuts[] = [paragraphs, lines, sentences, words, dictionaryWords];

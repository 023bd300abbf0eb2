/** Offsets strictly inside a text at which it may be cut, in ascending order. */
export type FindCuts = (text: string) => number[];

/** A way to cut, which can also give the cuts of a long text one by one. */
export interface Cutter extends FindCuts {
  /** Gives `undefined` where it has worked without finding a cut, so that the caller can pause. */
  scan(text: string): Iterable<number | undefined>;
}

export const cutter = (scan: Cutter['scan']): Cutter =>
  Object.assign((text: string) => [...scan(text)].filter((cut) => cut !== undefined), { scan });

const after = (pattern: RegExp): Cutter =>
  cutter(function* (text) {
    for (const { 0: match, index } of text.matchAll(pattern)) {
      if (index + match.length < text.length) yield index + match.length;
    }
  });

export const paragraphs: Cutter = after(/\n\s*\n/g);
export const lines: Cutter = after(/\n/g);
export const words: Cutter = after(/\s+/g);
export const sentenceEndingLines: Cutter = after(/[.!?…。！？]["'”’)\]」』*_]*[ \t\r]*\n/g);
export const clauses: Cutter = after(/[.!?;:]\s+|[；，、]/g);

/** A full stop ends a sentence unless it follows an initial or a common abbreviation, or lower case comes next. */
export const sentences: Cutter = after(
  /(?:[!?…।؟]|\.(?<!\b(?:\p{Lu}|Mrs?|Ms|Dr|Prof|St|Fig|No|vs|al|e\.g|i\.e)\.))["'”’)\]*_]*\s+(?=[^\s\p{Ll}])|(?<=\s)[.!?]\s+|[。！？]+[」』”’）]*/gu,
);

const unspacedCharacter =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}ー\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]/u;
/** Runs in scripts that put no space between words. */
export const unspacedRuns: RegExp = new RegExp(`${unspacedCharacter.source}+`, 'gu');

const segmenters: Partial<Record<'word' | 'grapheme', Intl.Segmenter>> = {};

function segment(text: string, granularity: 'word' | 'grapheme'): Intl.Segments {
  segmenters[granularity] ??= new Intl.Segmenter('en', { granularity });
  return segmenters[granularity].segment(text);
}

/** Word boundaries by dictionary. Intl.Segmenter is quadratic in its input, so it gets a window at a time. */
export const dictionaryWords: Cutter = cutter(function* (text) {
  if (!unspacedCharacter.test(text)) return;
  for (let start = 0; start < text.length; ) {
    const end = Math.min(text.length, start + 200);
    const found = Array.from(segment(text.slice(start, end), 'word'), ({ index }) => start + index).slice(1);
    // The window's edge may have cut its last words, so those are read again with what follows them.
    const sure = end === text.length ? found : found.slice(0, -2);
    yield* sure;
    yield undefined;
    start = end === text.length ? end : (sure.at(-1) ?? characterStart(text, end));
  }
});

/** The last resort: about eight equal parts, cut between graphemes, or between code points inside a giant one. */
export const evenParts: Cutter = cutter((text) => {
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
});

export function characterStart(text: string, offset: number): number {
  return offset > 0 && text.codePointAt(offset - 1)! > 0xffff ? offset - 1 : offset;
}

/** Ways to cut, from the least harmful to the most. */
export const proseCuts: Cutter[] = [paragraphs, sentenceEndingLines, sentences, lines, clauses, words, dictionaryWords];
export const lineCuts: Cutter[] = [paragraphs, lines, sentences, words, dictionaryWords];

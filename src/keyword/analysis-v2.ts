// The second version of keyword analysis. Stored tsvectors depend on every rule here and in the files that this one
// imports, so changing what a document gives needs a new version.
import { dictionaryWords, unspacedRuns } from '../chunk/boundaries.js';
import { cutRange } from '../chunk/structure.js';
import { normalize } from './normalize.js';
import { compoundEndings, compounding, fold, otherForms } from './spellings.js';
import type { TextRole, Tokens, Variant, Word } from './tokens.js';

/** The language that a configuration is named for: `public.german_unaccent` is German. */
function languageOf(configuration: string): string {
  const names =
    configuration
      .toLowerCase()
      .split('.')
      .at(-1)!
      .match(/[a-z]+/g) ?? [];
  return names.find((name) => compounding.has(name) || decimalComma.has(name) || name === 'english') ?? 'simple';
}

/** Whether a language writes compounds as one word, so that a query word also matches the words that begin with it. */
export const hasCompounds = (language: string): boolean => compounding.has(languageOf(language));

export function analyzeV2(text: string, language: string, role: TextRole): Tokens {
  const { text: normal, source } = normalize(text);
  const { words, variants } = new Analysis(normal, languageOf(language), role).run();
  if (source)
    for (const token of [...words, ...variants]) {
      token.start = source.starts[token.start]!;
      token.end = source.ends[token.end - 1]!;
    }
  return { words, variants };
}

const decimalComma = new Set([
  ...compounding,
  ...'french spanish catalan basque italian portuguese romanian greek turkish indonesian'.split(' '),
  ...'russian ukrainian serbian polish czech lithuanian'.split(' '),
]);

/** Postgres skips a word of over 2,047 bytes, so a longer one becomes several. */
const longestWord = 200;
const wordPieces = new RegExp(`.{1,${longestWord}}`, 'gu');
const mostQueryJoins = 32;

const unspaced = new RegExp(unspacedRuns.source, 'uy');
// Postgres's parser drops numerals such as ❶, so they separate words here too.
const letters = String.raw`[[\p{L}\p{Nd}\p{Nl}\p{M}]--${unspacedRuns.source.slice(0, -1)}]+`;
// A word, or words joined as in an identifier, a version or a grouped number; perhaps ending as C++ or C# do.
const term = new RegExp(
  String.raw`(?!\p{M})(${letters}(?:(?:[\-._]|__|(?<=\d),(?=\d{3}))${letters}){0,30})((?<=\p{L})(?:\+\+|#)(?!${letters}))?`,
  'vy',
);
const emoji = /\p{RI}{2}|(?!\p{Emoji_Modifier})(?=[^\0-\u25ff])\p{Extended_Pictographic}/uy;
const plainWord = /^\p{L}[\p{Ll}\p{Lo}\p{M}]*$/u;
const nameDots = /(?<!\d)\.|\.(?!\d)/;
const humps = /(?<=\p{Ll})(?=\p{Lu})|(?<=[\p{Lu}\d])(?=\p{Lu}\p{Ll}{2})/u;
const quantity = /^(\d[\d.,]*)(?!(?:st|nd|rd|th)$)(\p{L}{2,})$/u;
// A telephone number or a date, but not an IP address or a version, whose groups mean nothing alone.
const dottedGroups = /^(?!(?:(?:1?\d?\d|2[0-5]\d)\.){3}(?:1?\d?\d|2[0-5]\d)$)(?=.{9})\d+(?:\.\d{2,}){2,}$/;
const dottedThousands = /^[1-9]\d{0,2}(?:\.\d{3})+$/;
const numberGap = /^(?:[-–./'’]|\)?[ -]?\(?| [-/] )$/;
const lakhs = /\d{1,2}(?:,\d\d){1,5},\d{3}(?![\d\p{L}]|[-_.,]\d)/uy;
const ideographic = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}ー]/u;
const nonAscii = /[^\0-\x7f]/;

const isLower = (code: number): boolean => code >= 97 && code <= 122;
const isUpper = (code: number): boolean => code >= 65 && code <= 90;
const isDigit = (code: number): boolean => code >= 48 && code <= 57;

/** Whether the ASCII at an offset surely ends a term that has only letters before it. */
function endsTerm(text: string, offset: number): boolean {
  if (offset === text.length) return true;
  const code = text.charCodeAt(offset);
  if (code === 32) return true;
  if (code === 46) return offset + 1 === text.length || text.charCodeAt(offset + 1) <= 32;
  return code < 128 && !isUpper(code) && !isDigit(code) && !'-_+#'.includes(text[offset]!);
}

function matchAt(pattern: RegExp, text: string, offset: number): RegExpExecArray | null {
  pattern.lastIndex = offset;
  return pattern.exec(text);
}

/** Postgres would read the start of 1e5f as a number of its own. */
const oneToken = (text: string): string => (isDigit(text.charCodeAt(0)) ? text.replace(/^(\d+)e(?=\d)/, '$1xe') : text);

class Analysis {
  private readonly words: Word[] = [];
  private readonly variants: Variant[] = [];
  /** The index of the first word of each term, which is what stands between spaces and most punctuation. */
  private readonly terms: number[] = [];
  private readonly text: string;
  private readonly language: string;
  private readonly role: TextRole;
  private readonly wantsEndings: boolean;

  constructor(text: string, language: string, role: TextRole) {
    this.text = text;
    this.language = language;
    this.role = role;
    this.wantsEndings = role === 'document' && compounding.has(language);
  }

  run(): Tokens {
    const { text } = this;
    for (let at = 0; at < text.length; ) {
      const code = text.charCodeAt(at);
      if (isLower(code) || isUpper(code)) at = this.readPlainWord(at) || this.read(at);
      else if (code > 127 || isDigit(code)) at = this.read(at);
      else at++;
    }
    this.joinTerms();
    this.joinNumbers();
    this.addLiterals();
    return { words: this.words, variants: this.variants };
  }

  /** The fast path, for most words of English. It gives the word's end, or 0 if the word needs more care. */
  private readPlainWord(start: number): number {
    const { text } = this;
    let end = start + 1;
    while (end < text.length && isLower(text.charCodeAt(end))) end++;
    if (!endsTerm(text, end) || end - start > longestWord || (start > 0 && text[start - 1] === '.')) return 0;
    const written = text.slice(start, end);
    const capital = isUpper(text.charCodeAt(start));
    if (capital && this.language === 'turkish') return 0;
    this.terms.push(this.words.length);
    this.words.push({ text: capital ? written.toLowerCase() : written, start, end });
    if (this.wantsEndings) this.addEndings(this.words.length - 1);
    return end;
  }

  /** Reads whatever begins at an offset, and gives its end. */
  private read(start: number): number {
    const { text, words } = this;
    const first = words.length;
    const found = matchAt(term, text, start);
    if (found) {
      this.addTerm(found[1]!, found[2], start);
      if (words.length > first) this.terms.push(first);
      return start + found[0].length;
    }
    const run = matchAt(unspaced, text, start)?.[0];
    if (run) {
      this.addUnspaced(run, start);
      return start + run.length;
    }
    const picture = matchAt(emoji, text, start)?.[0];
    if (!picture) return start + (text.codePointAt(start)! > 0xffff ? 2 : 1);
    // Postgres's parser drops symbols, so an emoji is spelled as its code points.
    const codes = Array.from(picture, (symbol) => symbol.codePointAt(0)!.toString(16));
    this.terms.push(first);
    words.push({ text: `0u${codes.join('')}`, start, end: start + picture.length });
    return start + picture.length;
  }

  /** The parts of a term are its words, and fused they are a spelling: `user_id` is found by "user" and "userId". */
  private addTerm(written: string, sign: string | undefined, start: number): void {
    const { words } = this;
    const first = words.length;
    if (plainWord.test(written)) this.addPart(written, start);
    else {
      let at = start;
      for (const name of written.split(nameDots)) {
        const firstOfName = words.length;
        for (const part of name.split(/[-_]/)) {
          for (const hump of /.\p{Lu}/u.test(part) ? part.split(humps) : [part]) {
            this.addPart(hump, at);
            at += hump.length;
          }
          at++;
        }
        this.addFused(firstOfName, words.length - 1);
      }
      this.addFused(first, words.length - 1);
    }
    const last = words.length - 1;
    if (last < first) return;
    const word = words[last]!;
    const bare = word.text;
    // The signed name is the word, so that C++ ranks above C for "C++", and below it for "C".
    if (sign && bare.length < longestWord - 8) {
      const suffix = sign === '#' ? 'sharp' : 'plusplus';
      word.text += suffix;
      word.end += sign.length;
      this.addVariant('part', bare, last);
      this.addSpellings(this.lower(written.split(/[-._]/).at(-1)!.replaceAll(',', '')) + suffix, last, last);
    } else if (/^net$/i.test(written) && /(?:^|[\s(/])\.$/.test(this.text.slice(Math.max(0, start - 2), start))) {
      word.text = 'dotnet';
      word.start--;
      this.addVariant('part', bare, last);
    } else if (written.endsWith('.NET')) this.addVariant('spelling', 'dotnet', last);
  }

  /** Korean attaches its particles to foreign words too, and units are attached to numbers. */
  private addPart(written: string, start: number): void {
    const first = this.words.length;
    const pieces = /[가-힣]/.test(written)
      ? written.match(/[가-힣]+|[^가-힣]+/g)!
      : (quantity.exec(written)?.slice(1) ?? [written]);
    if (pieces.length > 1) {
      let at = start;
      for (const piece of pieces) {
        this.addPart(piece, at);
        at += piece.length;
      }
      this.addFused(first, this.words.length - 1);
      if (/^\D+\d{3,}$/.test(written)) this.addLettersAndDigits(this.lower(written), first, this.words.length - 1);
    } else if (/\d\D|\D\d/.test(written)) this.addNumbered(written, start);
    else this.addWord(written, start);
  }

  private addNumbered(written: string, start: number): void {
    const first = this.words.length;
    const number = written.replaceAll(',', '');
    const thousands = dottedThousands.test(written);
    if (!thousands && dottedGroups.test(written))
      for (const group of written.matchAll(/\d+/g)) this.addWord(group[0], start + group.index);
    else this.addWord(written, start);
    const last = this.words.length - 1;
    this.addFused(first, last);
    if (thousands && (decimalComma.has(this.language) || written.length > 7))
      this.addVariant('spelling', written.replaceAll('.', ''), first);
    // v3.11.4 is also 3.11.4, and in part 3.11.
    const [, minor, patch] = /^v?(\d+x\d+)((?:x\d+)*)$/.exec(number.toLowerCase().replaceAll('.', 'x')) ?? [];
    if (minor) this.addVariant('spelling', minor + patch, first, last);
    if (minor && patch) this.addVariant('part', minor, first, Math.min(first + 1, last));
    if (first === last) this.addLettersAndDigits(this.lower(number), first, last);
  }

  /** RFC2616 is in part RFC and 2616. The pieces of a hash mean nothing, and nor do those of p53 in a query. */
  private addLettersAndDigits(text: string, first: number, last: number): void {
    if (this.role === 'query' && !/^(?:[\p{L}\p{M}]{2,}\d{3,}|\p{L}{3,}\d\d|\p{L}{5,}\d[\d.]*)$/u.test(text)) return;
    const runs = text.match(/\d[\d.]*|\p{L}[\p{L}\p{M}]*/gu) ?? [];
    if (runs.length < 2 || runs.length > 3) return;
    for (const run of runs.filter(({ length }) => length > 1)) {
      this.addVariant('part', run.replaceAll('.', 'x'), first, last);
      if (nonAscii.test(run)) this.addVariant('part', fold(run), first, last);
    }
  }

  private addWord(written: string, start: number): void {
    if (written.length > longestWord) {
      for (const piece of written.matchAll(wordPieces)) this.addShortWord(piece[0], start + piece.index);
    } else this.addShortWord(written, start);
  }

  private addShortWord(written: string, start: number): void {
    // Between digits a point is kept, as an x: 1.23 is not 12.3.
    let text = this.lower(written);
    if (/[^a-z\d]/.test(text)) text = text.replaceAll('.', 'x').replace(/,|^\p{M}+/gu, '');
    if (!text) return;
    const index = this.words.push({ text: oneToken(text), start, end: start + written.length }) - 1;
    if (this.wantsEndings) this.addEndings(index);
    if (!nonAscii.test(text)) return;
    this.addSpellings(text, index, index);
    // Korean writes compounds with or without spaces.
    if (/^[가-힣]{3,}$/.test(text))
      for (let at = 0; at < text.length - 1; at++) this.addVariant('part', text.slice(at, at + 2), index);
  }

  private lower(written: string): string {
    const text = this.language === 'turkish' ? written.toLocaleLowerCase('tr') : written.toLowerCase();
    if (!nonAscii.test(text)) return text;
    // A tatweel only stretches a word. Persian and Arabic keyboards give different code points for yeh and kaf.
    return text.replaceAll('i\u0307', 'i').replaceAll('\u0640', '').replaceAll('ی', 'ي').replaceAll('ک', 'ك');
  }

  private addEndings(index: number): void {
    for (const ending of compoundEndings(this.words[index]!.text)) this.addVariant('part', ending, index);
  }

  /** Words by dictionary, and each pair of characters too, because a query may be cut at other places. */
  private addUnspaced(run: string, start: number): void {
    const { words } = this;
    const firstOfRun = words.length;
    for (const range of cutRange({ start: 0, end: run.length }, dictionaryWords(run)))
      for (const word of run.slice(range.start, range.end).matchAll(/[\p{L}\p{N}][\p{L}\p{N}\p{M}]*/gu)) {
        const at = start + range.start + word.index;
        this.terms.push(words.length);
        if (word[0].length <= longestWord && !/[\u3040-\u30ff]/.test(word[0]))
          words.push({ text: word[0], start: at, end: at + word[0].length });
        else this.addWord(word[0], at);
      }
    if (this.role === 'document') for (let index = firstOfRun; index < words.length; index++) this.addHalves(index);
    let previous = { character: '', index: 0, end: -1 };
    for (let index = firstOfRun; index < words.length; index++) {
      let at = words[index]!.start;
      for (const character of words[index]!.text) {
        const end = at + character.length;
        if (ideographic.test(character)) {
          const pair = previous.character + character;
          // Pairs of hiragana are mostly grammar.
          if (previous.end === at && !/^[ぁ-ゖ]+$/.test(pair))
            this.addVariant('part', pair, previous.index, index, { start: end - pair.length, end });
          if (this.role === 'document' && /\p{sc=Han}/u.test(character))
            this.addVariant('part', character, index, index, { start: at, end });
          previous = { character, index, end };
        }
        at = end;
      }
    }
  }

  /** The dictionaries of Thai and its neighbours hold compounds. Without its last letter, one falls into its parts. */
  private addHalves(index: number): void {
    const { text } = this.words[index]!;
    if (text.length < 7 || text.length > 30 || ideographic.test(text)) return;
    const [cut = 0] = dictionaryWords(text.replace(/\P{M}\p{M}*$/u, ''));
    if (cut < 3 || text.length - cut < 3 || dictionaryWords(text.slice(cut)).length > 0) return;
    this.addVariant('part', text.slice(0, cut), index);
    this.addVariant('part', text.slice(cut), index);
  }

  private fuse(first: number, last: number): string {
    let fused = '';
    for (let index = first; index <= last && fused.length <= longestWord; index++) {
      const { text } = this.words[index]!;
      fused += isDigit(text.charCodeAt(0)) && isDigit(fused.charCodeAt(fused.length - 1)) ? `x${text}` : text;
    }
    return fused;
  }

  private addFused(first: number, last: number): void {
    if (last <= first) return;
    const fused = this.fuse(first, last);
    this.addSpellings(fused, first, last);
    // The "iPhone" of iPhone15 is neither a word nor a piece of one.
    if (this.role === 'document' && /^\D+\d+$/.test(this.words[last]!.text))
      this.addVariant('part', /^\D*/.exec(fused)![0], first, last);
  }

  private addSpellings(text: string, first: number, last: number): void {
    this.addVariant('spelling', text, first, last);
    if (text.length <= 2 * longestWord && nonAscii.test(text))
      for (const [kind, form] of otherForms(text, this.language, this.role)) this.addVariant(kind, form, first, last);
  }

  private addVariant(kind: Variant['kind'], form: string, first: number, last = first, at?: Omit<Word, 'text'>): void {
    const { words, variants } = this;
    const text = oneToken(form);
    if (!text || text.length > longestWord || (text.charCodeAt(0) > 127 && /^\p{M}/u.test(text))) return;
    if (kind !== 'literal') {
      if (first === last && text === words[first]!.text) return;
      // A repeat costs only a little, so it is looked for among the latest variants alone.
      for (let index = Math.max(0, variants.length - 16); index < variants.length; index++) {
        const other = variants[index]!;
        if (other.last !== last || other.first !== first || other.text !== text) continue;
        if (kind === 'spelling') other.kind = kind;
        return;
      }
    }
    const start = at?.start ?? words[first]!.start;
    variants.push({ text, start, end: at?.end ?? words[last]!.end, kind, first, last });
  }

  /** What stands between a word and the one before it. */
  private gap(index: number): string {
    return this.text.slice(this.words[index - 1]!.end, this.words[index]!.start);
  }

  /** Fuses O'Brien and AT&T. In a query it fuses any neighbours, so that "data base" finds "database". */
  private joinTerms(): void {
    const { words, terms, text } = this;
    const lastOf = (at: number): number => (terms[at + 1] ?? words.length) - 1;
    let joins = this.role === 'query' ? mostQueryJoins : 0;
    let chain = 0;
    for (let at = 1; at < terms.length; at++) {
      const right = words[terms[at]!]!;
      const left = words[terms[at]! - 1]!;
      const sign = right.start - left.end === 1 ? text[left.end]! : ' ';
      const inner = sign !== ' ' && (/['’‘`&·׳״]/.test(sign) || (sign === '"' && /^[א-ת]/.test(right.text)));
      if (!inner) chain = at;
      // A unit of one letter stays with its number in 5V, so it joins its number in "5 V".
      if (
        right.text.length === 1 &&
        text[left.end] === ' ' &&
        /^\d[\dx]* [b-hj-zμω]$/.test(`${left.text} ${right.text}`) &&
        right.start - left.end === 1
      )
        this.addFused(terms[at]! - 1, terms[at]!);
      if (!inner && joins === 0) continue;
      if (/\d$/.test(left.text) && /^\d/.test(right.text)) continue;
      if (inner) {
        const clitic = this.language === 'english' && /^(?:s|t|d|m|ll|re|ve)$/.test(right.text) && sign !== '&';
        if (!clitic && at - chain < 4) this.addFused(terms[chain]!, lastOf(at));
      } else if (/^[\s/–-]{0,3}$/.test(this.gap(terms[at]!)) && !looksInflected(left.text, right.text)) {
        this.addFused(terms[at - 1]!, lastOf(at));
        joins--;
      }
    }
    // A short query may be one identifier, or one word that a dictionary has cut in several.
    const whole = this.role === 'query' && terms.length > 2 && terms.length <= 4;
    if (whole && !words.some(({ text }) => /^\d+$/.test(text)) && !looksInflected('word', words.at(-1)!.text))
      this.addFused(0, words.length - 1);
  }

  /** Fuses the groups of a telephone number or of thousands, and reads a decimal comma. */
  private joinNumbers(): void {
    const { words } = this;
    const isNumber = (index: number): boolean =>
      index < words.length && isDigit(words[index]!.text.charCodeAt(0)) && /^\d+$/.test(words[index]!.text);
    for (let first = 0; first < words.length; first++) {
      if (!isNumber(first)) continue;
      // India groups digits in twos, as in 1,00,000.
      const grouped = matchAt(lakhs, this.text, words[first]!.start)?.[0].split(',');
      if (grouped && isNumber(first + grouped.length - 2))
        this.addVariant('spelling', grouped.join(''), first, first + grouped.length - 2);
      let last = first;
      while (isNumber(last + 1) && numberGap.test(this.gap(last + 1))) {
        // A space ends a number whose groups have been joined by something else, as in "555-0177 24 hours".
        const long = words[last]!.end - words[first]!.start > 7;
        if (long && last > first && this.gap(last + 1) === ' ' && /^[-.]$/.test(this.gap(last))) break;
        last++;
      }
      const groups = words.slice(first, last + 1).map(({ text }) => text);
      const digits = groups.join('');
      const thousands = /^[1-9]\d{0,2}(?: \d{3})+$/.test(groups.join(' ')) && /^[ '’]$/.test(this.gap(last));
      if (last > first && digits.length <= 15 && (thousands || digits.length >= 7)) {
        this.addVariant('spelling', digits, first, last);
        // People leave out the country code or the area code.
        for (let from = first + 1; from < last && from <= first + 2 && !thousands; from++) {
          const rest = groups.slice(from - first).join('');
          if (rest.length >= 7) this.addVariant('spelling', rest, from, last);
        }
      }
      if (decimalComma.has(this.language) && isNumber(last + 1) && this.gap(last + 1) === ',')
        this.addFused(last, last + 1);
      first = last;
    }
  }

  /** Marks the words that may be names though they are spelled like stop words: IT, the WHO, vitamin A. */
  private addLiterals(): void {
    const { words, text } = this;
    if (this.role === 'query' && words.length <= 2) {
      for (const [index, word] of words.entries()) this.addVariant('literal', word.text, index);
      return;
    }
    const inCapitals = (index: number): boolean => {
      const word = words[index];
      if (!word || isLower(text.charCodeAt(word.start)) || isLower(text.charCodeAt(word.end - 1))) return false;
      return /^\p{Lu}+$/u.test(text.slice(word.start, word.end));
    };
    for (let first = 0; first < words.length; first++) {
      if (!inCapitals(first)) continue;
      let last = first;
      while (inCapitals(last + 1) && /^[ '’]$/.test(this.gap(last + 1))) last++;
      // Three in a row are a sentence in capitals.
      if (last - first < 2)
        for (let index = first; index <= last; index++)
          if (this.mayBeName(index)) this.addVariant('literal', words[index]!.text, index);
      first = last;
    }
  }

  private mayBeName(index: number): boolean {
    const { text, start, end } = this.words[index]!;
    if (text.length > 1) return text.length <= 5;
    // One capital is ordinary at the start of a sentence, and so is the English "I" except in "World War I".
    if (index === 0 || /[.!?:\n"“]/.test(this.gap(index))) return !/^[ '’]\p{L}/u.test(this.text.slice(end, end + 2));
    if (text !== 'i' || this.language !== 'english') return true;
    const previous = this.words[index - 1]!;
    const numbered = /^(?:type|phase|class|part|stage|grade|level|complex)$/.test(previous.text);
    return start - previous.end === 1 && (numbered || isUpper(this.text.charCodeAt(previous.start)));
  }
}

/** Fused, "vitamin e" would be stemmed to "vitamin", and match without its second word. */
const looksInflected = (left: string, right: string): boolean =>
  /^\D{3}/.test(left) && /^(?:[aeiosy]|e[dmnrst]|ly|al|ing)$/.test(right);

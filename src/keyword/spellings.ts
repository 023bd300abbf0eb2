// The other ways in which one lower-case word is typed: without its diacritics, or without what is attached to it.
import type { TextRole } from './tokens.js';

export type Form = [kind: 'spelling' | 'part', text: string];

const table = (pairs: string): Record<string, string> =>
  Object.fromEntries(pairs.split(' ').map((pair) => [pair[0], pair.slice(1)]));

/** Each entry is a letter and what is typed for it. Decomposing does not give these. */
const plainLetters = table(
  [
    'ßss æae œoe øo łl đd ðd þth ħh ıi ŧt ŋn əe ɛe ɔo ɓb ɗd ƙk ĸk ʼ ʻ ʹ ʾ ʿ',
    'ёе ѐе ѝи ґг',
    'أا إا آا ٱا ىي ئي ؤو ةه ۀه ہه ھه ےي',
    'ँं ൺണ് ൻന് ർര് ൽല് ൾള് ൿക് ৎত্',
  ].join(' '),
);
const digraphs = table('äae öoe üue åaa øoe đdj');
/** These languages have such letters, but do not write them as two. */
const withoutDigraphs = new Set(['turkish', 'finnish', 'hungarian', 'estonian', 'spanish', 'catalan', 'french']);

// Vowel signs in Indic scripts and Thai are marks too, but they are part of the spelling, as is the breve of й.
const accents = /(?<=[\p{sc=Latin}\p{sc=Greek}\p{sc=Syriac}])\p{M}+/gu;
const optionalMarks =
  /[\u0300-\u036f\u0591-\u05c7\u0610-\u061a\u064b-\u065f\u0670\u06d6-\u06ed]|\u093c|\u09bc|\u0a3c|\u0abc|\u0b3c|\u0cbc/g;

const respell = (word: string, letters: Record<string, string>): string =>
  word.replace(/[^\0-\x7f]/g, (letter) => letters[letter] ?? letter);

/** A word as it is typed in a hurry, or on a keyboard that lacks its letters. */
export function fold(word: string): string {
  const bare = word.normalize('NFD').replace(accents, '').normalize('NFC').replace(optionalMarks, '');
  return respell(bare, plainLetters)
    .replaceAll('ς', 'σ')
    .replace(/σ(?!\p{L})/gu, 'ς');
}

/** The other forms of a word that is not all ASCII. Some may repeat it. */
export function otherForms(word: string, language: string, role: TextRole): Form[] {
  if (/^[가-힣]+$/.test(word)) return withoutParticles(word);
  if (/^[\u3040-\u30ff]+$/.test(word)) return kanaForms(word, role);
  const folded = fold(word);
  const forms: Form[] = [['spelling', folded]];
  if (/[äöüåøđ]/.test(word) && !withoutDigraphs.has(language)) forms.push(['spelling', fold(respell(word, digraphs))]);
  if (/^[\u0600-\u06ff]/.test(word)) forms.push(...arabicForms(folded));
  if (/^[א-ת]/.test(word)) forms.push(...hebrewForms(folded));
  return forms;
}

function arabicForms(word: string): Form[] {
  const noun = /^(?:[وف]?[بك]?ال|[وف]?لل)(.{2,})$/.exec(word)?.[1];
  if (noun) return [['spelling', noun]];
  // A conjunction or preposition of one letter, or a Persian plural ending, may just as well belong to the word.
  return [/^[وفبل](.{3,})$/, /^(.{3,})هاي?$/].flatMap((pattern): Form[] => {
    const rest = pattern.exec(word)?.[1];
    return rest ? [['part', rest]] : [];
  });
}

/** Only a dictionary could tell a prefix from a first letter, so each reading is given. */
function hebrewForms(word: string): Form[] {
  const prefixes = /^ו?(?:כש|ש)?[בכלמ]?ה?/.exec(word)![0];
  return Array.from(prefixes, (_, at): Form => ['part', word.slice(at + 1)]).filter(([, rest]) => rest.length >= 2);
}

const particles = new RegExp(
  '^(.+?)들?(?:(?:에서|에게서?|한테서?|께서?|으로[서써]?|로[서써]?|부터|까지|보다|처럼|마다|조차|밖에|[에와과만])[은는도의만]?' +
    '|이?(?:랑|나|란|라는|라고)|입니다|입니까|이다|이에요|예요|합니다|됩니다|했다|하다|하[는고기여면]|[은는이가을를의도])$',
);

function withoutParticles(word: string): Form[] {
  const stem = particles.exec(word)?.[1];
  if (!stem) return [];
  // Many nouns end in a syllable that is also a particle: 사과 is an apple, and 고양이 a cat.
  const forms: Form[] = [[stem.length > 1 ? 'spelling' : 'part', stem]];
  if (word.length - stem.length > 1) forms.push(['part', word.slice(0, stem.length + 1)]);
  return forms;
}

/** A query is tried in both syllabaries, so documents need only one. */
function kanaForms(word: string, role: TextRole): Form[] {
  const other = word.replace(/[ぁ-ゖァ-ヶ]/g, (kana) =>
    String.fromCharCode(kana.charCodeAt(0) + (kana < 'ァ' ? 0x60 : -0x60)),
  );
  const forms: Form[] = role === 'query' && word.length > 1 ? [['spelling', other]] : [];
  // A final long vowel is optional, as in サーバー and サーバ.
  if (word.length > 3 && word.endsWith('ー')) forms.push(['spelling', word.slice(0, -1)]);
  return forms;
}

export const compounding: ReadonlySet<string> = new Set([
  'german',
  'dutch',
  'danish',
  'norwegian',
  'swedish',
  'finnish',
  'estonian',
  'hungarian',
]);

const syllables = /([^aeiouyäöüåæøõáéíóúőű]*)[aeiouyäöüåæøõáéíóúőű]+/g;
const onset = /(?:sch[lmnrw]?|s[pt]r|spl|sk[rjv]|s[ptklmnvjz]|pf[lr]?|[bfgkpv][lr]|[dt]r|[kc]h|[tp]h|kn|zw|[^cß])$/;
const linkingS = /(?:ung|heit|keit|schaft|ion|tät|ing|heid|het|hed|teit)s$/;
const derivation =
  /^(?:[^aeiouäöü]*(?:ung|isch|ig|lich|lijk|heit|keit|heid|schaft|ier|ion|end|er|en|et|el|te?))(?:e[nmrst]?|s)?$/;
const vowelOpening = /^(?:a[bdfgklmnrv]|au[fgst]|e[iu]|er.{4}|en[egt]|u[mrt]|un[^g]|über|im|in[hfs]|o[bpr]|uit)../;
const prefix = /^(?:ver|zer|ent|emp|be|ge|er)$/;
/** An ending that is very short, or whose first syllable more often ends the word before. */
const unlikely = /^(?:...$|[^aeiouäöü]+ung|[bdgkmnt]e[nl][^aeiouäöüd])/;
const mostEndings = 6;

/**
 * Where the later parts of a compound may begin, judged by its syllables. A wrong guess is no word, so it is rarely
 * asked for.
 */
export function compoundEndings(word: string): string[] {
  if (word.length < 7 || word.length > 64 || /\d/.test(word)) return [];
  const guesses: { at: number; odds: number }[] = [];
  for (const { 1: consonants = '', index } of word.matchAll(syllables)) {
    if (index === 0) continue;
    const vowel = index + consonants.length;
    const longest = vowel - (onset.exec(consonants)?.[0].length ?? 0);
    for (let at = Math.max(longest, 3); at <= vowel && at <= word.length - 3; at++) {
      const before = word.slice(0, at);
      const ending = word.slice(at);
      if (prefix.test(before) || derivation.test(ending) || ending.startsWith('ch') || before.endsWith('c')) continue;
      if (linkingS.test(before)) guesses.push({ at, odds: 4 });
      else if (unlikely.test(ending)) guesses.push({ at, odds: at > index ? 1 : 0 });
      // Consonants meet where two words do.
      else if (at < vowel) guesses.push({ at, odds: at > index ? 3 : 2 });
      else if (vowelOpening.test(ending)) guesses.push({ at, odds: 2 });
    }
  }
  return guesses
    .filter(({ odds }) => odds > 0)
    .sort((a, b) => b.odds - a.odds || b.at - a.at)
    .slice(0, Math.min(mostEndings, (word.length - 3) >> 1))
    .map(({ at }) => word.slice(at));
}

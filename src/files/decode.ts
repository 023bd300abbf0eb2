// Bytes to text: the one place that knows of encodings and line ends.

import { isUtf8 } from 'node:buffer';
import { RagError } from '../errors.js';
import { quote } from '../support/check.js';
import { lineAt, unreadable } from './problem.js';

export interface Decoding {
  /** For a file that is not Unicode and declares nothing. */
  encoding?: string | undefined;
  /** What the file itself declares. */
  declared?: string | undefined;
  onGuess(encoding: string): void;
}

const byteOrderMarks: [string, string][] = [
  ['fffe0000', 'utf-32le'],
  ['0000feff', 'utf-32be'],
  ['efbbbf', 'utf-8'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
];

// biome-ignore lint/suspicious/noControlCharactersInRegex: a colour code starts with one
const colourCodes = /\x1b\[[\d;]{0,40}m/g;

/** Composed accents and \n, whatever the file had, and no terminal colour codes, which would stick to words. */
export function normalizeText(text: string): string {
  return text
    .replace(/\r?\r\n|\r/g, '\n')
    .replace(colourCodes, '')
    .normalize('NFC');
}

export async function decodeText(bytes: Buffer, decoding: Decoding): Promise<string> {
  const encoding = await findEncoding(bytes, decoding);
  const text = encoding === 'utf-8' ? bytes.toString() : (await loadIconv()).decode(bytes, encoding);
  const broken = encoding === 'utf-8' ? (isUtf8(bytes) ? -1 : text.indexOf('\uFFFD')) : firstBroken(text, encoding);
  if (broken !== -1)
    throw unreadable(`Line ${lineAt(text, broken)} is not valid ${encoding}. Save the file again as UTF-8.`);
  if (isBinary(text)) throw unreadable('It holds binary data, not text.');
  // DOS tools end a file with Ctrl-Z, and a crash can pad one with NULs.
  let end = text.length;
  while (end > 0 && '\0\x1a'.includes(text[end - 1]!)) end--;
  return normalizeText(text.slice(0, end).replaceAll('\uFEFF', '')).trimEnd();
}

const loadIconv = async (): Promise<typeof import('iconv-lite')> => (await import('iconv-lite')).default;

// A Unicode file may hold U+FFFD by right.
function firstBroken(text: string, encoding: string): number {
  return /^utf/i.test(encoding) ? text.search(/\p{Cs}/u) : text.indexOf('\uFFFD');
}

function isBinary(text: string): boolean {
  const sample = text.slice(0, 8192).replace(/\0+$/, '');
  // biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for
  const controls = sample.match(/[\0-\x08\x0e-\x19\x1c-\x1f]/g)?.length ?? 0;
  return controls > 2 && controls > sample.length / 50;
}

async function findEncoding(bytes: Buffer, { encoding, declared, onGuess }: Decoding): Promise<string> {
  const start = bytes.toString('hex', 0, 4);
  const unicode = byteOrderMarks.find(([mark]) => start.startsWith(mark))?.[1] ?? unmarkedUtf16(bytes);
  if (unicode) return unicode;
  if (encoding && /^utf-?(16|32)/i.test(encoding)) return checkEncoding(encoding);
  // Legacy text is almost never valid UTF-8, so this outranks a declaration, which an editor may have left stale.
  if (isUtf8(bytes)) return 'utf-8';
  if (isBinary(bytes.toString('latin1', 0, 8192))) return 'latin1';
  if (declared && !/^utf/i.test(declared) && (await loadIconv()).encodingExists(declared)) {
    // As in browsers, these labels mean their Windows superset.
    return /^(iso-?8859-1|latin1|(us-)?ascii)$/i.test(declared) ? 'windows-1252' : declared;
  }
  if (encoding) return checkEncoding(encoding);
  const guess = await guessCodePage(bytes);
  onGuess(guess);
  return guess;
}

export async function checkEncoding(encoding: string): Promise<string> {
  if (!(await loadIconv()).encodingExists(encoding))
    throw new RagError('INVALID_ARGUMENT', `There is no encoding ${quote(String(encoding))}.`);
  return /^utf-?8$/i.test(encoding) ? 'utf-8' : encoding;
}

// In UTF-16, spaces, digits and Latin letters put a zero in every other byte.
function unmarkedUtf16(bytes: Buffer): string | undefined {
  const sample = bytes.subarray(0, 4096);
  const zeros = [0, 0];
  for (const [at, byte] of sample.entries()) if (byte === 0) zeros[at % 2]!++;
  const [even, odd] = zeros as [number, number];
  if (bytes.length % 2 === 1 || Math.max(even, odd) < Math.max(2, sample.length / 20)) return undefined;
  return odd > 10 * even ? 'utf-16le' : even > 10 * odd ? 'utf-16be' : undefined;
}

// The accented letters of each language that windows-1252 serves. Czech or Polish read this way fits none of them.
const westernLetters = [
  'äöüßéè',
  'àâæçéèêëîïôœùûüÿ',
  'áéíñóúüàèòçï',
  'áàâãçéêíóôõúü',
  'àèéìíòóù',
  'åäöéü',
  'æøåé',
  'áðéíóúýþæö',
];
const westernSigns = /[\u00a0\u00ad‘’‚“”„–—…•€£¢¥©®™°±×÷§¶«»¡¿µ·ºª½¼¾²³´]/;

function looksWestern(text: string): boolean {
  // A sign between letters, or a word of accents only, is another alphabet read wrongly.
  if (/\p{L}[^\0-\x7f\p{L}\u00a0\u00ad‘’–—…·´“”]\p{L}|[^\0-\x7f\P{L}]{4}|\p{Ll}[^\0-\x7f\P{Lu}]/u.test(text))
    return false;
  const letters = [...new Set(text.toLowerCase().match(/[^\0-\x7f]/g))].filter((one) => !westernSigns.test(one));
  if (westernLetters.some((alphabet) => letters.every((letter) => alphabet.includes(letter)))) return true;
  // A list of names mixes languages. The letters that Czech, Polish and Turkish would turn into must then be missing.
  return (
    letters.every((letter) => 'äöüßáàâãçéèêëíîïñóôõúåæø'.includes(letter)) &&
    !(letters.includes('è') && letters.includes('ø'))
  );
}

async function guessCodePage(bytes: Buffer): Promise<string> {
  const [iconv, { analyse }] = await Promise.all([loadIconv(), import('chardet')]);
  const lenient = bytes.toString();
  const line = lineAt(lenient, lenient.indexOf('\uFFFD'));
  const [valid, invalid] = [/[^\0-\x7f\uFFFD]/g, /\uFFFD/g].map(
    (pattern) => lenient.slice(0, 2 ** 20).match(pattern)?.length ?? 0,
  );
  if (valid! > 0 && valid! >= invalid!) {
    throw unreadable(`It is mostly UTF-8, but line ${line} is not. Mend that line, or name the file's encoding.`);
  }
  const [best, second] = analyse(bytes.subarray(0, 65_536)).filter(({ name }) => !/^(UTF|ASCII)/.test(name));
  const isWesternName = /^(ISO-8859-1|windows-1252)$/.test(best?.name ?? '');
  const western = iconv.decode(bytes, 'windows-1252');
  const isSure = best !== undefined && best.confidence >= 30 && best.confidence >= 1.5 * (second?.confidence ?? 0);
  if (looksWestern(western) && (isWesternName || !isSure || !/^(pl|cs|hu|ro|tr)$/.test(best.lang ?? '')))
    return 'windows-1252';
  // ISO 8859-2 and windows-1250 share most letters but not all, so the detector cannot be trusted between them.
  if (isSure && !isWesternName && !/8859-2|1250/.test(best.name) && iconv.encodingExists(best.name)) return best.name;
  throw unreadable(
    `Line ${line} is not UTF-8, and its code page is unclear. Name it with the encoding option (--encoding), such as windows-1252, windows-1250, macintosh or shift_jis, or save the file as UTF-8.`,
  );
}

// The syntax of RTF: groups, control words and bytes.

import { yieldIfBusy } from '../../support/event-loop.js';
import { limits } from '../../support/limits.js';
import { invalid, refuseMisnamed } from '../archive.js';
import { tooLarge, unreadable } from '../problem.js';
import { deepest, tooDeep } from './xml-tree.js';

export interface Control {
  word: string;
  value: number | undefined;
}

export interface Group {
  /** Its first control word. */
  name: string;
  /** It starts with `\*`, which tells readers that do not know it to leave it out. */
  optional: boolean;
  /** A string holds bytes, as their code page depends on the font. */
  items: (Group | Control | string)[];
}

export const isGroup = (item: Group['items'][number]): item is Group => typeof item !== 'string' && 'items' in item;
export const isControl = (item: Group['items'][number]): item is Control => typeof item !== 'string' && 'word' in item;

export const groups = (parent: Group | undefined, name?: string): Group[] =>
  (parent?.items ?? []).filter(isGroup).filter((group) => name === undefined || group.name === name);

export const valueIn = (group: Group | undefined, word: string): number | undefined =>
  group?.items.find((item): item is Control => isControl(item) && item.word === word)?.value;

export const bytesIn = (group: Group | undefined): string =>
  (group?.items ?? []).filter((item) => typeof item === 'string').join('');

// These are most of a file's size, and hold no text.
const binary = /^(pict|objdata|themedata|colorschememapping|datastore|fontemb|latentstyles)$/;

export async function parseRtf(bytes: Buffer): Promise<Group> {
  const source = bytes.toString('latin1');
  const start = /^(?:\xef\xbb\xbf)?\s*(?=\{\\rtf)/.exec(source)?.[0].length;
  if (start === undefined) {
    refuseMisnamed(bytes, 'rtf');
    if (bytes.toString('hex', 0, 4) !== 'd0cf11e0') throw invalid('rtf');
    throw unreadable('It is encrypted, or in the older .doc format. Save it again as .rtf, without a password.');
  }
  const token = /\\([a-zA-Z]{1,32})(-?\d{1,10})? ?|\\'([\da-fA-F]{2})|\\(.)|([^\\{}\r\n\0]+)|[{}]|[\r\n\0]+/sy;
  token.lastIndex = start;
  const open: Group[] = [];
  let kept = 0;
  for (let count = 0, match = token.exec(source); match; match = token.exec(source)) {
    if (++count % 4096 === 0) await yieldIfBusy();
    const [whole, word, digits, hex, sign, text] = match;
    const group = open.at(-1)!;
    if (whole === '{') {
      const inner: Group = { name: '', optional: false, items: [] };
      group?.items.push(inner);
      if (open.push(inner) > deepest) throw tooDeep();
    } else if (whole === '}') {
      open.pop();
      if (open.length === 0) {
        // A brace too many would otherwise cut the document short in silence.
        if (/\\(par|cell)\b/.test(source.slice(token.lastIndex))) break;
        return group;
      }
    } else if (word === 'bin') token.lastIndex += Math.max(0, Number(digits ?? 0));
    else if (binary.test(group.name)) continue;
    else if (word) {
      if (group.items.length === 0) group.name = word;
      group.items.push({ word, value: digits === undefined ? undefined : Number(digits) });
    } else if (sign === '*') group.optional ||= group.items.length === 0;
    else if (sign && !'\\{}'.includes(sign)) group.items.push({ word: /[\r\n]/.test(sign) ? 'par' : sign, value: 1 });
    else if (hex ?? sign ?? text) {
      const more = hex ? String.fromCharCode(Number.parseInt(hex, 16)) : (sign ?? text)!;
      group.items.push(typeof group.items.at(-1) === 'string' ? group.items.pop() + more : more);
    }
    kept += whole.length;
    if (kept > limits.markupBytes) throw tooLarge('Its text', limits.markupBytes);
  }
  throw invalid('rtf');
}

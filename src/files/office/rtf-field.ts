// The RTF fields that store no result, because Word draws them from their code.

import { bytesIn, type Group, groups, isGroup, valueIn } from './rtf-tree.js';
import { isSymbolFont, symbol } from './symbols.js';

// A form field that nobody has changed has this result, and shows its default.
const unchanged = 25;

const codeOf = ({ items }: Group): string =>
  items.map((item) => (typeof item === 'string' ? item : isGroup(item) && !item.optional ? codeOf(item) : '')).join('');

const formsIn = (group: Group): Group[] => (group.name === 'formfield' ? [group] : groups(group).flatMap(formsIn));

/** What a symbol, a box to tick or a menu shows. Other fields give an empty string. */
export function fieldText(field: Group, decode: (bytes: string) => string): string {
  const code = groups(field, 'fldinst').map(codeOf).join('');
  const digits = /^\s*SYMBOL\s+(0x[\da-f]{1,4}|\d{1,5})\b/i.exec(code)?.[1];
  if (digits) {
    const [number, font = ''] = [Number(digits), /\\f\s*"([^"]*)"/.exec(code)?.[1]];
    const isByte = number <= 0xff && !isSymbolFont(font) && !code.includes('\\u');
    return isByte ? decode(String.fromCharCode(number)) : symbol(font, number);
  }
  const [outer] = formsIn(field);
  const form = groups(outer).find(({ optional }) => !optional) ?? outer;
  const result = valueIn(form, 'ffres') ?? unchanged;
  const chosen = result === unchanged ? (valueIn(form, 'ffdefres') ?? 0) : result;
  if (/^\s*FORMCHECKBOX/i.test(code)) return chosen ? ' [x] ' : ' [ ] ';
  return decode(bytesIn(groups(form, 'ffl')[chosen]));
}

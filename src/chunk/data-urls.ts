// Images and other files that a text holds as `data:` URLs. They stay in the text, but no chunk has them.
import type { Range } from './structure.js';

const header = /\bdata:([\w.+-]{1,40}\/[\w.+-]{1,100})?(?:;[\w.=+-]{1,40}){0,5},/g;
// A shorter one is an example, or too small to be worth ending a chunk for.
const shortestPayload = 100;
const base64 = /[\w+/=%-]*/y;
const wrappedBase64 = /\r?\n[ \t]{0,40}(?:[\w+/=]{60,}(?=\s)|[\w+/=]+(?=["')>]))/y;
const payloadAfter: Record<string, RegExp> = { '"': /[^"\n]*/y, "'": /[^'\n]*/y, '<': /[^>\n]*/y };
const unquotedPayload = /[^\s)]*/y;

// The markup before and after a URL goes with it, but an image's description stays.
const wrappers: [RegExp, RegExp][] = [
  [/(?<=\])\(<?$/, /^>?\)?/],
  [/\[[^[\]\n]+\]:\s*<?$/, /^>?/],
  [/(?:<img\s(?:(?!alt=|title=)[^<>])*)?\bsrc=["']?$/i, /^["']?(?:(?:(?!alt=|title=|data:)[^<>])*>)?/i],
];
const longestWrapper = 200;

function endOf(pattern: RegExp, text: string, start: number): number {
  pattern.lastIndex = start;
  return pattern.test(text) ? pattern.lastIndex : start;
}

/** The long `data:` URLs of a text, in order, each with the markup around it. */
export function findDataUrls(text: string): Range[] {
  const found: Range[] = [];
  if (!text.includes('data:')) return found;
  for (const { 0: head, 1: type, index } of text.matchAll(header)) {
    const previousEnd = found.at(-1)?.end ?? 0;
    const isBase64 = head.endsWith(';base64,');
    if (index < previousEnd || !(isBase64 || type)) continue;
    const payload = index + head.length;
    let end = endOf(isBase64 ? base64 : (payloadAfter[text[index - 1]!] ?? unquotedPayload), text, payload);
    for (let last = payload; isBase64 && end > last; end = endOf(wrappedBase64, text, end)) last = end;
    if (end - payload < shortestPayload) continue;
    const before = text.slice(Math.max(previousEnd, index - longestWrapper), index);
    const [opening, closing] = wrappers.find(([pattern]) => pattern.test(before)) ?? [];
    found.push({
      start: index - (opening?.exec(before)?.[0].length ?? 0),
      end: end + (closing?.exec(text.slice(end, end + longestWrapper))?.[0].length ?? 0),
    });
  }
  return found;
}

export function withoutDataUrls(text: string): string {
  const urls = findDataUrls(text);
  if (urls.length === 0) return text;
  const parts = urls.map(({ start, end }, at) => {
    // An empty target leaves an image an image.
    const rest = text[start] === '(' && text[end - 1] === ')' ? '()' : '';
    return text.slice(urls[at - 1]?.end ?? 0, start) + rest;
  });
  return parts.join('') + text.slice(urls.at(-1)!.end);
}

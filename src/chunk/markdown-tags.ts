// HTML and JSX tags in Markdown. CommonMark takes all that follows a tag, up to a blank line, for HTML. MDX does not,
// and documentation puts fences and headings directly under tags.
import type { StateBlock } from 'markdown-it';

export type Rule = (state: StateBlock, line: number, endLine: number, silent: boolean) => boolean;

const tag = /<\/?[A-Za-z][\w.:-]*(?:\s(?:[^<>"'{]|"[^"]*"|'[^']*'|\{(?:[^{}]|\{[^{}]*\})*\})*|\/)?>|<\/?>/g;
const longestTags = 1000;
const fenceOrHeading = /^(?:`{3,}[^`]*$|~{3,}|#{1,6}(?:\s|$))/;
// These hold no Markdown. With only a capital first letter, the name is that of a component.
const rawStart = /<(?:pre|script|style|textarea|PRE|SCRIPT|STYLE|TEXTAREA)(?=[\s>]|$)(?![^<>]*\/>)|<!--/;
const rawEnd = /<\/(?:pre|script|style|textarea)>|-->/i;

export const isOnlyTags = (text: string): boolean =>
  text[0] === '<' && text.length <= longestTags && text.replace(tag, '').trim() === '';

/** Whether there is nothing to find in a text. Attributes may be data, or hold words such as a card's description. */
export function isEmptyMarkup(text: string, standsAlone: boolean): boolean {
  if (!isOnlyTags(text)) return false;
  if (!/<[^\s<>]+\s+[^\s/>]/.test(text)) return true;
  return !standsAlone && text.length <= 200 && text.includes('=') && !/=\{?["'][^"'\s]+\s[^"'\s]+\s/.test(text);
}

/** A rule that goes before `htmlRule`, and ends a block of HTML where Markdown starts again. */
export const tagRule =
  (htmlRule: Rule): Rule =>
  (state, first, endLine) => {
    const { src, bMarks, tShift, eMarks } = state;
    if (src[bMarks[first]! + tShift[first]!] !== '<') return false;
    const textOf = (line: number): string => src.slice(bMarks[line]! + tShift[line]!, eMarks[line]);
    const opening = textOf(first);
    if (!/^<\/?[a-z>]/i.test(opening) || opening.search(rawStart) === 0) return false;
    let onlyTags = isOnlyTags(opening);
    if (!onlyTags && !htmlRule(state, first, endLine, true)) return false;
    let isRaw = false;
    let line = first;
    for (let text = opening; ; ) {
      isRaw = (isRaw || rawStart.test(text)) && !rawEnd.test(text);
      if (++line >= endLine || state.isEmpty(line) || state.sCount[line]! < state.blkIndent) break;
      text = textOf(line);
      if (isRaw) continue;
      if (fenceOrHeading.test(text) || (state.sCount[line]! < 4 && text.search(rawStart) === 0)) break;
      if (!onlyTags) continue;
      // Closing tags go with what is above them, and opening ones with what is below.
      if (text[0] !== '<' || (opening[1] === '/' && text[1] !== '/' && state.sCount[line]! < 4)) break;
      onlyTags = isOnlyTags(text);
    }
    state.line = line;
    state.push('html_block', '', 0).map = [first, line];
    return true;
  };

/** Follows a text's lines, to tell the fences and headings that are indented only because a component holds them. */
export class Components {
  private depth = 0;
  private fence = '';

  /** Takes each line in turn, from its first visible character. */
  isNested(src: string, start: number, end: number, indent: number): boolean {
    const first = src[start];
    if (first !== '<' && first !== '`' && first !== '~' && (this.depth === 0 || (first !== '#' && first !== '/')))
      return false;
    if (this.depth === 0 && indent > 3) return false;
    const line = src.slice(start, end).trimEnd();
    if (this.fence) {
      if (!line.startsWith(this.fence) || /[^`~]/.test(line)) return false;
      this.fence = '';
    } else if (fenceOrHeading.test(line)) {
      this.fence = /^(`+|~+)?/.exec(line)![0];
    } else {
      if (/^<[A-Z][a-z]/.test(line) && !/\/>$|<\/[A-Z]/.test(line)) this.depth++;
      else if (this.depth > 0 && /^(<\/[A-Z][a-z]|\/>)/.test(line)) this.depth--;
      return false;
    }
    return this.depth > 0;
  }
}

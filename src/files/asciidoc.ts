// AsciiDoc: section titles become headings, listings become fences, and comments go. The rest stays as written.

import { longestHeading } from '../chunk/structure.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { asFence, asHeading, MarkdownWriter } from './as-markdown.js';
import type { Extracted } from './extracted.js';

const verbatimDelimiter = /^(?:-{4,}|\.{4,}|\+{4,}|\/{4,})$|^```(?=[^`]*$)/;
// Examples, sidebars, quotes, open blocks and tables. They hold no sections.
const compoundDelimiter = /^(?:={4,}|\*{4,}|_{4,}|--|[|,:!]={3,})$/;
const attributeEntry = /^:([\w-]+):(?:\s+(.*))?$/s;
// Attributes, anchors, block titles and preprocessor lines stand before a block without starting a paragraph.
const preamble = /^(?:\[.*\]$|\.[^\s.]|:!?[\w-]+!?:|(?:ifn?def|ifeval|endif|include|image|toc)::)/;
const underlineMarks = '=-~^+';

export async function readAsciidoc(source: string, onNotice: (message: string) => void): Promise<Extracted> {
  const lines = source.split('\n').map((line) => line.trimEnd());
  const writer = new MarkdownWriter();
  const attributes = new Map<string, string>();
  const open: { delimiter: string; at: number }[] = [];
  const unclosed = (at: number): void =>
    onNotice(`The block that opens at line ${at + 1} is never closed, so no headings were read after it.`);
  let title: string | undefined;
  let startsBlock = true;
  for (let at = 0, turn = 0; at < lines.length; at++, turn++) {
    if (turn % 1024 === 0) await yieldIfBusy();
    const line = lines[at]!;
    const style = /^\[(?:source|listing|literal)\b(?:, ?([\w+#-]+))?/.exec(lines[at - 1] ?? '');
    const delimiter = verbatimDelimiter.exec(line)?.[0];
    const section = startsBlock && open.length === 0 && !style ? sectionAt(lines, at) : undefined;
    if (delimiter) {
      const closing = lines.indexOf(delimiter, at + 1);
      if (closing === -1) unclosed(at);
      const end = closing === -1 ? lines.length : closing;
      const language = style?.[1] ?? line.slice(delimiter.length);
      if (delimiter[0] !== '/' || closing === -1) writer.block(asFence(lines.slice(at + 1, end).join('\n'), language));
      at = end;
      startsBlock = true;
    } else if (section) {
      const text = section.title.replace(/\{([\w-]+)\}/g, (reference, name) => attributes.get(name) ?? reference);
      writer.block(asHeading(section.level, text));
      if (section.level === 1) title ??= text.replaceAll('`', '');
      if (section.isUnderlined) at++;
    } else if (compoundDelimiter.test(line)) {
      if (open.at(-1)?.delimiter === line) open.pop();
      // A table's cells are only text to the blocks around it.
      else if (!/^[|,:!]/.test(open.at(-1)?.delimiter ?? '')) open.push({ delimiter: line, at });
      writer.prose('');
      startsBlock = true;
    } else if (!/^\/\/(?!\/)/.test(line)) {
      const [, name, value] = attributeEntry.exec(line) ?? [];
      if (name && value && value.length <= longestHeading) attributes.set(name, value);
      const isListingStyle = /^\[(?:source|listing|literal)\b.*\]$/.test(line);
      if (!isListingStyle) writer.prose(line);
      startsBlock = line === '' || (preamble.test(line) && (startsBlock || line.startsWith('[')));
    }
  }
  if (open[0]) unclosed(open[0].at);
  return { text: writer.text, format: 'markdown', title };
}

function sectionAt(lines: string[], at: number): { title: string; level: number; isUnderlined: boolean } | undefined {
  const [line = '', next = ''] = lines.slice(at, at + 2);
  if (line.length > longestHeading) return undefined;
  const [, marks, title] = /^(={1,6}|#{1,6})[ \t]+(\S.*?)(?: +\1)?$/.exec(line) ?? [];
  if (marks) return { title: title!.replace(/\[\[[^\]]*\]\]/g, '').trim(), level: marks.length, isUnderlined: false };
  // The older form has an underline as long as the title, give or take one.
  const level = next.length > 1 ? underlineMarks.indexOf(next[0]!) + 1 : 0;
  if (level === 0 || Math.abs(next.length - line.length) > 1 || next !== next[0]!.repeat(next.length)) return undefined;
  if (/^[\s./]/.test(line) || preamble.test(line) || !/[\p{L}\p{N}]/u.test(line)) return undefined;
  return { title: line, level, isUnderlined: true };
}

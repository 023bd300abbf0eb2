// reStructuredText: section titles become headings and literal blocks become fences. The rest stays as written.

import { longestHeading } from '../chunk/structure.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { asFence, asHeading, MarkdownWriter } from './as-markdown.js';
import type { Extracted } from './extracted.js';

const codeDirective = /^\s*\.\. +(?:code|code-block|sourcecode|parsed-literal)::\s*(\S*)$/;

export async function readRst(source: string): Promise<Extracted> {
  const lines = source.split('\n').map((line) => line.trimEnd());
  const writer = new MarkdownWriter();
  // A level has no fixed mark: styles rank in the order in which they first appear.
  const styles: string[] = [];
  let title: string | undefined;
  let startsBlock = true;
  for (let at = 0, turn = 0; at < lines.length; turn++) {
    if (turn % 1024 === 0) await yieldIfBusy();
    const line = lines[at]!;
    const section = startsBlock || indentOf(lines[at - 1]!) > 0 ? sectionAt(lines, at) : undefined;
    if (section) {
      if (!styles.includes(section.style)) styles.push(section.style);
      const text = withoutRoles(section.title);
      writer.block(asHeading(styles.indexOf(section.style) + 1, text));
      title ??= text.replaceAll('`', '');
      at += section.lineCount;
      startsBlock = true;
      continue;
    }
    const language = codeDirective.exec(line)?.[1];
    const opensLiteral = line.endsWith('::') && !/^\s*\.\. /.test(line) && !lines[at + 1];
    if (language === undefined) writer.prose(line);
    at++;
    startsBlock = line === '' || line.startsWith('.. ');
    if (language === undefined && !opensLiteral) continue;
    // In a list item, the block is indented from the item's text and not from its bullet.
    const margin = indentOf(line) + (/^(?:[-*+]|(?:\d+|#)[.)]) +/.exec(line.trimStart())?.[0].length ?? 0);
    const start = at;
    while (at < lines.length && (lines[at] === '' || indentOf(lines[at]!) > margin)) at++;
    writer.block(asFence(dedent(lines.slice(start, at)), language));
    startsBlock = true;
  }
  return { text: writer.text, format: 'markdown', title };
}

const isAdornment = (line = ''): boolean => /^[!-/:-@[-`{-~]/.test(line) && line === line[0]!.repeat(line.length);

function sectionAt(lines: string[], at: number): { title: string; style: string; lineCount: number } | undefined {
  const hasOverline = isAdornment(lines[at]);
  const [text = '', underline = ''] = lines.slice(hasOverline ? at + 1 : at, at + 3);
  if (!text || text.length > longestHeading || !isAdornment(underline) || isAdornment(text)) return undefined;
  if (hasOverline ? underline !== lines[at] : /^(\s|(>>>|\.\.|[-*+|]) )/.test(text)) return undefined;
  // Docutils takes an underline that is too short, as long as it has four characters.
  if (underline.length < Math.min(4, text.trim().length)) return undefined;
  return { title: text.trim(), style: `${underline[0]}${hasOverline}`, lineCount: hasOverline ? 3 : 2 };
}

const withoutRoles = (title: string): string =>
  title.replace(/(?<!`)`([^`<]+?)(?: <[^`]*>)?`__?/g, '$1').replace(/:[\w:.-]+:`[!~]?([^`]+?)(?: <[^`]*>)?`/g, '`$1`');

// A tab counts as eight columns.
const indentOf = (line: string): number => /^[ \t]*/.exec(line)![0].replaceAll('\t', '        ').length;

function dedent(lines: string[]): string {
  const margin = lines.reduce((least, line) => (line ? Math.min(least, line.search(/\S/)) : least), Infinity);
  return lines.map((line) => line.slice(margin)).join('\n');
}

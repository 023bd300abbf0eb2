import { withoutDataUrls } from '../chunk/data-urls.js';
import { Pace } from '../chunk/pace.js';
import { isPlainObject } from '../support/check.js';
import type { Extracted } from './extracted.js';
import { hasTooManyDigits, isOutOfRange } from './numbers.js';
import { unreadable } from './problem.js';

const frontMatter = /^\s{0,20}?^(---|\+\+\+)[ \t]*\n((?:.*\n)*?)(?:\1|\.\.\.)[ \t]*(?:\n|$)/my;
const largestFrontMatter = 256 * 1024;

/** Front matter, in YAML or TOML, becomes the title and metadata. Without a title, an opening heading is one. */
export async function readMarkdown(source: string, isMdx: boolean): Promise<Extracted> {
  frontMatter.lastIndex = 0;
  const match = frontMatter.exec(source.slice(0, largestFrontMatter));
  const fields = match ? await parseFrontMatter(match[2]!, match[1] === '+++') : undefined;
  const body = fields ? source.slice(match![0].length) : source;
  const text = (isMdx ? mdxToMarkdown(body) : body).replace(/^\s*\n/, '');
  const { title, ...others } = fields ?? {};
  if (typeof title === 'string' || typeof title === 'number')
    return { text, format: 'markdown', title: String(title), metadata: others };
  return { text, format: 'markdown', title: await openingHeading(text), metadata: fields };
}

// Two rules with prose between them are no front matter.
async function parseFrontMatter(source: string, isToml: boolean): Promise<Record<string, unknown> | undefined> {
  if (source.trim() === '') return {};
  if (!/^[ \t]*["']?[\p{L}\p{N}_-]+["']?[ \t]*[:=]|^\[/mu.test(source)) return undefined;
  try {
    const value: unknown = await (isToml ? parseToml(source) : parseYaml(source));
    return isPlainObject(value) ? value : undefined;
  } catch (cause) {
    const { linePos, line } = cause as { linePos?: { line: number }[]; line?: number };
    const at = (linePos?.[0]?.line ?? line ?? 0) + 1;
    throw unreadable(
      `Its front matter is not valid ${isToml ? 'TOML' : 'YAML'}, at line ${at}. A value with a colon needs quotes.`,
      cause,
    );
  }
}

/** What only looks like a number, such as a postcode or a long id, stays the string that was written. */
async function parseYaml(text: string): Promise<unknown> {
  const { parseDocument, visit } = await import('yaml');
  const document = parseDocument(text, { logLevel: 'error' });
  if (document.errors.length > 0) throw document.errors[0];
  const title = document.get('title', true);
  visit(document, {
    Scalar(_key, node) {
      const { value, source = '' } = node;
      if (typeof value !== 'number') return;
      if (node === title || /^[-+]?0\d/.test(source) || isOutOfRange(source) || hasTooManyDigits(source))
        node.value = source;
    },
  });
  return document.toJS();
}

async function parseToml(text: string): Promise<unknown> {
  const exact = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(exact);
    if (isPlainObject(value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, exact(item)]));
    return typeof value === 'bigint' ? String(value) : value;
  };
  return exact((await import('smol-toml')).parse(text, { integersAsBigInt: 'asNeeded' }));
}

async function openingHeading(text: string): Promise<string | undefined> {
  const { markdownSections } = await import('../chunk/markdown.js');
  const opening = /^# .*|^.+\n=+[ \t]*$/my.exec(withoutDataUrls(text).slice(0, 400))?.[0];
  if (opening) for await (const { headings } of markdownSections(opening, new Pace())) return headings[0];
  return undefined;
}

/** Leaves out MDX's imports, exports and comments. MDX has no indented code, so any indent suits a heading or a fence's end. */
function mdxToMarkdown(text: string): string {
  const lines = text.split('\n');
  const lastCommentEnd = lines.findLastIndex((line) => line.includes('*/}'));
  const kept: string[] = [];
  let fence: { indent: string; mark: string } | undefined;
  let isModule = false;
  let isComment = false;
  for (const [at, source] of lines.entries()) {
    let line = source;
    if (isComment || (!fence && at <= lastCommentEnd && /^\s*\{\/\*(?!.*\*\/(?!\}))/.test(line))) {
      const end = /\*\/\s*\}?/.exec(line);
      isComment = !end;
      if (!end) continue;
      line = line.slice(end.index + end[0].length);
    }
    const [, indent = '', mark, rest = ''] = /^(\s*(?:[-*+] |\d+\. )?)(`{3,}|~{3,})(.*)/.exec(line) ?? [];
    if (fence) {
      if (mark?.startsWith(fence.mark) && (indent + rest).trim() === '') {
        if (indent.replaceAll('\t', '    ').length > 3) line = fence.indent + mark;
        fence = undefined;
      }
    } else if (mark && !rest.includes('`')) fence = { indent: indent.replace(/\S/g, ' '), mark };
    else if (!lines[at - 1]?.trim() && /^(import|export)\s/.test(line)) isModule = true;
    else line = line.replace(/^(?: {4}| {0,3}\t)\s*(?=#{1,6} )/, '');
    if (line.trim() === '') isModule = false;
    if (!isModule) kept.push(line);
  }
  return kept.join('\n');
}

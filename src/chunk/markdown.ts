import type { MarkdownIt, Token } from 'markdown-it';
import { lineCuts, proseCuts } from './boundaries.js';
import { type Block, longestHeading, Outline, type Section } from './structure.js';

// It is repeated before every chunk of its table.
const longestTableHeader = 1000;
const containers = new Set(['bullet_list_open', 'ordered_list_open', 'list_item_open', 'blockquote_open']);
const verbatim = new Set(['fence', 'code_block', 'table_open']);

let loading: Promise<MarkdownIt> | undefined;

async function loadParser(): Promise<MarkdownIt> {
  const parser = new (await import('markdown-it')).default({ html: true });
  // Only the block structure matters here.
  parser.core.ruler.enableOnly(['normalize', 'block']);
  return parser;
}

/** One section for each heading that has text under it. */
export async function markdownSections(text: string): Promise<Section[]> {
  loading ??= loadParser();
  const parser = await loading;
  const tokens = parser.parse(text.replace(/^\uFEFF/, ''), {});
  const lineStarts = [0, ...Array.from(text.matchAll(/\r\n?|\n/g), (match) => match.index + match[0].length)];
  const offset = (line: number): number => lineStarts[line] ?? text.length;

  const outline = new Outline(null);
  const { sections } = outline;
  // The container that is open at each level of nesting.
  const parents: (Block | undefined)[] = [];

  tokens.forEach((token, at) => {
    parents.length = token.level;
    const parent = parents[token.level - 1];
    if (!token.map || (token.level > 0 && !parent)) return;
    const block: Block = { start: offset(token.map[0]), end: offset(token.map[1]), cuts: proseCuts };
    if (verbatim.has(token.type)) Object.assign(block, { cuts: lineCuts, verbatim: true, sealed: true });
    if (containers.has(token.type)) block.children = [];
    parents[token.level] = block.children ? block : undefined;

    const source = tokens[at + 1]?.content ?? '';
    if (token.type === 'heading_open' && token.level === 0 && source.length <= longestHeading) {
      outline.enter(Number(token.tag.slice(1)), plainText(parser, source));
      block.keepsWithNext = true;
    }
    if (token.type === 'table_open') {
      const header = text
        .slice(block.start, offset(token.map[0] + 1))
        .trim()
        .slice(0, longestTableHeader)
        .toWellFormed();
      sections.at(-1)!.tables.push({ start: offset(token.map[0] + 1), end: block.end, header });
    }
    (parent?.children ?? sections.at(-1)!.blocks).push(block);
  });

  const blocks = sections.flatMap((section) => section.blocks);
  if (blocks.length === 0) sections[0]!.blocks.push({ start: 0, end: text.length, cuts: proseCuts });
  tile(blocks, 0, text.length);
  return sections;
}

// The parser has no token for some text, such as link definitions, so blocks stretch until they touch.
function tile(blocks: Block[], start: number, end: number): void {
  blocks.forEach((block, at) => {
    if (at === 0) block.start = start;
    block.end = blocks[at + 1]?.start ?? end;
    if (block.children) tile(block.children, block.start, block.end);
  });
}

function plainText(parser: MarkdownIt, source: string): string {
  const tokens: Token[] = [];
  parser.inline.parse(source.replace(/\{#[\w-]+\}$/, ''), parser, {}, tokens);
  const textOf = ({ type, content }: Token): string =>
    type.endsWith('break') ? ' ' : type === 'html_inline' ? '' : content;
  return tokens.map(textOf).join('').trim();
}

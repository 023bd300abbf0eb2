import type { MarkdownIt, Token } from 'markdown-it';
import { lineCuts, proseCuts } from './boundaries.js';
import { withoutDataUrls } from './data-urls.js';
import { IntList } from './int-list.js';
import { type FoundBlock, findBlocks, loadParser } from './markdown-blocks.js';
import { isOnlyTags } from './markdown-tags.js';
import type { Pace } from './pace.js';
import { type Block, longestHeading, Outline, type Section } from './structure.js';
import { Tables } from './tables.js';

const verbatimTypes = new Set(['fence', 'code_block', 'table_open']);
const [prose, verbatim, opening, closing] = [0, 1, 2, 3];

/** The blocks of a text, each before its children, in a few bytes apiece. */
class BlockTree {
  private readonly starts = new IntList();
  /** For each block, the index after its last descendant, times four, plus its kind. */
  private readonly links = new IntList();
  private readonly open: number[] = [];

  get size(): number {
    return this.starts.length;
  }

  add(start: number, level: number, kind: number): void {
    this.closeTo(level);
    this.open.push(this.size);
    this.starts.push(start);
    this.links.push(kind);
  }

  closeTo(level: number): void {
    while (this.open.length > level) {
      const at = this.open.pop()!;
      this.links.set(at, this.size * 4 + this.links.get(at));
    }
  }

  /** Siblings that fill a range. The parser has no token for some text, so blocks stretch until they touch. */
  *blocks(from: number, to: number, start: number, end: number): Iterable<Block> {
    for (let at = from; at < to; ) {
      const next = this.links.get(at) >>> 2;
      const kind = this.links.get(at) & 3;
      const first = at === from ? start : this.starts.get(at);
      const last = next < to ? this.starts.get(next) : end;
      yield {
        start: first,
        end: last,
        cuts: kind === verbatim ? lineCuts : proseCuts,
        children: next > at + 1 ? this.blocks(at + 1, next, first, last) : undefined,
        verbatim: kind === verbatim,
        // Closing tags may end a fence.
        sealed: kind === verbatim || kind === closing,
        keepsWithNext: kind === opening,
        keepsWithPrevious: kind === closing,
      };
      at = next;
    }
  }
}

/** One section for each heading that has text under it. */
export async function* markdownSections(text: string, pace: Pace): AsyncIterable<Section> {
  const parser = await loadParser();
  const tree = new BlockTree();
  const outline = new Outline();
  const tables = new Tables(text);
  const ready: Section[] = [];
  let current = { from: 0, start: 0, hasText: false };
  const endSection = (end: number): void => {
    const { from, start } = current;
    tree.closeTo(0);
    const blocks = tree.blocks(from, tree.size, start, end);
    ready.push({ start, end, blocks, headings: outline.headings, page: null, tableHeaderAt: tables.headerAt });
    current = { from: tree.size, start: end, hasText: false };
  };
  const onBlock = ({ type, tag, level, start, secondLine, end, content }: FoundBlock): void => {
    const title = type === 'heading_open' && level === 0 ? withoutDataUrls(content) : undefined;
    const html = type === 'html_block' ? text.slice(start, end).trim() : '';
    if (title !== undefined && title.length <= longestHeading) {
      const depth = Number(tag.slice(1));
      if (outline.startsSection(depth, current.hasText)) endSection(start);
      outline.enter(depth, plainText(parser, title));
      tree.add(start, level, opening);
    } else if (isOnlyTags(html)) {
      tree.add(start, level, html[1] === '/' ? closing : opening);
    } else {
      if (type === 'table_open') tables.add(start, secondLine, end);
      current.hasText = true;
      tree.add(start, level, verbatimTypes.has(type) ? verbatim : prose);
    }
  };

  for await (const _ of findBlocks(text, pace, onBlock)) yield* ready.splice(0);
  if (tree.size === 0) tree.add(0, 0, prose);
  endSection(text.length);
  yield* ready;
}

function plainText(parser: MarkdownIt, source: string): string {
  const tokens: Token[] = [];
  parser.inline.parse(source.replace(/\{#[\w-]+\}$/, ''), parser, {}, tokens);
  const textOf = ({ type, content }: Token): string =>
    type.endsWith('break') ? ' ' : type === 'html_inline' ? '' : content;
  return tokens.map(textOf).join('').trim();
}

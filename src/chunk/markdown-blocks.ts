// Runs markdown-it's block rules a few lines at a time, and keeps none of their tokens. Left to itself, the parser
// holds over a kilobyte for each list item or table cell, and cannot pause.

import type { MarkdownIt, StateBlock, Token } from 'markdown-it';
import { RagError } from '../errors.js';
import { limits } from '../support/limits.js';
import { findLines, type LineTable } from './markdown-lines.js';
import { type Rule, tagRule } from './markdown-tags.js';
import type { Pace } from './pace.js';
import { longestHeading } from './structure.js';

/** A block that is at the top level, or directly in a list, a list item or a quote. */
export interface FoundBlock {
  type: string;
  tag: string;
  level: number;
  start: number;
  secondLine: number;
  /** Not known for lists, their items and quotes, which are reported before their children. */
  end: number;
  /** The source of a heading's title. */
  content: string;
}

const containers = new Set(['bullet_list_open', 'ordered_list_open', 'list_item_open', 'blockquote_open']);
const linesPerStep = 500;

type Draft = Pick<Token, 'type' | 'tag' | 'level' | 'map' | 'content' | 'markup'>;

let loading: Promise<{ parser: MarkdownIt; listRule: Rule }> | undefined;
const readerOf = (state: StateBlock): BlockReader => state.env.reader as BlockReader;

async function load(): Promise<{ parser: MarkdownIt; listRule: Rule }> {
  const { default: Parser } = await import('markdown-it');
  const parser = new Parser({ html: true });
  const { ruler } = parser.block;
  const allRules = ruler.getRules('');
  // The parser gives out no rule by name.
  const ruleNamed = (name: string): Rule => {
    ruler.disable(name);
    const found = allRules.find((rule) => !ruler.getRules('').includes(rule))!;
    ruler.enable(name);
    return found;
  };
  const listRule = ruleNamed('list');
  ruler.before('html_block', 'tags', tagRule(ruleNamed('html_block')));
  ruler.before('table', 'before_block', (state, line, endLine) => readerOf(state).beforeBlock(line, endLine));
  // As a rule it is never reached, since it comes after the paragraph. It is only asked whether a list ends.
  ruler.push('before_item', (state, line) => readerOf(state).beforeItem(line), { alt: ['list'] });
  return { parser, listRule };
}

export async function loadParser(): Promise<MarkdownIt> {
  loading ??= load();
  return (await loading).parser;
}

/** Reports the blocks of a text in order, and yields after each step. A step ends between top-level blocks or items. */
export async function* findBlocks(text: string, pace: Pace, onBlock: (block: FoundBlock) => void): AsyncIterable<void> {
  loading ??= load();
  const { parser, listRule } = await loading;
  const reader = new BlockReader(parser, listRule, await findLines(text, pace), onBlock);
  while (reader.step()) {
    yield;
    await pace.pause();
  }
}

class BlockReader {
  private readonly state: StateBlock;
  private pauseLine = 0;
  private nextLine = 0;
  private isInList = false;
  private listMarker = '';
  /** The last block that was opened. Its rule fills it in afterwards, so it is reported when the next one opens. */
  private pending: Draft | undefined;
  private title: Draft | undefined;
  private readonly ignored: Draft = { type: '', tag: '', level: 0, map: null, content: '', markup: '' };
  /** The level of a block's children, while that block is no container. */
  private leafLevel = Number.POSITIVE_INFINITY;
  /** At each level, the lines that the quotes around it hold. */
  private readonly quotedLines = [0];

  constructor(
    private readonly parser: MarkdownIt,
    private readonly listRule: Rule,
    private readonly lines: LineTable,
    private readonly onBlock: (block: FoundBlock) => void,
  ) {
    this.state = new parser.block.State('', parser, {}, []);
    const getLines = this.state.getLines.bind(this.state);
    Object.assign(this.state, lines, {
      push: (type: string, tag: string, nesting: number) => this.push(type, tag, nesting),
      // Only a heading's content is read, and of a long one only its length.
      getLines: (begin: number, end: number, indent: number, keepLastLF: boolean) =>
        end - begin > longestHeading
          ? lines.src.slice(lines.starts[begin], lines.starts[end])
          : getLines(begin, end, indent, keepLastLF),
    });
  }

  /** Returns whether any text is left. */
  step(): boolean {
    const { state } = this;
    const { lineMax } = this.lines;
    const line = this.nextLine;
    // A new one, because the parser gathers link definitions there.
    state.env = { reader: this };
    state.line = line;
    this.pauseLine = line + linesPerStep;
    if (this.isInList) {
      this.listRule(state, line, lineMax, false);
      this.nextLine = state.line;
    } else {
      this.nextLine = lineMax;
      this.parser.block.tokenize(state, line, lineMax);
    }
    this.report();
    return this.nextLine < lineMax;
  }

  /** Ends the step, by claiming the rest of the text, if it is time. */
  beforeBlock(line: number, endLine: number): boolean {
    const { level } = this.state;
    if (this.pending?.type === 'blockquote_open' && this.pending.level === level - 1) {
      this.quotedLines[level]! += endLine - line;
      if (this.quotedLines[level]! > limits.quotedLines) {
        throw new RagError(
          'LIMIT_EXCEEDED',
          `A Markdown quote is over the limit of ${limits.quotedLines.toLocaleString('en')} lines, each counted once for each level. Use the text format.`,
        );
      }
    }
    if (level > 0 || (line < this.pauseLine && !this.isInList)) return false;
    this.nextLine = line;
    this.state.line = endLine;
    return true;
  }

  /** Breaks off a top-level list that would go on at this line, if it is time. */
  beforeItem(line: number): boolean {
    const { state } = this;
    if (state.level !== 1 || line < this.pauseLine) return false;
    const start = state.bMarks[line]! + state.tShift[line]!;
    const marker = /\D/.exec(state.src.slice(start, start + 10))?.[0];
    this.isInList = marker === this.listMarker && this.listRule(state, line, state.lineMax, true);
    return this.isInList;
  }

  private push(type: string, tag: string, nesting: number): Draft {
    const { state } = this;
    if (nesting < 0) state.level--;
    const { level } = state;
    if (nesting > 0) state.level++;
    if (nesting < 0) return this.ignored;
    if (level >= this.leafLevel) {
      if (this.pending?.type !== 'heading_open') return this.ignored;
      this.title = { ...this.ignored };
      return this.title;
    }
    this.report();
    this.leafLevel = containers.has(type) ? Number.POSITIVE_INFINITY : level + 1;
    this.quotedLines[level + 1] = this.quotedLines[level]!;
    if (this.isInList) {
      // The list that was broken off opens again, and has been reported.
      this.isInList = false;
      return this.ignored;
    }
    this.pending = { type, tag, level, map: null, content: '', markup: '' };
    return this.pending;
  }

  private report(): void {
    if (!this.pending) return;
    const { type, tag, level, map, markup } = this.pending;
    const { starts, src } = this.lines;
    const offset = (line: number): number => starts[line] ?? src.length;
    if (type === 'list_item_open' && level === 1) this.listMarker = markup;
    const content = this.title?.content ?? '';
    this.pending = this.title = undefined;
    const [first, last] = map!;
    this.onBlock({ type, tag, level, start: offset(first), secondLine: offset(first + 1), end: offset(last), content });
  }
}

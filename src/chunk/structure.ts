import type { FindCuts } from './boundaries.js';

export interface Range {
  start: number;
  end: number;
}

/** A stretch of text that stays whole if it fits. If not, it falls into its children, or is cut in its own ways. */
export interface Block extends Range {
  cuts: readonly FindCuts[];
  children?: Block[];
  /** Code or a table: made of lines, not sentences. */
  verbatim?: boolean;
  /** A heading goes with what follows it. */
  keepsWithNext?: boolean;
  /** An overlap that began inside a whole code fence or table would be a broken one. */
  sealed?: boolean;
}

/** No chunk crosses from one section into the next. */
export interface Section {
  blocks: Block[];
  headings: string[];
  page: number | null;
  /** Where the rows of each table lie, and its header row. */
  tables: (Range & { header: string })[];
}

/** Narrows a range to its visible text. */
export function trim(text: string, { start, end }: Range): Range {
  const piece = text.slice(start, end);
  const rest = piece.trimStart();
  const first = start + piece.length - rest.length;
  return { start: first, end: first + rest.trimEnd().length };
}

/** The ranges between cuts, which are offsets from the start of `range`. */
export function cutRange({ start, end }: Range, cuts: readonly number[]): Range[] {
  return [0, ...cuts].map((cut, at) => ({ start: start + cut, end: at < cuts.length ? start + cuts[at]! : end }));
}

/** A longer "heading" is a paragraph that only looks like one. */
export const longestHeading = 300;

/** Gathers sections as headings and pages go by. Blocks belong in the last one. */
export class Outline {
  readonly sections: Section[];
  private path: { level: number; title: string }[] = [];

  constructor(firstPage: number | null) {
    this.sections = [{ blocks: [], headings: [], page: firstPage, tables: [] }];
  }

  enter(level: number, title: string): void {
    const isNested = level > (this.path.at(-1)?.level ?? 0);
    this.path = [...this.path.filter((heading) => heading.level < level), { level, title }];
    const headings = this.path.map((heading) => heading.title).filter(Boolean);
    const current = this.sections.at(-1)!;
    // A heading with only a subheading under it has no text to make a chunk of.
    if (isNested && current.blocks.every((block) => block.keepsWithNext)) current.headings = headings;
    else this.sections.push({ blocks: [], headings, page: current.page, tables: [] });
  }

  turnPage(): void {
    const { headings, page } = this.sections.at(-1)!;
    this.sections.push({ blocks: [], headings, page: page! + 1, tables: [] });
  }
}

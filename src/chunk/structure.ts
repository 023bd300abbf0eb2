import type { Cutter } from './boundaries.js';

export interface Range {
  start: number;
  end: number;
}

/** A stretch of text that stays whole if it fits. If not, it falls into its children, or is cut in its own ways. */
export interface Block extends Range {
  cuts: readonly Cutter[];
  /** Made as they are read, since a list may have millions. */
  children?: Iterable<Block>;
  /** Code or a table: made of lines, not sentences. */
  verbatim?: boolean;
  /** A heading goes with what follows it. */
  keepsWithNext?: boolean;
  /** A closing tag goes with what it closes. */
  keepsWithPrevious?: boolean;
  /** An overlap that began inside a whole code fence or table would be a broken one. */
  sealed?: boolean;
}

/** No chunk crosses from one section into the next. */
export interface Section extends Range {
  blocks: Iterable<Block>;
  headings: string[];
  page: number | null;
  /** The header row of the table whose rows hold an offset. Offsets must be asked for in ascending order. */
  tableHeaderAt?(offset: number): string | null;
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

/** Follows the headings of a text as they go by. */
export class Outline {
  private path: { level: number; title: string }[] = [];

  get headings(): string[] {
    return this.path.map((heading) => heading.title).filter(Boolean);
  }

  /** A heading with only a subheading under it has no text to make a chunk of, so the two share a section. */
  startsSection(level: number, sectionHasText: boolean): boolean {
    return sectionHasText || level <= (this.path.at(-1)?.level ?? 0);
  }

  enter(level: number, title: string): void {
    this.path = [...this.path.filter((heading) => heading.level < level), { level, title }];
  }
}

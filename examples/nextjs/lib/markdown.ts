import type { Highlight } from 'pg-rag';

type Snippet = { text: string; highlights: Highlight[] };

// Heading marks, fences, code and bold marks, the brackets and targets of links, and the rules of tables.
const markup = /^#+ |^```.*|`|\*\*|!?\[(?=[^\]]*\]\()|\]\([^)]*\)?|\|[-:|]*/gm;

/** A snippet is a piece of the source, too short to parse. This removes the usual marks, and moves the offsets to match. */
export function withoutMarkdown({ text, highlights }: Snippet): Snippet {
  const cuts = [...text.matchAll(markup)];
  const moved = (offset: number): number =>
    cuts.reduce((at, cut) => at - Math.min(cut[0].length, Math.max(0, offset - cut.index)), offset);
  return {
    text: text.replace(markup, ''),
    highlights: highlights
      .map(({ start, end }) => ({ start: moved(start), end: moved(end) }))
      .filter(({ start, end }) => start < end),
  };
}

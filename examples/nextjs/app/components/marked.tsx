import type { Highlight } from 'pg-rag';

/** Marks parts of a text by their offsets. No HTML is parsed, so what a document holds stays text. */
export function Marked({ text, highlights = [] }: { text: string; highlights?: Highlight[] }) {
  const parts = highlights.flatMap(({ start, end }, at) => [
    text.slice(highlights[at - 1]?.end ?? 0, start),
    <mark key={start}>{text.slice(start, end)}</mark>,
  ]);
  return [...parts, text.slice(highlights.at(-1)?.end ?? 0)];
}

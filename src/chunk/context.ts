import type { CountTokens } from './tokens.js';

/** A chunk with what tells a model or a keyword search where it comes from. */
export interface PlacedText {
  title: string | null;
  headings: string[];
  tableHeader: string | null;
  text: string;
}

const contextTokens = 256;

/** The title, headings and table header, as the lines that go before a chunk. */
export function contextOf({ title, headings, tableHeader }: PlacedText): string {
  const path = title && title !== headings[0] ? [title, ...headings] : headings;
  return [path.join(' > '), tableHeader].filter(Boolean).join('\n');
}

/** What is embedded for a chunk. The context gives way to fit the model's limit; the chunk's own text never does. */
export function embeddingInput(chunk: PlacedText, count: CountTokens, maxInputTokens: number | undefined): string {
  const join = (context: string): string => [context, chunk.text].filter(Boolean).join('\n\n');
  let context = contextOf(chunk);
  const fits = (): boolean =>
    count(context, contextTokens) <= contextTokens &&
    (maxInputTokens === undefined || count(join(context), maxInputTokens) <= maxInputTokens);
  while (context && !fits()) context = context.slice(0, Math.floor(context.length * 0.8)).toWellFormed();
  return join(context);
}

// Code comes first, so that an index such as `items[1]` is passed over.
const codeOrCitation = /```[\s\S]*?(?:```|$)|`[^`\n]*`| ?[[【](\d{1,5}(?:\s?[,;–-]\s?\d{1,5}){0,50})[\]】]/g;

/** The text without its citations, and with its code as it was. */
export const removeCitations = (text: string): string =>
  text.replace(codeOrCitation, (match, list) => (list ? '' : match));

/** The passages that a text cites, in the order of first mention. A number that is no passage's is no citation. */
export function findCitations<Source extends { number: number }>(text: string, passages: Source[]): Source[] {
  const cited = Array.from(text.matchAll(codeOrCitation), ([, list]) => list?.split(/[,;]/) ?? [])
    .flat()
    .flatMap((item) => {
      const [first, last = first] = item.split(/[–-]/).map(Number) as [number, number?];
      return last > passages.length ? [] : passages.filter(({ number }) => number >= first && number <= last);
    });
  return [...new Set(cited)];
}

// Which square brackets in an answer cite a source, and which are part of what it says.

// Code and nested lists come first, so that `items[1]` and [[1, 2], [3, 4]] are passed over.
const codeOrNumbers =
  /```[\s\S]*?(?:```|$)|`[^`\n]*`|\[\s*\[[\d\s,.-]*\](?:,\s*\[[\d\s,.-]*\])+\s*\]| ?[[【](\d{1,5}(?:\s?[,;–-]\s?\d{1,5}){0,50})[\]】]/g;

/** The sources that a match cites. There are none unless every number in it could be a source's, each named once. */
function citedBy({ 0: whole, 1: list, index, input }: RegExpExecArray, sources: number): number[] {
  if (!list || /[=∈]/.test(input[index - 1] ?? '')) return [];
  // In "the shape is [3, 4] [1]", the list is the claim.
  if (list.includes(',') && /^ [[【]\d/.test(input.slice(index + whole.length, index + whole.length + 3))) return [];
  const numbers: number[] = [];
  for (const item of list.split(/[,;]/)) {
    const [first, last = first, ...more] = item.split(/[–-]/).map(Number) as [number, ...number[]];
    if (first < 1 || last < first || last > sources || more.length > 0) return [];
    for (let number = first; number <= last; number++) numbers.push(number);
  }
  return new Set(numbers).size === numbers.length ? numbers : [];
}

/** The text without its citations, given the most sources that it can have had. */
export function removeCitations(text: string, sources: number): string {
  let [kept, from] = ['', 0];
  for (const match of text.matchAll(codeOrNumbers)) {
    if (citedBy(match, sources).length === 0) continue;
    kept += text.slice(from, match.index);
    from = match.index + match[0].length;
  }
  return kept + text.slice(from);
}

/** The passages that a text cites, in the order of first mention. They are numbered from 1. */
export function findCitations<Source>(text: string, passages: Source[]): Source[] {
  const numbers = Array.from(text.matchAll(codeOrNumbers), (match) => citedBy(match, passages.length)).flat();
  return Array.from(new Set(numbers), (number) => passages[number - 1]!);
}

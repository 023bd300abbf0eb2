/** Joins the words that the end of a line or a page broke. */
export function joinHyphenated(pages: string[]): string[] {
  const texts = [...pages];
  // The rest of a word that a page break cut moves back to where the word starts.
  for (let at = 0; at + 1 < texts.length; at++) {
    const rest = /\p{L}[-\u00ad\u2010]$/u.test(texts[at]!.slice(-3))
      ? /^\p{Ll}\S*\s*/u.exec(texts[at + 1]!)?.[0]
      : undefined;
    if (!rest) continue;
    texts[at] += `\n${rest.trim()}`;
    texts[at + 1] = texts[at + 1]!.slice(rest.length);
  }
  // A hyphen stays if the document also has the word with it elsewhere, as with "read-only".
  const compounds = new Set(texts.flatMap((text) => text.toLowerCase().match(/(?<!\p{L})\p{L}+-\p{L}+/gu) ?? []));
  const joinWord = (_: string, first: string, second: string): string =>
    compounds.has(`${first}-${second}`.toLowerCase()) || /^\p{Lu}/u.test(second) !== /\p{Lu}$/u.test(first)
      ? `${first}-`
      : first;
  return texts.map((text) => text.replace(/(?<!\p{L})(\p{L}+)[-\u00ad\u2010]\n+(?=(\p{L}+))/gu, joinWord));
}

// Signs that Word stores in its own way: those of symbol fonts, and the layout of formulas.

// The Symbol font's characters, from code 0x20 and from code 0xa0.
const symbolLow = ' !∀#∃%&∋()∗+,−./0123456789:;<=>?≅ΑΒΧΔΕΦΓΗΙϑΚΛΜΝΟΠΘΡΣΤΥςΩΞΨΖ[∴]⊥_‾αβχδεφγηιϕκλμνοπθρστυϖωξψζ{|}∼';
const symbolHigh = '€ϒ′≤⁄∞ƒ♣♦♥♠↔←↑→↓°±″≥×∝∂•÷≠≡≈…⏐⎯↵ℵℑℜ℘⊗⊕∅∩∪⊃⊇⊄⊂⊆∈∉∠∇®©™∏√⋅¬∧∨⇔⇐⇑⇒⇓◊⟨®©™∑';

// Those of Wingdings that say something: ticks, boxes, faces and arrows.
const wingdings = new Map(
  [...'JKLoq¨ßàáâçèûüýþx'].map((code, at) => [code.charCodeAt(0), '☺😐☹☐☐☐←→↑↓←→✗✓☒☑☒'.match(/./gu)![at]!]),
);

export const isSymbolFont = (font: string): boolean => /^(symbol$|w[ie][nb]g?dings)/i.test(font);

/** The character that a symbol font draws for a code. Ornaments become a bullet. */
export function symbol(font: string, code: number): string {
  if (!isSymbolFont(font) || (code > 0xff && code >> 8 !== 0xf0)) return String.fromCharCode(code);
  const byte = code & 0xff;
  if (byte <= 0x20) return ' ';
  if (/^symbol$/i.test(font)) return symbolLow[byte - 0x20] ?? symbolHigh[byte - 0xa0] ?? (byte === 0xf2 ? '∫' : '•');
  return (/^wingdings$/i.test(font) && wingdings.get(byte)) || '•';
}

/** What stands before and after a part of a formula, so that a half does not become 12. */
export const formulaMarks = new Map<string, [string, string]>([
  ['num', ['(', ')/']],
  ['den', ['(', ')']],
  ['sup', ['^(', ')']],
  ['sub', ['_(', ')']],
  ['lim', ['_(', ')']],
  ['rad', ['√(', ')']],
  ['deg', ['degree ', ' of ']],
  ['d', ['(', ')']],
  ['mr', ['', '; ']],
  ['e', ['', ' ']],
  ['fName', ['', ' ']],
]);

// Brings text to one Unicode form, and remembers where each character came from.

export interface Normalized {
  text: string;
  /** For each code unit, the offsets of its source. They are absent if the text did not change. */
  source?: { starts: number[]; ends: number[] };
}

// Half-width voicing marks and Hangul vowels and finals combine with what precedes them, as marks do.
const combining = String.raw`\p{M}\uff9e\uff9f\u1160-\u11ff`;
const beyondNfkc = String.raw`[\p{Cf}\p{Variation_Selector}\u2010\u066b\u066c\u318d]|[^\P{Nd}0-9]`;
// Normalising is quadratic in the length of a run of marks, so it gets 30 at a time.
const changeable = new RegExp(`[^${combining}]?[${combining}]{1,30}|[^\\P{CWKCF}A-Z]|${beyondNfkc}`, 'gu');
const needsCare = new RegExp(`${beyondNfkc}|\\p{M}{31}`, 'u');
const digit = /\p{Nd}/u;
const punctuation: Record<string, string> = { '\u2010': '-', '\u066b': '.', '\u066c': ',' };

/** NFKC with ASCII digits and no invisible characters. Letter case is kept. */
export function normalize(text: string): Normalized {
  if (!/[^\0-\x7f]/.test(text) || (!needsCare.test(text) && text.normalize('NFKC') === text)) return { text };
  const starts: number[] = [];
  const ends: number[] = [];
  const known = new Map<string, string>();
  let done = 0;
  const keepUpTo = (offset: number): void => {
    for (; done < offset; done++) {
      starts.push(done);
      ends.push(done + 1);
    }
  };
  const normal = text.replace(changeable, (cluster: string, offset: number) => {
    const replacement = known.get(cluster) ?? normalizeCluster(cluster);
    known.set(cluster, replacement);
    if (replacement === cluster) return cluster;
    keepUpTo(offset);
    done += cluster.length;
    for (let unit = 0; unit < replacement.length; unit++) {
      starts.push(offset);
      ends.push(done);
    }
    return replacement;
  });
  keepUpTo(text.length);
  return { text: normal, source: { starts, ends } };
}

function normalizeCluster(cluster: string): string {
  return (
    cluster
      // Normalising would fuse these with their neighbour, as in "Acme™" or "6½". Korean lists use U+318D as a dot.
      .replace(/[™℠¼-¾⅐-⅞\u200b\u318d]/g, (sign) => (sign === '\u318d' ? ' ' : ` ${sign} `))
      .normalize('NFKC')
      .replace(/[\p{Cf}\p{Variation_Selector}]/gu, '')
      .replace(/[\u2010\u066b\u066c]/g, (sign) => punctuation[sign]!)
      .replace(/[^\P{Nd}0-9]/gu, asciiDigit)
  );
}

/** Unicode gives every script's digits ten code points in a row, from zero. */
function asciiDigit(character: string): string {
  const code = character.codePointAt(0)!;
  let zero = code;
  while (digit.test(String.fromCodePoint(zero - 1))) zero--;
  return String((code - zero) % 10);
}

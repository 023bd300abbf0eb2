// The numbers of lists and headings. Files store the rules, and the word processor does the counting.

export const bullet = '-';

export interface Level {
  start: number;
  /** As DOCX names it, such as `lowerRoman`. */
  format: string;
  /** `%1` stands for the number of the top level, as in `%1.%2`. */
  text: string;
  /** Only this many levels from the top restart it. By default, all above it do. */
  restartedBy?: number | undefined;
  /** All its numbers are shown in digits. */
  legal?: boolean | undefined;
}

export const deepestLevel = 9;

export class Counter {
  private readonly values: (number | undefined)[] = [];

  /** Counts an item and returns its label. `value` is given when the count starts again. */
  next(levels: (Level | undefined)[], depth: number, onUnknown: (format: string) => void, value?: number): string {
    const { values } = this;
    const level = levels[depth];
    if (!level) return bullet;
    for (let above = 0; above < depth; above++) values[above] ??= levels[above]?.start ?? 1;
    values[depth] = value ?? (values[depth] ?? level.start - 1) + 1;
    for (let below = depth + 1; below < values.length; below++)
      if (depth < (levels[below]?.restartedBy ?? below)) values[below] = undefined;
    if (level.format === 'bullet') return bulletFor(level.text);
    const label = level.text.replace(/%(10|[1-9])/g, (_, place) => {
      const { format = 'decimal', start = 1 } = levels[place - 1] ?? {};
      const shown = level.legal && format !== 'decimalZero' ? 'decimal' : format;
      const number = values[place - 1] ?? start;
      if (!numerals.has(shown)) onUnknown(shown);
      return (number > 0 || !shown.includes('Letter') ? numerals.get(shown)?.(number) : undefined) ?? String(number);
    });
    return label.replace(/\s+/g, ' ').trim();
  }
}

/** A bullet is only an ornament, unless it is a box to tick. */
export const bulletFor = (sign: string): string => (/^[☑☒]$/.test(sign) ? '[x]' : sign === '☐' ? '[ ]' : bullet);

export const unknownFormat = (format: string): string =>
  `Its list numbers in the format ${JSON.stringify(format.slice(0, 40))} were read as 1, 2, 3.`;

/** Undefined for a number that the format cannot show. */
type Numeral = (number: number) => string | undefined;

const oneOf =
  (signs: string): Numeral =>
  (number) =>
    signs[number - 1];

// After z, Word goes on with aa, bb, cc.
const letters =
  (alphabet: string): Numeral =>
  (number) =>
    number < 1000 ? alphabet[(number - 1) % alphabet.length]?.repeat(Math.ceil(number / alphabet.length)) : undefined;

// After z, OpenDocument goes on with aa, ab, ac.
const sequence = (number: number): string =>
  number < 1 ? '' : sequence(Math.floor((number - 1) / 26)) + String.fromCharCode(97 + ((number - 1) % 26));

const digits =
  (signs: string): Numeral =>
  (number) =>
    String(number).replace(/\d/g, (digit) => signs[Number(digit)]!);

function roman(number: number): string | undefined {
  if (number < 1 || number > 3999) return undefined;
  const shapes = ['', '0', '00', '000', '01', '1', '10', '100', '1000', '02'];
  return [...String(number).padStart(4, '0')]
    .map((digit, at) => shapes[Number(digit)]!.replace(/\d/g, (sign) => 'ivxlcdm'[6 - 2 * at + Number(sign)]!))
    .join('');
}

function counting(number: number): string | undefined {
  if (number < 1 || number > 99) return undefined;
  const sign = (digit: number): string => '一二三四五六七八九'[digit - 1] ?? '';
  const tens = Math.floor(number / 10);
  return (tens > 1 ? sign(tens) : '') + (tens > 0 ? '十' : '') + sign(number % 10);
}

const capitalized = (words: string): Numeral => {
  const list = words.split(' ');
  return (number) => list[number - 1]?.replace(/^./, (first) => first.toUpperCase());
};

const upper =
  (numeral: Numeral): Numeral =>
  (number) =>
    numeral(number)?.toUpperCase();

const [latin, russian] = [letters('abcdefghijklmnopqrstuvwxyz'), letters('абвгдежзиклмнопрстуфхцчшщыэюя')];

const numerals = new Map(
  Object.entries<Numeral>({
    'decimal decimalHalfWidth': String,
    'none bullet': () => '',
    decimalZero: (number) => String(number).padStart(2, '0'),
    lowerLetter: latin,
    upperLetter: upper(latin),
    lowerLetterSequence: sequence,
    upperLetterSequence: upper(sequence),
    lowerRoman: roman,
    upperRoman: upper(roman),
    russianLower: russian,
    russianUpper: upper(russian),
    ordinal: (number) => number + (/1\d$/.test(`${number}`) ? 'th' : (['th', 'st', 'nd', 'rd'][number % 10] ?? 'th')),
    cardinalText: capitalized(
      'one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen twenty',
    ),
    ordinalText: capitalized(
      'first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth thirteenth fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth',
    ),
    'decimalEnclosedCircle decimalEnclosedCircleChinese': oneOf('①②③④⑤⑥⑦⑧⑨⑩⑪⑫⑬⑭⑮⑯⑰⑱⑲⑳'),
    'decimalFullWidth decimalFullWidth2': digits('０１２３４５６７８９'),
    ideographDigital: digits('〇一二三四五六七八九'),
    ideographTraditional: oneOf('甲乙丙丁戊己庚辛壬癸'),
    'chineseCounting chineseCountingThousand japaneseCounting taiwaneseCounting taiwaneseCountingThousand': counting,
    ganada: oneOf('가나다라마바사아자차카타파하'),
  }).flatMap(([formats, numeral]) => formats.split(' ').map((format) => [format, numeral] as const)),
);

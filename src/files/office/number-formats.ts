// Numbers and dates as Excel shows them.

import { format, getFormatFromId, isDateFormat, isValidFormat } from 'numfmt';

export interface NumberFormat {
  isDate: boolean;
  show(value: number): string;
}

const daysFrom1900To1904 = 1462;

// Excel turns a long number into 1.23457E+12, by which nobody could find an order or a phone number.
const showGeneral = (value: number): string => {
  if (Number.isSafeInteger(value)) return String(value);
  return Math.abs(value) >= 1e11 ? String(Number(value.toPrecision(15))) : format('General', value);
};

export const general: NumberFormat = { isDate: false, show: showGeneral };

/** The short date follows the computer that opens the file, so it is written in the order that nobody misreads. */
export const builtInPattern = (id: number): string =>
  (getFormatFromId(id) || 'General').replace('m/d/yyyy', 'yyyy-mm-dd');

/** Undefined if the pattern is not understood. */
export function numberFormat(pattern: string, is1904: boolean): NumberFormat | undefined {
  if (/^(general|@|)$/i.test(pattern)) return general;
  if (!isValidFormat(pattern)) return undefined;
  if (!isDateFormat(pattern)) {
    // The language in a currency's tag does not change the separators that Excel shows.
    const neutral = pattern.replace(/(\[\$[^\]-]*)-[^\]]*\]/g, '$1]').replaceAll('[$]', '');
    return { isDate: false, show: (value) => format(neutral, value) };
  }
  const isDuration = /\[(h+|m+|s+)\]/i.test(pattern);
  const offset = is1904 && !isDuration ? daysFrom1900To1904 : 0;
  // Timesheets use the 1904 system because it shows negative times. On the clock, -1:30 would be 22:30.
  const show = (value: number): string => (is1904 && value < 0 ? `-${show(-value)}` : format(pattern, value + offset));
  return { isDate: true, show };
}

/** The serial number of a date that is stored as ISO 8601 text. */
export function serialOf(text: string, is1904: boolean): number {
  const local = text.replace(/Z$/, '');
  if (/^\d\d:/.test(local)) return Date.parse(`1970-01-01T${local}Z`) / 86_400_000;
  const days = (Date.parse(local.includes('T') ? `${local}Z` : local) - Date.UTC(1899, 11, 30)) / 86_400_000;
  return days - (is1904 ? daysFrom1900To1904 : 0);
}

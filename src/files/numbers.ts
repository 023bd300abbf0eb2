/** A whole number that a JavaScript number cannot hold, or any that is out of its range. */
export function isOutOfRange(source: string): boolean {
  const value = Number(source);
  if (/^[-+]?\d+$/.test(source)) return !Number.isSafeInteger(value);
  return Math.abs(value) === Number.POSITIVE_INFINITY || (value === 0 && /^[^e]*[1-9]/i.test(source));
}

/** Programs print a floating-point number with up to 17 digits. More than that would be rounded away. */
export const hasTooManyDigits = (source: string): boolean =>
  /^0*[1-9]\d{17,}?(?<!0)/.test(source.replace(/e.*|\D/gi, ''));

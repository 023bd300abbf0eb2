// Why a server refused a request, in its own words.

const longestReason = 400;
/** A run of this many characters that is also in the request counts as quoted from it. */
const quotedRun = 12;
const keyLike = /\b(?:sk-|hf_|AIza|Bearer )\S+|(?=[\w-]*\d)[\w-]*[a-z\d]{20}[\w-]*/gi;

/** The message in an error body of any common shape. Other fields are left out, since some repeat the input. */
export function reasonIn(body: unknown, depth = 0): string {
  if (typeof body === 'string') return body;
  if (typeof body !== 'object' || body === null || depth > 5) return '';
  const { error, message, detail, msg } = body as Record<string, unknown>;
  const parts: unknown[] = Array.isArray(body) ? body.slice(0, 3) : [message, detail, msg, error];
  return parts.map((part) => reasonIn(part, depth + 1)).find(Boolean) ?? '';
}

/** One short line, without keys and without anything that it quotes from `secrets`. */
export function redact(reason: string, secrets: readonly string[]): string {
  const flatten = (text: string): string => text.replace(/(?:\\[nrt]|[\s\p{C}])+/gu, ' ').trim();
  const line = flatten(reason.slice(0, 10 * longestReason)).slice(0, 2 * longestReason);
  const hidden = Array<boolean>(line.length).fill(false);
  const hide = (at: number, length: number): unknown => hidden.fill(true, at, at + length);
  const flat = secrets.map(flatten).filter(Boolean);
  const all = flat.join('\n');
  for (let at = 0; at + quotedRun <= line.length; at++)
    if (all.includes(line.slice(at, at + quotedRun))) hide(at, quotedRun);
  for (const secret of flat.filter(({ length }) => length < quotedRun)) {
    for (let at = line.indexOf(secret); at >= 0; at = line.indexOf(secret, at + 1))
      if (!/\w/.test(line.charAt(at - 1) + line.charAt(at + secret.length))) hide(at, secret.length);
  }
  for (const { 1: mark, 2: inner, index } of line.matchAll(/(['"`])(.+?)\1/g))
    if (all.includes(inner!) || /\\[ux]/.test(inner!)) hide(index + mark!.length, inner!.length);
  for (const { 0: key, index } of line.matchAll(keyLike)) hide(index, key.length);
  const shown = hidden.map((isHidden, at) => (!isHidden ? line[at] : hidden[at - 1] ? '' : '[…]')).join('');
  return shown.length > longestReason ? `${shown.slice(0, longestReason).toWellFormed()}…` : shown;
}

import { isPlainObject } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { hasTooManyDigits, isOutOfRange } from './numbers.js';
import { lineAt, unreadable } from './problem.js';
import type { SourceRecord } from './records.js';

const toFields = (value: unknown): Record<string, unknown> => (isPlainObject(value) ? value : { text: value });

/** The punctuation, numbers and other words of JSON. A string is given as its opening quote. */
function* tokensOf(text: string): Iterable<{ token: string; index: number }> {
  const next = /[^\s"{}[\],:]+|\S/g;
  const inString = /\\.|"/gs;
  for (let match = next.exec(text); match; match = next.exec(text)) {
    if (match[0] === '"') {
      inString.lastIndex = next.lastIndex;
      let found = inString.exec(text);
      while (found && found[0] !== '"') found = inString.exec(text);
      next.lastIndex = found ? inString.lastIndex : text.length;
    }
    yield { token: match[0], index: match.index };
  }
}

/** Parses JSON, and keeps as strings the numbers that would turn into others. */
async function parseExactly(text: string, onChange: (message: string) => void): Promise<unknown> {
  const value: unknown = JSON.parse(text);
  if (!/\d[\d.]{15}|\de[-+]?\d{3}/i.test(text)) return value;
  let quoted = '';
  let copied = 0;
  let previous = 0;
  let field = 'The list';
  let count = 0;
  for (const { token, index } of tokensOf(text)) {
    if (++count % 4096 === 0) await yieldIfBusy();
    if (token === ':') field = text.slice(previous, Math.min(index, previous + 80)).trim();
    previous = index;
    if (!/^-?\d/.test(token)) continue;
    if (isOutOfRange(token)) {
      onChange(`Numbers that are too large to read exactly were kept as strings. ${field} has the first.`);
      quoted += `${text.slice(copied, index)}"${token}"`;
      copied = index + token.length;
    } else if (hasTooManyDigits(token)) {
      onChange(`Numbers of over 17 digits were rounded. ${field} has the first. Write them as strings.`);
    }
  }
  return copied === 0 ? value : JSON.parse(quoted + text.slice(copied));
}

/** Passes on the first notice of each kind. */
function oncePerKind(onNotice: (message: string) => void): (message: string) => void {
  const seen = new Set<string>();
  return (message) => {
    const kind = message.slice(0, message.indexOf('.'));
    if (!seen.has(kind)) onNotice(message);
    seen.add(kind);
  };
}

/** The engine gives no position for a token that stands where a value should. */
async function describeError(text: string, { message }: Error): Promise<string> {
  let position = Number(/ JSON at position (\d+)[^"]*$/.exec(message)?.[1] ?? text.trimEnd().length);
  let previous = { token: ':', index: 0 };
  let count = 0;
  for (const { token, index } of tokensOf(text)) {
    if (++count % 4096 === 0) await yieldIfBusy();
    if (index > position) break;
    if (previous.token === ',' && /^[\]}]$/.test(token))
      return `at line ${lineAt(text, previous.index)}. Remove the comma before the ${token}`;
    const startsValue = /^(["{[]|-?\d.*|true|false|null)$/.test(token);
    const needsValue = /^[,:]$/.test(previous.token) || (previous.token === '[' && token !== ']');
    if (needsValue && !startsValue) position = index;
    previous = { token, index };
  }
  return `at line ${lineAt(text, position)}`;
}

export async function parseJsonLines(text: string, onNotice: (message: string) => void): Promise<SourceRecord[]> {
  const records: SourceRecord[] = [];
  const onChange = oncePerKind(onNotice);
  for (let start = 0, line = 1; start < text.length; line++) {
    await yieldIfBusy();
    const end = text.indexOf('\n', start) + 1 || text.length;
    const source = text.slice(start, end);
    start = end;
    if (source.trim() === '') continue;
    try {
      records.push({ line, fields: toFields(await parseExactly(source, onChange)) });
    } catch (cause) {
      throw unreadable(`Line ${line} is not valid JSON.`, cause);
    }
  }
  return records;
}

/** An array of records, an object that only wraps one, or a single record. */
export async function parseJson(text: string, onNotice: (message: string) => void): Promise<SourceRecord[]> {
  let value: unknown;
  try {
    value = await parseExactly(text, oncePerKind(onNotice));
  } catch (cause) {
    // Exports of JSON Lines are often named .json.
    if (/^\s*\{.*\}[ \t]*\n\s*\{/.test(text.slice(0, 2 ** 20))) return parseJsonLines(text, onNotice);
    throw unreadable(`It is not valid JSON, ${await describeError(text, cause as Error)}.`, cause);
  }
  if (isPlainObject(value)) {
    const isList = (item: unknown): boolean => Array.isArray(item) && item.length > 0 && item.every(isPlainObject);
    const [list, ...otherLists] = Object.entries(value).filter(([, item]) => isList(item));
    const others = Object.entries(value).filter(([, item]) => !isList(item));
    // Beside the list, a wrapper has only such things as a count or a cursor. Any words make it a record itself.
    if (
      list &&
      otherLists.length === 0 &&
      others.every(
        ([name, item]) => !/^(id|title|text|content|body)$/i.test(name) && !/[^!-~]/.test(JSON.stringify(item)),
      )
    ) {
      if (others.length > 0)
        onNotice(`Its records were taken from ${JSON.stringify(list[0])}. The other keys are no records.`);
      value = list[1];
    }
  }
  return (Array.isArray(value) ? value : [value]).map((item) => ({ fields: toFields(item) }));
}

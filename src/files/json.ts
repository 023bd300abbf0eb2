import { isPlainObject } from '../support/clean.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { lineAt, unreadable } from './problem.js';
import type { SourceRecord } from './records.js';

const toFields = (value: unknown): Record<string, unknown> => (isPlainObject(value) ? value : { text: value });

export async function parseJsonLines(text: string): Promise<SourceRecord[]> {
  const records: SourceRecord[] = [];
  for (let start = 0, line = 1; start < text.length; line++) {
    await yieldIfBusy();
    const end = text.indexOf('\n', start) + 1 || text.length;
    const source = text.slice(start, end);
    start = end;
    if (source.trim() === '') continue;
    try {
      records.push({ line, fields: toFields(JSON.parse(source)) });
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
    value = JSON.parse(text);
  } catch (cause) {
    // Exports of JSON Lines are often named .json.
    if (/^\s*\{.*\}[ \t]*\n\s*\{/.test(text.slice(0, 2 ** 20))) return parseJsonLines(text);
    const position = /position (\d+)/.exec((cause as Error).message)?.[1];
    throw unreadable(`It is not valid JSON${position ? `, at line ${lineAt(text, Number(position))}` : ''}.`, cause);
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

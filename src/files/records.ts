// Records of CSV and JSON to documents.

import { isPlainObject, quote } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { normalizeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { hasTooManyDigits, isOutOfRange } from './numbers.js';
import { unreadable } from './problem.js';

export interface SourceRecord {
  fields: Record<string, unknown>;
  line?: number;
}

/** Which fields of a CSV or JSON record are what. Names match whatever their case. */
export interface RecordFields {
  /** Default: `id` or `_id`, else the record's number. */
  id?: string;
  /** Default: `title`. */
  title?: string;
  /** Default: `text`, `content` or `body`, else every field but the id and title, as "name: value" lines. */
  text?: string[];
  /** Default: every field that is not the id, the title or a named text field, unless it is a long text. */
  metadata?: string[];
  /** Fields to store as numbers, for range filters. CSV values are otherwise strings. */
  numbers?: string[];
}

const longestDefaultMetadata = 500;

export async function toDocuments(
  records: SourceRecord[],
  chosen: RecordFields,
  onNotice: (message: string) => void,
): Promise<Extracted[]> {
  if (records.length === 0) return [];
  const seen = new Set<string>();
  for (const { fields } of records) {
    await yieldIfBusy();
    for (const name of Object.keys(fields)) seen.add(name);
  }
  const names = [...seen];
  const find = (wanted: string): string | undefined =>
    names.includes(wanted) ? wanted : names.find((name) => name.trim().toLowerCase() === wanted.toLowerCase());
  const need = (wanted: string): string => {
    const name = find(wanted);
    if (name === undefined)
      throw unreadable(
        `No record has the field ${quote(wanted)}. They have ${names.slice(0, 30).map(quote).join(', ')}.`,
      );
    return name;
  };
  const firstOf = (...usual: string[]): string | undefined => usual.map(find).find((name) => name !== undefined);

  const title = chosen.title === undefined ? firstOf('title') : need(chosen.title);
  const usualText = ['text', 'content', 'body'].flatMap((name) => find(name) ?? []);
  const chosenText = chosen.text?.map(need);
  const [metadata, numbers] = [chosen.metadata?.map(need), new Set(chosen.numbers?.map(need))];
  let id = chosen.id === undefined ? firstOf('id', '_id') : need(chosen.id);
  const problem = id === undefined ? undefined : await findIdProblem(records, id);
  if (problem && chosen.id !== undefined) throw unreadable(problem);
  if (problem) {
    onNotice(`${problem} Records are numbered instead.`);
    id = undefined;
  }

  for (const name of numbers) {
    const at = records.findIndex((record) => isInexact(fieldOf(record, name)));
    if (at !== -1) onNotice(`${place(records[at]!, at)} has a number in ${quote(name)} that was rounded.`);
  }

  const toDocument = (record: SourceRecord, at: number): Extracted => {
    const entries = Object.entries(record.fields).filter(([, value]) => value !== undefined);
    const own = usualText.find((name) => show(fieldOf(record, name)) !== '');
    const text = chosenText ?? (own === undefined ? undefined : [own]);
    const rest = entries.filter(([name]) => name !== id && name !== title && !text?.includes(name));
    const isLong = ([, value]: [string, unknown]): boolean => show(value).length > longestDefaultMetadata;
    // What is too long for metadata joins the text, so that by default nothing is lost.
    const labelled = text === undefined ? rest : chosen.text ? [] : rest.filter(isLong);
    const parts = [...(text ?? []).map((name) => show(fieldOf(record, name))), labelledLines(labelled)];
    const kept = metadata
      ? entries.filter(([name]) => metadata.includes(name))
      : rest.filter((entry) => !isLong(entry));
    return {
      record: id === undefined ? String(at + 1) : show(fieldOf(record, id)),
      title: title === undefined ? undefined : show(fieldOf(record, title)),
      text: parts.filter(Boolean).join('\n\n'),
      format: 'text',
      metadata: Object.fromEntries(
        kept.map(([name, value]) => [name, numbers.has(name) ? toNumber(value, name, record, at) : value]),
      ),
    };
  };
  const documents: Extracted[] = [];
  for (const [at, record] of records.entries()) {
    await yieldIfBusy();
    documents.push(toDocument(record, at));
  }
  return documents;
}

const fieldOf = ({ fields }: SourceRecord, name: string): unknown =>
  Object.hasOwn(fields, name) ? fields[name] : undefined;

const isInexact = (value: unknown): boolean =>
  typeof value === 'string' && (isOutOfRange(value) || hasTooManyDigits(value));

const place = ({ line }: SourceRecord, at: number): string => (line ? `Line ${line}` : `Record ${at + 1}`);

function show(value: unknown): string {
  if (Array.isArray(value)) return value.map(show).join(value.some(isPlainObject) ? '\n' : ', ');
  if (isPlainObject(value)) return labelledLines(Object.entries(value));
  return normalizeText(String(value ?? '')).trim();
}

function labelledLines(entries: [string, unknown][]): string {
  const shown = entries.map(([name, value]) => [name, show(value)]);
  return shown.flatMap(([name, value]) => (value ? `${name}: ${value}` : [])).join('\n');
}

async function findIdProblem(records: SourceRecord[], field: string): Promise<string | undefined> {
  const seen = new Set<string>();
  for (const [at, record] of records.entries()) {
    await yieldIfBusy();
    const id = show(fieldOf(record, field));
    if (id === '') return `${place(record, at)} has no ${quote(field)}.`;
    if (seen.has(id)) return `${place(record, at)} repeats the ${quote(field)} ${quote(id)}.`;
    seen.add(id);
  }
  return undefined;
}

function toNumber(value: unknown, field: string, record: SourceRecord, at: number): unknown {
  if (typeof value !== 'string') return value;
  if (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(value)) return Number(value);
  throw unreadable(
    `${place(record, at)} has ${quote(value)} in ${quote(field)}. Write numbers with a decimal point and no grouping.`,
  );
}

// The tools' results. Each is JSON, so that stored text cannot pass for anything else, and fits the token budget.

import { chunkText, type Hit, RagError, type StoredDocument } from '../index.js';
import { counted, escapeControls } from './output.js';

// Few tokens are longer, and this bounds the work on a huge text.
const charactersPerToken = 16;

const toJson = (value: unknown): string => escapeControls(JSON.stringify(value));

/** A text is within `maxTokens` if the chunker leaves it in one piece. */
async function fits(value: unknown, maxTokens: number): Promise<boolean> {
  const json = toJson(value);
  if (Buffer.byteLength(json) <= maxTokens) return true;
  if (json.length > charactersPerToken * maxTokens) return false;
  return (await chunkText(json, { format: 'text', maxTokens, overlapTokens: 0 })).length === 1;
}

/** The fields that have a value. One that would crowd out the text is named in `omitted` instead. */
async function details(fields: Record<string, unknown>, budget: number): Promise<object> {
  const kept: Record<string, unknown> = {};
  const omitted: string[] = [];
  for (const [name, value] of Object.entries(fields)) {
    if (value === null || (typeof value === 'object' && Object.keys(value).length === 0)) continue;
    if (await fits(value, Math.floor(budget / 5))) kept[name] = value;
    else omitted.push(name);
  }
  return omitted.length > 0 ? { ...kept, omitted } : kept;
}

/** The result for as much of the start of `text` as fits. */
async function fitText(text: string, budget: number, resultFor: (part: string) => object): Promise<string> {
  let [low, high] = [0, Math.min(text.length, charactersPerToken * budget)];
  if (high === text.length && (await fits(resultFor(text), budget))) return toJson(resultFor(text));
  // A cut never parts a surrogate pair.
  const cut = (length: number): string => text.slice(0, text.codePointAt(length - 1)! > 0xffff ? length + 1 : length);
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (await fits(resultFor(cut(middle)), budget)) low = middle;
    else high = middle - 1;
  }
  if (low > 0) return toJson(resultFor(cut(low)));
  throw new RagError(
    'LIMIT_EXCEEDED',
    "The document's id leaves no room for text. The server needs a larger --token-budget.",
  );
}

export async function documentResult(
  { id, title, metadata, text }: StoredDocument,
  offset: number,
  budget: number,
): Promise<string> {
  const { length } = text;
  if (offset > length)
    throw new RagError('INVALID_ARGUMENT', `offset is ${offset}, but the document ends at ${length}.`);
  const head = { id, ...(await details({ title, metadata }, budget)), length, offset };
  return fitText(text.slice(offset), budget, (part) => {
    const nextOffset = offset + part.length;
    const more = { nextOffset, note: 'There is more. Call get with nextOffset as the offset.' };
    return { ...head, text: part, ...(nextOffset < length && more) };
  });
}

/** The best passages that fit whole. If none does, the start of the best. */
export async function searchResult(hits: Hit[], budget: number): Promise<string> {
  if (hits.length === 0) return toJson({ passages: [] });
  const passages = await Promise.all(
    hits.map(async ({ documentId, title, headings, page, tableHeader = null, metadata, start, text }) => ({
      id: documentId,
      ...(await details({ title, headings, page, tableHeader, metadata }, budget)),
      offset: start,
      text,
    })),
  );
  const resultFor = (shown: object[], ...notes: string[]): object => {
    const left = passages.length - shown.length;
    if (left > 0) notes.push(`${counted(left, 'more passage')} did not fit the token budget.`);
    return { passages: shown, ...(notes.length > 0 && { note: notes.join(' ') }) };
  };
  let count = 0;
  while (count < passages.length && (await fits(resultFor(passages.slice(0, count + 1)), budget))) count++;
  if (count > 0) return toJson(resultFor(passages.slice(0, count)));
  const best = passages[0]!;
  return fitText(best.text, budget, (text) =>
    resultFor(
      [{ ...best, text, nextOffset: best.offset + text.length }],
      'This passage is cut short. Call get with nextOffset as the offset.',
    ),
  );
}

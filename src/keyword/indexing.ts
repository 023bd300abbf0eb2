// From a chunk's text to its terms. Stored tsvectors depend on every rule here.

import { createHash } from 'node:crypto';
import type { PlacedText } from '../chunk/context.js';
import type { Analyzer } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { mapYielding } from '../support/event-loop.js';
import { analyzeV1 } from './analysis-v1.js';
import { analyzeV2 } from './analysis-v2.js';
import type { Stems } from './stems.js';
import { marked, stemWords, titleTerm } from './stems.js';
import type { ChunkNumber, TermChanges } from './terms.js';
import type { TextRole, Tokens } from './tokens.js';
import type { Positions } from './tsvector.js';
import { headingsStart, lastPosition, titleStart, toTsvector } from './tsvector.js';

/** The third version finds the same words as the second, but stores them as written and not as stems. */
export function analyze({ language, version }: Analyzer, text: string, role: TextRole): Tokens {
  return version === 1 ? analyzeV1(text, language) : analyzeV2(text, language, role);
}

export function* textsOf(all: Iterable<Tokens>): Generator<string> {
  for (const { words, variants } of all) {
    for (const { text } of words) yield text;
    for (const { text } of variants) yield text;
  }
}

/** A label in every chunk of a namespace, by which the GIN index of earlier versions tells tenants apart. */
export function scopeLabel({ collection, namespace }: NamespaceTransaction): string {
  return `#${createHash('sha256').update(`${collection.id}:${namespace}`).digest('hex').slice(0, 12)}`;
}

type IndexedText = PlacedText & { documentId: string };

interface Field {
  tokens: Tokens;
  first: number;
  last: number;
}

const mostPositions = 255;
// Only a chunk near the limit on size can have more, and they would take its tsvector past Postgres's 1 MB.
const mostVariants = 30_000;
const longestTitleTerm = 200;
// The end of an id such as `legal/clauses.docx`, but not of an email address.
const fileName = /(?<=^|[/\\])[^/\\@]{1,200}\.[A-Za-z][A-Za-z\d]{0,7}$/;

function fieldsOf(language: string, chunk: IndexedText, seen: Map<string, Tokens>): Field[] {
  const { documentId, title, headings, tableHeader, text } = chunk;
  const fields: Field[] = [];
  const add = (texts: (string | null | undefined)[], start: number, last: number): void => {
    let first = start;
    for (const one of texts) {
      if (!one) continue;
      const tokens = seen.get(one) ?? analyzeV2(one, language, 'document');
      if (one !== text) seen.set(one, tokens);
      tokens.variants.length = Math.min(tokens.variants.length, mostVariants);
      fields.push({ tokens, first, last });
      // The gap keeps a phrase from running from one into the next.
      first += tokens.words.length + 1;
    }
  };
  const name = fileName.exec(documentId)?.[0];
  add([title], titleStart, lastPosition);
  add(title && title === headings[0] ? headings.slice(1) : headings, headingsStart, titleStart - 10);
  add([text, tableHeader, name === title ? null : name], 1, headingsStart - 10);
  return fields;
}

/** A chunk's terms, and its length, which leaves out stop words. Undefined if `stems` lacks one of its words. */
function termsOf(fields: Field[], stems: Stems): { terms: Positions; length: number } | undefined {
  const terms: Positions = new Map();
  const add = (term: string, position: number): void => {
    const list = terms.get(term);
    if (!list) terms.set(term, [position]);
    else if (list.length < mostPositions && list[list.length - 1] !== position) list.push(position);
  };
  for (const { tokens, first, last } of fields) {
    const { words, variants } = tokens;
    for (let at = 0; at < words.length; at++) add(words[at]!.text, Math.min(last, first + at));
    const placed = new Set<string>();
    for (const variant of variants) {
      const own = stems.get(words[variant.first]!.text);
      if (!own) return undefined;
      // A stop word has only its literal variant, and any other word has all but that.
      if ((own.length === 0 && variant.first === variant.last) !== (variant.kind === 'literal')) continue;
      const others = variant.kind === 'literal' ? [variant.text] : stems.get(variant.text);
      if (!others) return undefined;
      const position = Math.min(last, first + variant.first);
      const key = `${position} ${others}`;
      if (others.every((stem) => own.includes(stem)) || placed.has(key)) continue;
      placed.add(key);
      if (!terms.get(marked(variant.text))?.includes(position)) add(marked(variant.text), position);
    }
    const title = first === titleStart && words.length > 0 && titleTerm(words);
    if (title && title.length <= longestTitleTerm) add(title, lastPosition);
  }
  let length = 0;
  for (const [term, positions] of terms) {
    const counts = term[0] === '~' || term[0] === '=' ? Number(term[0] === '~') : stems.get(term)?.length;
    if (counts === undefined) return undefined;
    if (counts > 0) length += positions.length;
  }
  return { terms, length };
}

/** The keyword columns of each chunk. Their postings are added to `changes`. */
export async function indexChunks(
  tx: NamespaceTransaction,
  chunks: IndexedText[],
  numbers: ChunkNumber[],
  changes: TermChanges,
): Promise<{ tsv: string; length: number }[]> {
  const { language } = tx.collection;
  const seen = new Map<string, Tokens>();
  const label = scopeLabel(tx);
  const finish = (at: number, fields: Field[], stems: Stems): { tsv: string; length: number } | undefined => {
    const found = termsOf(fields, stems);
    if (found) changes.addChunk(1, found.terms, found.length, numbers[at]);
    return found && { tsv: toTsvector(found.terms, label), length: found.length };
  };
  // A chunk whose words are all known is finished at once, so that its tokens are garbage while that is still cheap.
  const known = await stemWords(tx.collection, language, [], tx.query);
  const waiting = new Map<number, Field[]>();
  const columns = await mapYielding(chunks, (chunk, at) => {
    const fields = fieldsOf(language, chunk, seen);
    return finish(at, fields, known) ?? void waiting.set(at, fields);
  });
  const unknown = new Set([...waiting.values()].flat().map(({ tokens }) => tokens));
  const stems = await stemWords(tx.collection, language, textsOf(unknown), tx.query);
  await mapYielding([...waiting], ([at, fields]) => {
    columns[at] = finish(at, fields, stems);
  });
  return columns as { tsv: string; length: number }[];
}

/** Looks up the chunks' new words now, beside other statements, so that `indexChunks` needs no round trip. */
export async function stemAhead(tx: NamespaceTransaction, chunks: IndexedText[]): Promise<void> {
  const { language } = tx.collection;
  const seen = new Map<string, Tokens>();
  const all = chunks.flatMap((chunk) => fieldsOf(language, chunk, seen)).map(({ tokens }) => tokens);
  await stemWords(tx.collection, language, textsOf(all), tx.query);
}

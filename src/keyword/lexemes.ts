// From text to the lexemes that are indexed. Node finds the words, and Postgres's dictionaries stem them.

import type { PlacedText } from '../chunk/context.js';
import type { Sql } from '../db/sql.js';
import { array, raw, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import type { Analyzer, CollectionState } from '../store/catalog.js';
import { analyzerOf, totalsTerm } from '../store/catalog.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { slices } from '../support/concurrency.js';
import { mapYielding } from '../support/event-loop.js';
import { analyzeV1 } from './analysis-v1.js';
import { analyzeV2 } from './analysis-v2.js';
import type { TermChanges } from './statistics.js';
import { scopeLexeme } from './statistics.js';
import type { TextRole, Tokens, Word } from './tokens.js';

export function analyze({ language, version }: Analyzer, text: string, role: TextRole): Tokens {
  return version === 1 ? analyzeV1(text, language) : analyzeV2(text, language, role);
}

/** The lexeme under which a variant is indexed, so that it can rank below the same word as written. */
export const marked = (lexeme: string): string => `~${lexeme}`;

/** A label with no position or statistics, by which the GIN index finds a lexeme in titles and headings. */
export const inHeading = (lexeme: string): string => `#h${lexeme}`;

/** An expression of type text[]: the lexemes of a word, of which a stop word has none. */
export const lexemesOf = (language: string, word: Sql): Sql =>
  sql`tsvector_to_array(to_tsvector(${language}::text::regconfig, ${word}))`;

export type Stems = ReadonlyMap<string, string[]>;

const mostCachedWords = 200_000;

/** The lexemes of all these tokens. `query` is called only for the words that this instance has not seen. */
export async function stemTokens(
  { stems: cache }: CollectionState,
  language: string,
  all: Tokens[],
  query: Queryable['query'],
): Promise<Stems> {
  let stems = cache.get(language);
  if (!stems || stems.size > mostCachedWords) {
    // A new map, since other calls may still be using the old one.
    stems = new Map();
    cache.set(language, stems);
  }
  const unknown = new Set<string>();
  for (const { words, variants } of all) {
    for (const { text } of words) if (!stems.has(text)) unknown.add(text);
    for (const { text } of variants) if (!stems.has(text)) unknown.add(text);
  }
  for (const some of slices([...unknown], 20_000)) {
    // The words are read back, because those given are slices that would keep their whole documents in memory.
    const [row] = await query<{ words: [string, string[]][] }>(sql`
      select json_agg(json_build_array(word, ${lexemesOf(language, raw('word'))})) as words
      from unnest(${array('text', some)}) as word`);
    for (const [word, lexemes] of row!.words) stems.set(word, lexemes);
  }
  return stems;
}

/**
 * Calls `visit` for each lexeme that a document's text is indexed under, with the index of its first word.
 * It stops, and returns false, at a word that `stems` lacks.
 */
export function forEachLexeme(
  { words, variants }: Tokens,
  stems: Stems,
  visit: (lexeme: string, at: number, token: Word) => void,
  visitStopWord?: (word: string, at: number) => void,
): boolean {
  for (let at = 0; at < words.length; at++) {
    const word = words[at]!;
    const lexemes = stems.get(word.text);
    if (!lexemes) return false;
    if (lexemes.length === 0) visitStopWord?.(word.text, at);
    for (const lexeme of lexemes) visit(lexeme, at, word);
  }
  for (const variant of variants) {
    const own = stems.get(words[variant.first]!.text)!;
    // A stop word has only its literal variant, and any other word has all but that.
    if ((own.length === 0 && variant.first === variant.last) !== (variant.kind === 'literal')) continue;
    const lexemes = variant.kind === 'literal' ? [variant.text] : stems.get(variant.text);
    if (!lexemes) return false;
    for (const lexeme of lexemes) if (!own.includes(lexeme)) visit(marked(lexeme), variant.first, variant);
  }
  return true;
}

// A tsvector's positions end at 16,383. The last are kept for the headings and the title, so that a position tells
// the field. Its weight labels cannot, because scoring uses those to pick out the query's lexemes.
export const headingsStart = 16_000;
export const titleStart = 16_200;
const lastPosition = 16_383;
const mostPositions = 255;
// Only a chunk near the limit on size can have more, and they would take its tsvector past Postgres's 1 MB.
const mostVariants = 30_000;

/** The keyword columns of a chunk. */
export interface ChunkKeywords {
  tsv: string;
  stopWords: string;
  termCount: number;
}

interface Field {
  tokens: Tokens;
  first: number;
  last: number;
}

function fieldsOf(
  analyzer: Analyzer,
  { title, headings, tableHeader, text }: PlacedText,
  seen: Map<string, Tokens>,
): Field[] {
  const fields: Field[] = [];
  const add = (texts: (string | null)[], start: number, last: number): void => {
    let first = start;
    for (const one of texts) {
      if (!one) continue;
      const tokens = seen.get(one) ?? analyze(analyzer, one, 'document');
      if (one !== text) seen.set(one, tokens);
      tokens.variants.length = Math.min(tokens.variants.length, mostVariants);
      fields.push({ tokens, first, last });
      // The gap keeps a phrase from running from one into the next.
      first += tokens.words.length + 1;
    }
  };
  add([title], titleStart, lastPosition);
  add(title && title === headings[0] ? headings.slice(1) : headings, headingsStart, titleStart - 10);
  add([text, tableHeader], 1, headingsStart - 10);
  return fields;
}

function addPosition(positions: Map<string, number[]>, lexeme: string, position: number): void {
  const list = positions.get(lexeme);
  if (!list) positions.set(lexeme, [position]);
  else if (list.length < mostPositions && list[list.length - 1] !== position) list.push(position);
}

export const quoteLexeme = (lexeme: string): string =>
  `'${lexeme.includes("'") || lexeme.includes('\\') ? lexeme.replace(/['\\]/g, '$&$&') : lexeme}'`;

// Joined, because a string built by += is a tree of pieces, which the garbage collector must copy until it is used.
function toTsvector(positions: Map<string, number[]>, parts: string[]): string {
  for (const [lexeme, list] of positions)
    parts.push(`${quoteLexeme(lexeme)}:${list.length === 1 ? list[0] : list.join()}`);
  return parts.join(' ');
}

/** Analyses chunks, and adds their lexemes to `changes`. It is for the second version of analysis and later. */
export async function indexChunks(
  tx: NamespaceTransaction,
  chunks: PlacedText[],
  changes: TermChanges,
): Promise<ChunkKeywords[]> {
  const analyzer = analyzerOf(tx.collection);
  const seen = new Map<string, Tokens>();
  const scope = quoteLexeme(scopeLexeme(tx));
  // A chunk whose words are all known is finished at once, so that its tokens are garbage while that is still cheap.
  const known = await stemTokens(tx.collection, analyzer.language, [], tx.query);
  const waiting = new Map<number, Field[]>();
  const keywords = await mapYielding(chunks, (chunk, at) => {
    const fields = fieldsOf(analyzer, chunk, seen);
    return toKeywords(fields, known, scope, changes) ?? void waiting.set(at, fields);
  });
  const unknown = new Set([...waiting.values()].flat().map(({ tokens }) => tokens));
  const stems = await stemTokens(tx.collection, analyzer.language, [...unknown], tx.query);
  await mapYielding([...waiting], ([at, fields]) => {
    keywords[at] = toKeywords(fields, stems, scope, changes);
  });
  return keywords as ChunkKeywords[];
}

/** Looks up the chunks' new words now, beside other statements, so that `indexChunks` needs no round trip. */
export async function stemAhead(tx: NamespaceTransaction, chunks: PlacedText[]): Promise<void> {
  const analyzer = analyzerOf(tx.collection);
  if (analyzer.version === 1) return;
  const seen = new Map<string, Tokens>();
  const all = chunks.flatMap((chunk) => fieldsOf(analyzer, chunk, seen)).map(({ tokens }) => tokens);
  await stemTokens(tx.collection, analyzer.language, all, tx.query);
}

/** Undefined, with nothing counted, if `stems` lacks one of the words. */
function toKeywords(fields: Field[], stems: Stems, scope: string, changes: TermChanges): ChunkKeywords | undefined {
  const [positions, stopWords] = [new Map<string, number[]>(), new Map<string, number[]>()];
  for (const { tokens, first, last } of fields) {
    const isKnown = forEachLexeme(
      tokens,
      stems,
      (lexeme, at) => addPosition(positions, lexeme, Math.min(last, first + at)),
      (word, at) => addPosition(stopWords, word, Math.min(last, first + at)),
    );
    if (!isKnown) return undefined;
  }
  let termCount = 0;
  const labels = [scope];
  for (const [lexeme, list] of positions) {
    // The title and headings come first.
    if (list[0]! >= headingsStart) labels.push(quoteLexeme(inHeading(lexeme)));
    termCount += lexeme[0] === '~' ? new Set(list).size : list.length;
    changes.add(lexeme, 1, 0);
  }
  changes.add(totalsTerm, 1, termCount);
  return { tsv: toTsvector(positions, labels), stopWords: toTsvector(stopWords, []), termCount };
}

// How a model is used: its prefixes and pooling. Another recipe gives other vectors, so it is part of an embedder's id.

import type { Embedder } from '../models.js';
import { type Check, is } from '../support/check.js';
import { withPrevious } from '../support/previous-recipe.js';

/** For models that tell queries from documents by a prefix. The common ones are known by name, and `''` turns one off. */
export interface PrefixOptions {
  queryPrefix?: string;
  documentPrefix?: string;
}

export const prefixChecks: Record<keyof PrefixOptions, Check> = { queryPrefix: is.string, documentPrefix: is.string };

export type Recipe = Record<string, string>;
type Family = [name: RegExp, recipe: Recipe];

const bge = { pooling: 'cls', queryPrefix: 'Represent this sentence for searching relevant passages: ' };
const e5 = { queryPrefix: 'query: ', documentPrefix: 'passage: ' };
const nomic = { queryPrefix: 'search_query: ', documentPrefix: 'search_document: ' };
const instruction = 'Instruct: Given a web search query, retrieve relevant passages that answer the query\nQuery:';

// The id of a local model leaves these out, and stored vectors depend on them, so this list is never changed.
const implied: Family[] = [
  [/\bbge-\w+-en\b/i, bge],
  [/\bbge-/i, { pooling: 'cls' }],
  [/\be5-(small|base|large)(-v2)?$/i, e5],
  [/\bnomic-embed-text/i, nomic],
];

// What the models' cards ask for. An id spells out whatever this adds.
const advised: Family[] = [
  [/\be5-mistral-7b-instruct/i, { pooling: 'last', queryPrefix: `${instruction} ` }],
  [/\be5-(small|base|large)-instruct/i, { queryPrefix: `${instruction} ` }],
  [/\be5-(small|base|large)(?![a-z])/i, e5],
  [/\bqwen3-embedding/i, { pooling: 'last', queryPrefix: instruction }],
  [/\bembedding-?gemma/i, { queryPrefix: 'task: search result | query: ', documentPrefix: 'title: none | text: ' }],
  ...implied,
];

const lookUp = (families: Family[], model: string): Recipe => families.find(([name]) => name.test(model))?.[1] ?? {};
export const impliedRecipe = (model: string): Recipe => lookUp(implied, model);
export const advisedRecipe = (model: string): Recipe => lookUp(advised, model);

/**
 * The embedder that follows the caller's options, and else `advice`. If the advice changes anything, the one without it
 * is its `previous`. An id is `name` and whatever differs from `base`, so equal ids mean equal vectors.
 */
export function withRecipe(
  name: string,
  { base, advice, options }: { base: Recipe; advice: Recipe; options: object },
  create: (id: string, recipe: Recipe) => Embedder,
): Embedder {
  const build = (defaults: Recipe): Embedder => {
    const entries = Object.keys(base).map((key): [string, string] => [
      key,
      (options as Recipe)[key] ?? defaults[key] ?? base[key]!,
    ]);
    const changed = entries.filter(([key, value]) => value !== base[key]);
    return create(changed.length > 0 ? `${name}?${new URLSearchParams(changed)}` : name, Object.fromEntries(entries));
  };
  const [current, previous] = [build(advice), build({})];
  return current.id === previous.id ? current : withPrevious(current, previous);
}

export const prefixOf = (recipe: Recipe, purpose: 'document' | 'query'): string => recipe[`${purpose}Prefix`]!;

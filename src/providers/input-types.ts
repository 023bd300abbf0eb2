// How the providers of the AI SDK are told whether a text is a query or a document.

import type { embedMany } from 'ai';

type ByPurpose = Partial<Record<'document' | 'query', Parameters<typeof embedMany>[0]['providerOptions']>>;

interface InputType {
  /** Matches the embedder's id. */
  models: RegExp;
  /** Where in `providerOptions` the provider looks, in its order. */
  keys: string[];
  field: string;
  document: string;
  query: string;
  /** What the provider sends if it is not told. */
  unset?: string;
}

const cohere = { field: 'inputType', document: 'search_document', query: 'search_query', unset: 'search_query' };
const inputTypes: InputType[] = [
  { models: /^(gateway:)?cohere[:/]/, keys: ['cohere'], ...cohere },
  { models: /^amazon-bedrock:.*cohere\.embed-/, keys: ['amazonBedrock', 'bedrock'], ...cohere },
  {
    models: /^(gateway:)?google[:/]/,
    keys: ['googleVertex', 'vertex', 'google'],
    field: 'taskType',
    document: 'RETRIEVAL_DOCUMENT',
    query: 'RETRIEVAL_QUERY',
  },
  { models: /^(gateway:)?voyage[:/]/, keys: ['voyage'], field: 'inputType', document: 'document', query: 'query' },
];

/** The caller's options with the input types that they lack. Undefined if that would change no request. */
export function withInputTypes(id: string, given: ByPurpose): ByPurpose | undefined {
  const type = inputTypes.find(({ models }) => models.test(id));
  if (!type) return undefined;
  const added = (['document', 'query'] as const).flatMap((purpose) => {
    const options = given[purpose];
    // A provider reads the first of its keys that is there, and no other. Which keys it knows depends on its version.
    const keys = type.keys.filter((key) => options?.[key] || key === type.keys.at(-1));
    if (options?.[keys[0]!]?.[type.field] !== undefined || type[purpose] === type.unset) return [];
    const typed = keys.map((key) => [
      key,
      { ...options?.[key], [type.field]: options?.[key]?.[type.field] ?? type[purpose] },
    ]);
    return [[purpose, { ...options, ...Object.fromEntries(typed) }]];
  });
  return added.length > 0 ? { ...given, ...Object.fromEntries(added) } : undefined;
}

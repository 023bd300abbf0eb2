import { expect } from 'vitest';
import { hashEmbedder } from '../../src/index.js';
import { ids } from './rag.js';
import { setThresholds, smallIndexes } from './thresholds.js';

/** Stores enough documents for an index, and finds one. */
export async function useLibrary(rag) {
  setThresholds(smallIndexes);
  const docs = rag.collection('docs', { embedder: hashEmbedder({ dimensions: 32 }) });
  await docs.upsert(Array.from({ length: 250 }, (_, at) => ({ id: `d${at}`, text: `word number${at}` })));
  expect(ids(await docs.search('number7'))[0]).toBe('d7');
  return docs;
}

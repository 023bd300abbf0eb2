import { expect } from 'vitest';
import { hashEmbedder } from '../../src/index.js';
import { thresholds } from '../../src/support/thresholds.js';
import { ids } from './rag.js';

/** Stores enough documents for an index, and finds one. */
export async function useLibrary(rag) {
  const docs = rag.collection('docs', { embedder: hashEmbedder({ dimensions: 32 }) });
  await docs.upsert(
    Array.from({ length: thresholds.exactFloor + 100 }, (_, at) => ({ id: `d${at}`, text: `word number${at}` })),
  );
  expect(ids(await docs.search('number7'))[0]).toBe('d7');
  return docs;
}

// Whether the documents have anything to say to a question.

import type { Retrieval } from './retrieve.js';
import { retrieve } from './retrieve.js';
import type { SearchedNamespace } from './source.js';

// An index that is asked for one neighbour misses the nearest more often.
const nearestAsked = 10;

/**
 * Whether some chunk reaches the similarity, or has every word of the question. If the hits do not show one, each side
 * is asked for it, so that the verdict is the same whatever the page, the boosts and the weights of the sides.
 */
export async function isAnswerable(
  namespaces: SearchedNamespace[],
  retrieval: Retrieval,
  hits: { similarity: number | null }[],
  declineBelow: number,
): Promise<boolean> {
  const reaches = (some: typeof hits): boolean =>
    some.some(({ similarity }) => similarity !== null && similarity >= declineBelow);
  const best = async (mode: 'vector' | 'keyword', count: number): Promise<typeof hits> => {
    const options = { ...retrieval.options, match: 'all' as const, perDocument: undefined, highlight: false };
    const plain = { ...retrieval, mode, skip: 0, count, pageSize: count, boosts: undefined, options };
    return (await retrieve(namespaces, plain))?.found ?? [];
  };
  if (reaches(hits) || reaches(await best('vector', nearestAsked))) return true;
  return retrieval.text !== undefined && (await best('keyword', 1)).length > 0;
}

import { expect } from 'vitest';

export const documentIds = ({ documents }) => documents.map(({ id }) => id);

/** Reads pages of the given sizes in turn, until one is short or there are `most` results. */
export async function readPages<Item>(read: (page) => Promise<Item[]>, sizes: number[], most = Infinity) {
  const all: Item[] = [];
  for (let turn = 0; all.length < most; turn++) {
    const limit = sizes[turn % sizes.length];
    const page = await read({ offset: all.length, limit });
    all.push(...page);
    if (page.length < limit) break;
  }
  return all;
}

export const expectNoRepeats = (keys: string[]) => expect(keys).toEqual([...new Set(keys)]);

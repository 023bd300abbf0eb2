// The database's part of a search: ranking, and reading the chunks of one page. For one namespace, that is one snapshot.

import pLimit from 'p-limit';
import { withCommit } from '../db/transaction.js';
import { fillSimilarity } from '../store/candidates.js';
import { chunksPerStatement, fetchChunks } from '../store/chunks.js';
import { keyOf } from '../store/keys.js';
import type { PageRequest, Tally } from './documents.js';
import { completePage } from './documents.js';
import type { Ranked } from './fusion.js';
import type { KeyedHit } from './options.js';
import { fewChunks } from './plan.js';
import type { RankRequest } from './rank.js';
import { rank } from './rank.js';
import type { SearchedNamespace } from './source.js';
import { Source } from './source.js';

export interface Retrieval extends RankRequest {
  /** The chunks before this rank are not read. */
  skip: number;
  /** For a page of documents. */
  documents?: PageRequest | undefined;
}

export interface Retrieved<Meta> {
  found: KeyedHit<Meta>[];
  sources: Source[];
  tally: Tally | undefined;
  /** For `explain`. */
  matching: { chunks: number; capped: boolean } | undefined;
  /** False if, without a snapshot, a ranked chunk was gone when it was read. */
  isComplete: boolean;
}

// Without a snapshot, as inside the app's transaction, a ranked chunk can be gone by the time it is read.
const mostAttempts = 10;
const namespacesAtOnce = 4;

/** Whether the nearest chunks are the hits, so that one statement can rank and read them. */
const isPlainVectorSearch = ({ mode, count, pageSize, boosts, documents, text, options }: Retrieval): boolean =>
  mode === 'vector' &&
  count === pageSize &&
  count <= chunksPerStatement &&
  !(boosts || documents || options.perDocument || options.highlight || text?.phrases.length || text?.excluded.length);

/** The result of each attempt replaces the last, so the hits of a document are never of two moments. */
export async function retrieve<Meta>(
  namespaces: SearchedNamespace[],
  given: Retrieval,
): Promise<Retrieved<Meta> | undefined> {
  const { signal } = given.options;
  const readsNearest = namespaces.length === 1 && isPlainVectorSearch(given);
  const retrieval = { ...given, readsNearest };
  const inOneSnapshot = (namespace: SearchedNamespace): Promise<Retrieved<Meta> | undefined> =>
    namespace.store.read(signal, async (tx) => {
      const { reading, size } = await rankAndRead<Meta>(
        [new Source(namespace, (work) => work(tx), retrieval)],
        retrieval,
      );
      return size <= chunksPerStatement ? withCommit(reading) : reading;
    });
  // Each step is a transaction of its own. No connection is held while another is waited for, so a pool of one will do.
  const stepByStep = async (): Promise<Retrieved<Meta>> => {
    const limit = pLimit(namespacesAtOnce);
    const open = (namespace: SearchedNamespace): Source =>
      new Source(
        namespace,
        (work, isOneTrip) =>
          limit(() => namespace.store.readExisting(signal, (tx) => (isOneTrip ? withCommit(work(tx)) : work(tx)))),
        retrieval,
      );
    return (await rankAndRead<Meta>(namespaces.map(open), retrieval)).reading;
  };
  for (let attempts = 1; ; attempts++) {
    const retrieved = await (namespaces.length === 1 && !readsNearest ? inOneSnapshot(namespaces[0]!) : stepByStep());
    if (!retrieved || retrieved.isComplete || attempts === mostAttempts) return retrieved;
  }
}

/** It returns once the page's chunks have been asked for. */
async function rankAndRead<Meta>(
  sources: Source[],
  retrieval: Retrieval,
): Promise<{ reading: Promise<Retrieved<Meta>>; size: number }> {
  const { skip, count, documents, explains } = retrieval;
  const matching = explains ? await sources[0]!.countMatching(fewChunks(count)) : undefined;
  const ranking = await rank(sources, retrieval);
  const page = ranking.sequence.slice(skip, count).map((entry) => [entry]);
  const tally = documents && (await completePage(sources[0]!, retrieval, documents, ranking, page));
  const reading = readPage<Meta>(sources, page).then((found) => ({
    found,
    sources,
    tally,
    matching,
    isComplete: found.length === page.length,
  }));
  return { reading, size: page.flat().length };
}

/** Each item of the page is a chunk, followed by the next best of its document if the page is one of documents. */
async function readPage<Meta>(sources: Source[], page: Ranked[][]): Promise<KeyedHit<Meta>[]> {
  const chunks = await Promise.all(
    sources.map(async (source, at) => {
      const own = page.flat().filter((entry) => entry.source === at);
      if (own.every((entry) => source.chunks.has(keyOf(entry)))) return source.chunks;
      const { scope, vector } = source.namespace;
      const [rows] = await source.run((tx) =>
        Promise.all([fetchChunks(tx, scope, own), vector && fillSimilarity(tx, source.vectorIn(tx), own)]),
      );
      return rows;
    }),
  );
  return page.flatMap((entries) => {
    const [best, ...others] = entries.flatMap((entry) => {
      const chunk = chunks[entry.source]!.get(keyOf(entry));
      return chunk ? ({ ...chunk, ...entry } as KeyedHit<Meta>) : [];
    });
    return best ? { ...best, others } : [];
  });
}

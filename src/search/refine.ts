// What happens to a ranking after the database has given it: rerank, diversify, cut, widen.

import { findWordMatches, toHighlights, toSnippet } from '../keyword/highlight.js';
import type { KeywordQuery } from '../keyword/query.js';
import { fetchVectors } from '../store/chunks.js';
import { keyOf } from '../store/keys.js';
import type { NamespaceStore } from '../store/store.js';
import { slices } from '../support/concurrency.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { resultBudget } from '../support/limits.js';
import { decodeVector, dotProduct } from '../vector/encoding.js';
import type { ModelCalls } from './fallback.js';
import { addNeighbors } from './neighbors.js';
import type { KeyedHit, SearchOptions } from './options.js';
import { documentQuota } from './options.js';
import { rerank } from './rerank.js';

/** Which ranks to retrieve, so that refining has a choice and still fills the page. */
export interface Window {
  skip: number;
  count: number;
  perDocument: number | undefined;
  /** Chunks are reranked and diversified in blocks of this many, so that every page sees the same blocks. */
  blockSize: number;
}

export function retrievalWindow<Meta>(options: SearchOptions<Meta>, isOneEach: boolean): Window {
  const { limit = 10, offset = 0, perDocument, rerank, diversity, candidates } = options;
  if (!rerank && !diversity) return { skip: offset, count: offset + limit, perDocument, blockSize: limit };
  const blockSize = Math.max(limit, candidates ?? Math.max(50, 3 * limit));
  // Retrieving more than a document's share gives a choice among its chunks, but then what a block yields is unknown.
  const spare = perDocument && !isOneEach ? Math.min(3, Math.floor(blockSize / limit)) : 1;
  const blocks = Math.ceil((offset + limit) / Math.floor(blockSize / spare));
  const skip = spare > 1 ? 0 : Math.floor(offset / blockSize) * blockSize;
  return { skip, count: blocks * blockSize, perDocument: perDocument && perDocument * spare, blockSize };
}

/** Reranks and diversifies the retrieved chunks, and cuts the page from them. */
export async function refine<Meta>(
  stores: NamespaceStore[],
  found: KeyedHit<Meta>[],
  text: string | undefined,
  options: SearchOptions<Meta>,
  { skip, blockSize }: Window,
  models: ModelCalls,
): Promise<KeyedHit<Meta>[]> {
  const { limit = 10, offset = 0, diversity, signal } = options;
  // Only a vector search's later tiers can be out of order.
  if (!options.rerank && !diversity) return found.sort((a, b) => b.score - a.score);
  const wanted = offset - skip + limit;
  const hasRoom = documentQuota(options.perDocument);
  const hits: KeyedHit<Meta>[] = [];
  for (const block of slices(found, blockSize)) {
    if (hits.length >= wanted) break;
    block.sort((a, b) => b.score - a.score);
    const reranked =
      options.rerank &&
      (await models.attempt('The hits were not reranked.', (limited) =>
        rerank(stores[0]!, { rerank: options.rerank!, rerankWeight: options.rerankWeight }, text!, block, limited),
      ));
    const ranked = reranked ?? block;
    for await (const hit of diversity && ranked.length > 2 ? diversify(stores, ranked, diversity, signal) : ranked) {
      if (hasRoom(hit) && hits.push(hit) === wanted) break;
    }
  }
  return hits.slice(offset - skip);
}

/** Widens and highlights the hits of a page. */
export async function decorate<Meta>(
  stores: NamespaceStore[],
  page: KeyedHit<Meta>[],
  queries: (KeywordQuery | undefined)[],
  { neighbors, highlight, signal }: SearchOptions<Meta>,
): Promise<KeyedHit<Meta>[]> {
  if (!neighbors && !highlight) return page;
  const all = page.flatMap((best) => [best, ...(best.others ?? [])]);
  const done = new Map<string, KeyedHit<Meta>>();
  for (const [at, store] of stores.entries()) {
    const own = all.filter(({ source }) => source === at);
    const hits = neighbors ? await addNeighbors(store, own, neighbors, signal) : own;
    const texts = hits.flatMap((hit) => [hit.text, hit.title ?? '']);
    const matches = highlight && queries[at] ? await findWordMatches(store, queries[at], texts, signal) : [];
    for (const [place, hit] of hits.entries()) {
      const [inText = [], inTitle = []] = matches.slice(2 * place, 2 * place + 2);
      const marks = highlight && {
        highlights: toHighlights(inText),
        titleHighlights: toHighlights(inTitle),
        snippet: toSnippet(hit.text, inText),
      };
      done.set(`${at} ${keyOf(hit)}`, { ...hit, ...marks });
    }
  }
  // A hit that is missing has become part of a better one's passage.
  const kept = (hits: KeyedHit<Meta>[]): KeyedHit<Meta>[] =>
    hits.flatMap((hit) => done.get(`${hit.source} ${keyOf(hit)}`) ?? []);
  return kept(page).map((best) => ({ ...best, others: kept(best.others ?? []) }));
}

/** Maximal marginal relevance: each hit is relevant, yet unlike those before it. */
async function* diversify<Meta>(
  stores: NamespaceStore[],
  found: KeyedHit<Meta>[],
  diversity: number,
  signal: AbortSignal | undefined,
): AsyncGenerator<KeyedHit<Meta>> {
  const vectors = await unitVectors(stores, found, signal);
  const [best, worst] = [found[0]!.score, found.at(-1)!.score];
  // Scores of any kind are scaled to run from 0 to 1, like the cosine that they are weighed against.
  const candidates = found.map((hit, rank) => {
    const relevance = ((1 - diversity) * (hit.score - worst)) / (best - worst || 1);
    return { hit, rank, relevance, worth: relevance, compared: 0, vector: vectors.get(`${hit.source} ${keyOf(hit)}`) };
  });
  type Entry = (typeof candidates)[number];
  const isBehind = (a: Entry, b: Entry): boolean => a.worth < b.worth || (a.worth === b.worth && a.rank > b.rank);

  // A candidate's worth only falls as hits are chosen. So only the leader is brought up to date, and only until it
  // falls behind. The queue has the leader last.
  const queue = candidates.reverse();
  const chosen: Float32Array[] = [];
  while (queue.length > 0) {
    await yieldIfBusy(signal);
    const leader = queue.pop()!;
    const hasFallen = (): boolean => queue.length > 0 && isBehind(leader, queue.at(-1)!);
    // A chunk that still waits for its vector is like no other.
    while (leader.vector && leader.compared < chosen.length && !hasFallen()) {
      const likeness = dotProduct(leader.vector, chosen[leader.compared++]!);
      leader.worth = Math.min(leader.worth, leader.relevance - diversity * likeness);
    }
    if (hasFallen()) {
      queue.splice(queue.findLastIndex((other) => isBehind(other, leader)) + 1, 0, leader);
      continue;
    }
    if (leader.vector) chosen.push(leader.vector);
    yield leader.hit;
  }
}

async function unitVectors(
  stores: NamespaceStore[],
  hits: KeyedHit<unknown>[],
  signal: AbortSignal | undefined,
): Promise<Map<string, Float32Array>> {
  resultBudget()(hits.length * stores[0]!.embedder!.dimensions * 4);
  const vectors = new Map<string, Float32Array>();
  for (const [source, store] of stores.entries()) {
    await store.read(signal, async (tx) => {
      for await (const row of fetchVectors(
        tx,
        hits.filter((hit) => hit.source === source),
      )) {
        const vector = decodeVector(row.vector);
        const length = Math.sqrt(dotProduct(vector, vector));
        for (let at = 0; at < vector.length; at++) vector[at]! /= length;
        vectors.set(`${source} ${keyOf(row)}`, vector);
      }
    });
  }
  return vectors;
}

// The doctor's check of the keyword index against a recount.

import { nothing, type Sql, sql } from '../db/sql.js';
import { countChunk, keywordsOf, type StoredKeywords, saveIfMany } from '../ingest/keywords.js';
import { findEmptiedNamespaces, sweepEmptiedNamespaces } from '../ingest/sweep.js';
import { decodePostings } from '../keyword/postings.js';
import { saveTerms, TermChanges } from '../keyword/terms.js';
import { mergeAllTerms, nextTerms, type StoredTerm } from '../keyword/upkeep.js';
import type { ChunkKey, CollectionTransaction } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { mapYielding } from '../support/event-loop.js';
import { type Finding, finding } from './findings.js';

type StoredChunk = ChunkKey & StoredKeywords & { namespace: string };

async function* chunkPages(tx: CollectionTransaction, scope: Sql): AsyncGenerator<StoredChunk[]> {
  for (let last: StoredChunk | undefined; ; ) {
    const after =
      last && sql`and (namespace, document_id, id) > (${last.namespace}, ${last.documentId}, ${last.chunkId}::uuid)`;
    const page: StoredChunk[] = await tx.query<StoredChunk>(sql`
      select namespace, document_id as "documentId", id as "chunkId", ${keywordsOf}
      from rag.chunks where ${scope} ${after ?? nothing} order by 1, 2, 3 limit 500`);
    last = page.at(-1);
    if (!last) return;
    yield page;
  }
}

const mix = (hash: number, value: number): number => Math.imul(hash ^ (hash >>> 15) ^ value, 0x2c1b3c6d);

function hashOf(term: string): number {
  let hash = 1;
  for (let at = 0; at < term.length; at++) hash = mix(hash, term.charCodeAt(at));
  return hash;
}

/** Hashes add up as postings do, so those of a namespace's chunks, less those of its terms, must come to zero. */
const postingHash = (term: number, document: number, slot: number, frequency: number, length: number): number =>
  Math.sign(frequency) * mix(mix(mix(mix(term, document), slot), Math.abs(frequency)), length);

const countHash = (term: number, chunks: number, length: number): number =>
  Math.imul(term | 1, chunks) + Math.imul(mix(term, 1) | 1, length);

/** The namespaces whose terms differ from a recount, and whether any stem is outdated. It needs one snapshot. */
async function findDrift(tx: CollectionTransaction): Promise<{ drifted: string[]; hasOutdatedStems: boolean }> {
  const scope = sql`collection_id = ${tx.collection.id}`;
  const balances = new Map<string, number>();
  const add = (namespace: string, hash: number): void =>
    void balances.set(namespace, ((balances.get(namespace) ?? 0) + hash) | 0);
  for await (const page of chunkPages(tx, scope)) {
    await mapYielding(page, (chunk) => {
      const changes = new TermChanges();
      countChunk(1, chunk, changes);
      for (const [term, { chunks, length, postings }] of changes) {
        const hash = hashOf(term);
        const posting = postings.length > 0 ? postingHash(hash, ...(postings as [number, number, number, number])) : 0;
        add(chunk.namespace, countHash(hash, chunks, length) + posting);
      }
    });
  }
  let hasOutdatedStems = false;
  const sums = sql`, sum(chunk_count)::float8 as chunks, sum(term_count)::float8 as length, encode(string_agg(postings, ''), 'base64') as postings`;
  for (let last: StoredTerm | undefined; ; ) {
    const page = await nextTerms<{ chunks: number; length: number; postings: string | null }>(tx, scope, last, sums);
    last = page.at(-1);
    if (!last) break;
    await mapYielding(page, ({ namespace, term, chunks, length, postings, isOutdated }) => {
      const hash = hashOf(term);
      let sum = countHash(hash, chunks, length);
      const all = decodePostings(Buffer.from(postings ?? '', 'base64'));
      for (let at = 0; at < all.length; at += 4)
        sum = (sum + postingHash(hash, all[at]!, all[at + 1]!, all[at + 2]!, all[at + 3]!)) | 0;
      add(namespace, -sum);
      hasOutdatedStems ||= isOutdated;
    });
  }
  return {
    drifted: [...balances].flatMap(([namespace, balance]) => (balance === 0 ? [] : namespace)),
    hasOutdatedStems,
  };
}

/** Makes a namespace's terms again from its chunks' tsvectors, with writers kept out. */
async function recount(store: CollectionStore, namespace: string, signal: AbortSignal | undefined): Promise<void> {
  await store.alter({ signal }, async (tx) => {
    const scope = sql`collection_id = ${tx.collection.id} and namespace = ${namespace}`;
    // The repair ends by merging every term.
    const own = { ...tx, namespace, afterwards: () => {} };
    const changes = new TermChanges();
    await tx.query(sql`delete from rag.terms where ${scope}`);
    for await (const page of chunkPages(tx, scope)) {
      await mapYielding(page, (chunk) => countChunk(1, chunk, changes));
      await saveIfMany(own, changes);
    }
    await (await saveTerms(own, changes)).saved;
  });
}

/** Logical replication copies rows but not sequences, after which new documents get the numbers of old ones. */
async function checkNumbers(store: CollectionStore, signal: AbortSignal | undefined): Promise<Finding[]> {
  const rows = await store.read(signal, (tx) =>
    tx.query<{ greatest: number | null; repeated: number }>(sql`
      select max(number)::float8 as greatest, (count(number) - count(distinct number))::float8 as repeated
      from rag.documents where collection_id = ${tx.collection.id}`),
  );
  const { greatest, repeated = 0 } = rows?.[0] ?? {};
  if (!greatest) return [];
  const sequences = await store.read(signal, (tx) =>
    tx.query<{ last: number }>(sql`
      select coalesce(last_value, 0)::float8 as last from pg_sequences
      where schemaname = 'rag' and sequencename = 'document_numbers' and has_sequence_privilege('rag.document_numbers', 'usage, select')`),
  );
  const isBehind = (sequences?.[0]?.last ?? Infinity) < greatest;
  if (!isBehind && repeated === 0) return [];
  const message =
    repeated > 0
      ? `${repeated} document(s) have the number of another, so keyword search can confuse them.`
      : 'The sequence rag.document_numbers is behind, as after logical replication, so keyword search will confuse new documents with old ones.';
  const steps = [
    isBehind && "Run `select setval('rag.document_numbers', max(number)) from rag.documents` as the tables' owner.",
    repeated > 0 && 'Export the collection, import it under another name, and swap the two.',
  ];
  return [finding(store.name)('error', 'NUMBERS_REUSED', message, steps.filter(Boolean).join(' '))];
}

export async function checkTerms(
  store: CollectionStore,
  repairs: boolean,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  const { drifted = [], hasOutdatedStems } = (await store.read(signal, findDrift)) ?? {};
  if (repairs) {
    for (const namespace of drifted) await recount(store, namespace, signal);
    await mergeAllTerms(store, signal);
  }
  const found = finding(store.name);
  const fix = repairs ? 'Nothing: they have been repaired.' : 'Run `pg-rag doctor --repair`.';
  const findings = await checkNumbers(store, signal);
  if (drifted.length > 0) {
    const message = `The keyword statistics of ${drifted.length} namespace(s) differ from a recount, as after rows were changed by hand.`;
    findings.push(found(repairs ? 'warning' : 'error', 'TERMS_DRIFTED', message, fix));
  }
  // An unfinished change of language has its own finding.
  if (hasOutdatedStems && (await store.cachedState(signal))?.collection.previousLanguage === null) {
    const message =
      'Some stored stems are not those that Postgres gives now, so searches can miss other forms of a word.';
    findings.push(found('warning', 'ANALYSIS_OUTDATED', message, fix));
  }
  return findings;
}

export async function checkLeftWords(
  store: CollectionStore,
  repairs: boolean,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  const { length } = await findEmptiedNamespaces(store, signal);
  if (length === 0) return [];
  if (repairs) await sweepEmptiedNamespaces(store, signal);
  const message = `${length} namespace(s) have no documents, but their words are still stored.`;
  const fix = repairs ? 'Nothing: they have been deleted.' : 'Run `pg-rag doctor --repair`.';
  return [finding(store.name)('warning', 'WORDS_LEFT', message, fix)];
}

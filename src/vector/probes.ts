// The questions that recall is measured on. Real questions lie further from the chunks than chunks do from each other,
// and are harder for an index, so stored vectors cannot stand in for them.

import type { PlacedText } from '../chunk/context.js';
import { embeddingInput } from '../chunk/context.js';
import { loadTokenCounter } from '../chunk/tokens.js';
import { raw, sql } from '../db/sql.js';
import { checkInputSize, embedDocuments } from '../embed/batch.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { toVector } from '../embed/validate.js';
import { RagError } from '../errors.js';
import type { Embedder } from '../models.js';
import type { ProbeKind } from '../store/catalog.js';
import { matchesChunk, matchesDocument } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { withTimeout } from '../support/abort.js';
import { thresholds } from '../support/thresholds.js';
import { cosine, decodeVector } from './encoding.js';

export interface Probes {
  kind: ProbeKind;
  vectors: Float32Array[];
  /** Sent to the embedder, in cl100k. */
  tokens: number;
}

const leastLogged = 50;
const checkedChunks = 3;
// Another model's vectors are unrelated to these, while one model's differ little for a chunk with and without its title.
const leastSameness = 0.9;
const embedderTimeoutMs = 120_000;

export type SampledChunk = PlacedText & { vector: Float32Array };

/** Embedded chunks from every namespace. Each `seed` gives another sample. */
export async function sampleChunks(
  store: CollectionStore,
  count: number,
  seed: number,
  signal: AbortSignal | undefined,
): Promise<SampledChunk[]> {
  const rows = await store.read(signal, (tx) =>
    tx.query<PlacedText & { vector: string }>(
      sql`
        select chunks.text, headings, table_header as "tableHeader", title, ${tx.collection.pgvector.encoded(raw('embedding'))} as vector
        from (
          select collection_id, namespace, document_id, chunk_id, hashtextextended(namespace || document_id || chunk_id::text, ${seed}) as place
          from rag.embeddings where collection_id = ${tx.collection.id} and space_id = ${tx.space!.id} order by place limit ${count}) k,
          rag.embeddings, rag.chunks, rag.documents
        where ${matchesChunk('embeddings')} and space_id = ${tx.space!.id} and ${matchesChunk('chunks')} and ${matchesDocument('documents')}
        order by place`,
      { statement_timeout: 0 },
    ),
  );
  return (rows ?? []).map((row) => ({ ...row, vector: decodeVector(row.vector) }));
}

/** The best questions to be had: the caller's, else the query log's, else pieces of the text, else means of vectors. */
export async function findProbes(
  store: CollectionStore,
  queries: readonly Query[] | undefined,
  seed: number,
  signal: AbortSignal | undefined,
): Promise<Probes> {
  const { metric } = (await store.cachedState(signal))!.collection;
  const embedder = store.embedder!;
  let tokens = 0;
  const embed = async (
    texts: string[],
    purpose: 'document' | 'query',
    stop: AbortSignal | undefined,
  ): Promise<Float32Array[]> => {
    const count = await loadTokenCounter();
    const inputs = texts.map((text) => ({ text, tokens: count(text) }));
    for (const input of inputs) checkInputSize(embedder, input.tokens, 'A query');
    return embedDocuments({ embedder, emit: store.database.emit, signal: stop, purpose }, metric, inputs, (at) => {
      tokens += inputs[at]!.tokens;
    });
  };

  if (queries) {
    const parsed = queries.map(parseQuery);
    if (parsed.some(({ text, vector }) => !text && !vector))
      throw new RagError('INVALID_ARGUMENT', 'One of the queries is blank.');
    const given = parsed.flatMap(({ vector }) =>
      vector ? [toVector(vector, embedder.dimensions, metric, "A query's vector")] : [],
    );
    const texts = parsed.flatMap(({ text, vector }) => (vector ? [] : text!));
    const vectors = [...given, ...(texts.length > 0 ? await embed(texts, 'query', signal) : [])];
    return { kind: 'queries', vectors, tokens };
  }

  const chunks = await sampleChunks(store, 2 * thresholds.tuningQueries, seed, signal);
  const logged = await loggedQuestions(store, signal);
  const kind = logged.length >= leastLogged ? 'log' : 'text';
  const texts =
    kind === 'log'
      ? logged
      : chunks.flatMap(({ text }, at) => pieceOf(text, at) || []).slice(0, thresholds.tuningQueries);
  try {
    const limited = withTimeout(signal, embedderTimeoutMs);
    if (texts.length > 0 && (await givesStoredVectors(embedder, chunks, (some) => embed(some, 'document', limited)))) {
      const count = await loadTokenCounter();
      const vectors = await embed(
        texts.filter((text) => count(text) <= (embedder.maxInputTokens ?? Infinity)),
        'query',
        limited,
      );
      if (vectors.length > 0) return { kind, vectors, tokens };
    }
  } catch (error) {
    // An embedder that only names the space, or is down, must not stop the index. The result says what was used instead.
    if (signal?.aborted || !(error instanceof RagError)) throw error;
  }
  return { kind: 'vectors', vectors: meansOfPairs(chunks), tokens };
}

async function loggedQuestions(store: CollectionStore, signal: AbortSignal | undefined): Promise<string[]> {
  const rows = await store.read(signal, (tx) =>
    tx.query<{ question: string }>(
      sql`
        select question from (
          select question, at from rag.query_log
          where collection_id = ${tx.collection.id} and question is not null and length(question) <= 1000 order by at desc limit 10000) recent
        group by question order by max(at) desc limit ${thresholds.tuningQueries}`,
      { statement_timeout: 0 },
    ),
  );
  return rows!.map(({ question }) => question);
}

/** Twelve words in a row, which are about as hard as a short question. In a script without spaces, two characters count as a word. */
function pieceOf(text: string, at: number): string {
  const words = [...text.matchAll(/[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}]{1,2}|\S{1,20}/gu)];
  const length = Math.min(words.length, 12);
  const first = Math.floor(((at * 0.618) % 1) * (words.length - length + 1));
  const last = words[first + length - 1];
  const piece = last ? text.slice(words[first]!.index, last.index + last[0].length) : '';
  return /[\p{L}\p{N}]/u.test(piece) ? piece : '';
}

/** A caller that brings its own vectors may have made them from the text alone, or with quite another model. */
async function givesStoredVectors(
  { maxInputTokens }: Embedder,
  chunks: SampledChunk[],
  embed: (texts: string[]) => Promise<Float32Array[]>,
): Promise<boolean> {
  const count = await loadTokenCounter();
  const some = chunks.filter(({ text }) => text.trim()).slice(0, checkedChunks);
  const forms = some.map((chunk) => [...new Set([embeddingInput(chunk, count, maxInputTokens), chunk.text])]);
  const fresh = await embed(forms.flat());
  return some.every((chunk, at) => fresh.splice(0, forms[at]!.length).some((one) => isVectorOf(one, chunk, chunks)));
}

/** Where vectors share a large mean, any two are alike, so it must also be much nearer to this chunk than to most. */
function isVectorOf(vector: Float32Array, chunk: SampledChunk, sample: SampledChunk[]): boolean {
  const others = sample.filter(({ text }) => text !== chunk.text).map((other) => cosine(vector, other.vector));
  const usual = others.sort((a, b) => a - b)[others.length >> 1] ?? 0;
  return cosine(vector, chunk.vector) >= Math.max(leastSameness, (1 + usual) / 2);
}

/** Such a point lies between two subjects, so it is harder than a real question, and errs on the safe side. */
function meansOfPairs(chunks: SampledChunk[]): Float32Array[] {
  return chunks.slice(0, thresholds.tuningQueries).map(({ vector }, at) => {
    const other = chunks.at(-1 - at)!.vector;
    return vector.map((value, axis) => (value + other[axis]!) / 2);
  });
}

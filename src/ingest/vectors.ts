import { embeddingInput, type PlacedText } from '../chunk/context.js';
import { loadTokenCounter } from '../chunk/tokens.js';
import type { Metric } from '../db/pgvector.js';
import { raw, sql } from '../db/sql.js';
import { checkInputSize, type EmbedContext, type EmbedInput, embedDocuments } from '../embed/batch.js';
import type { Embedder } from '../models.js';
import { vectorsPerStatement } from '../store/chunks.js';
import type { NamespaceTransaction } from '../store/keys.js';
import { keyed, matchesScope, sameChunk } from '../store/keys.js';
import { quote } from '../support/check.js';
import { slices } from '../support/concurrency.js';
import { mapYielding } from '../support/event-loop.js';
import { decodeVector } from '../vector/encoding.js';

export type Unembedded = PlacedText & { contentId: string; documentId: string; position: number };

/** Vectors that the namespace already holds for these contents, in any document. */
export async function storedVectors(
  tx: NamespaceTransaction,
  contentIds: string[],
): Promise<Map<string, Float32Array>> {
  const space = tx.space!;
  const found = new Map<string, Float32Array>();
  for (const ids of slices([...new Set(contentIds)], vectorsPerStatement(space))) {
    const keys = keyed(tx, ids, { chunk_id: ['uuid', (id) => id] });
    const isWanted = sql`${matchesScope('chunks')} and chunks.id = k.chunk_id`;
    const vector = tx.collection.pgvector.encoded(raw('embedding'));
    // A text may stand in thousands of documents, and one is enough. Citus cannot push that limit down.
    const rows = await tx.query<{ id: string; vector: string }>(
      tx.collection.distribution
        ? sql`select distinct on (k.chunk_id) k.chunk_id as id, ${vector} as vector from ${keys}, rag.chunks, rag.embeddings
            where ${isWanted} and ${sameChunk} and space_id = ${space.id}`
        : sql`select k.chunk_id as id, ${vector} as vector from ${keys}, lateral (
            select embedding from rag.chunks, lateral (
              select embedding from rag.embeddings where ${sameChunk} and space_id = ${space.id} offset 0) embeddings
            where ${isWanted} limit 1) stored`,
    );
    for (const { id, vector } of rows) found.set(id, decodeVector(vector));
  }
  return found;
}

export async function toEmbedInputs(embedder: Embedder, chunks: readonly Unembedded[]): Promise<EmbedInput[]> {
  if (chunks.length === 0) return [];
  const count = await loadTokenCounter();
  return mapYielding(chunks, (chunk) => {
    const text = embeddingInput(chunk, count, embedder.maxInputTokens);
    const tokens = count(text);
    checkInputSize(embedder, tokens, `Chunk ${chunk.position} of document ${quote(chunk.documentId)}`);
    return { text, tokens };
  });
}

/** Embeds each content once, however many chunks, or batches under way together, have it. */
export class SharedEmbedding {
  embedded = 0;
  tokens = 0;
  private readonly counted = new Set<string>();
  private readonly underWay = new Map<string, Promise<Float32Array>>();

  /** What is under way now. Taken before the stored vectors are looked up, it covers every write they can miss. */
  snapshot(): ReadonlyMap<string, Promise<Float32Array>> {
    return new Map(this.underWay);
  }

  /** Gives each chunk its vector. After a failure, those that were paid for still have theirs. */
  async embed(
    context: EmbedContext,
    metric: Metric,
    chunks: readonly (Unembedded & { vector: Float32Array | undefined })[],
    earlier: ReadonlyMap<string, Promise<Float32Array>>,
  ): Promise<void> {
    const distinct = [...new Map(chunks.map((chunk) => [chunk.contentId, chunk])).values()];
    const inputs = await toEmbedInputs(context.embedder, distinct);
    const known = (id: string): Promise<Float32Array> | undefined => earlier.get(id) ?? this.underWay.get(id);
    const fresh = [...distinct.keys()].filter((at) => !known(distinct[at]!.contentId));
    const paidFor: Float32Array[] = [];
    const calls = embedDocuments(
      context,
      metric,
      fresh.map((at) => inputs[at]!),
      (place, vector) => {
        paidFor[place] = vector;
        this.embedded++;
        this.tokens += inputs[fresh[place]!]!.tokens;
      },
    );
    for (const [place, at] of fresh.entries()) {
      const own = calls.then(
        (all) => all[place]!,
        (error: unknown) => paidFor[place] ?? Promise.reject(error),
      );
      this.underWay.set(distinct[at]!.contentId, own);
    }
    const fills = chunks.map(async (chunk) => {
      chunk.vector = await known(chunk.contentId);
    });
    await Promise.allSettled([calls, ...fills]);
    await Promise.all([calls, ...fills]);
  }

  /** Adds up what `embed` would send. */
  async count(embedder: Embedder, chunks: readonly Unembedded[]): Promise<void> {
    const fresh = chunks.filter(({ contentId }) => !this.counted.has(contentId) && this.counted.add(contentId));
    for (const { tokens } of await toEmbedInputs(embedder, fresh)) this.tokens += tokens;
    this.embedded += fresh.length;
  }

  /** Once chunks are stored, later batches find their vectors in the database. */
  release(chunks: readonly Unembedded[]): void {
    for (const { contentId } of chunks) this.underWay.delete(contentId);
  }
}

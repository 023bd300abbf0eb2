// The doctor's checks of one embedder's vectors and index.

import type { PlacedText } from '../chunk/context.js';
import { raw, sql } from '../db/sql.js';
import { embedDocuments } from '../embed/batch.js';
import type { RagError } from '../errors.js';
import { pendingChunks } from '../ingest/pending.js';
import { contentIdOf } from '../ingest/split.js';
import { toEmbedInputs } from '../ingest/vectors.js';
import type { Space } from '../store/catalog.js';
import { sameChunk, sameDocument } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { thresholds } from '../support/thresholds.js';
import { isTuningStale } from '../vector/definition.js';
import { cosine, decodeVector } from '../vector/encoding.js';
import { measureRecall } from '../vector/recall.js';
import { countStaleSketches, keepsSketches } from '../vector/sketches.js';
import { inspect, toStatus } from '../vector/status.js';
import { type Finding, finding } from './findings.js';

// Measured recall varies from sample to sample by about this much.
const recallTolerance = 0.02;
// Providers' vectors differ a little from call to call, and ours are rounded.
const leastSameness = 0.98;

const probeNames = {
  queries: 'queries',
  log: 'the query log',
  text: 'pieces of the text',
  vectors: 'means of vectors',
};

const megabytes = (bytes: number): string => `${Math.ceil(bytes / 2 ** 20)} MB`;

export async function checkIndex(
  store: CollectionStore,
  space: Space,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  const found = finding(store.name);
  const inspection = await inspect(store, signal);
  const status = toStatus(inspection);
  const { index } = space;
  const ensure = 'Run `pg-rag index`, or call index.ensure().';
  if (!index) {
    return status.chunks < thresholds.largeCollection
      ? []
      : [
          found(
            'error',
            'INDEX_MISSING',
            `${status.chunks} chunks have no vector index for ${space.embedder}.`,
            ensure,
          ),
        ];
  }
  if (!status.valid) {
    const isGone = status.sizeBytes === 0;
    return [
      found(
        'error',
        isGone ? 'INDEX_MISSING' : 'INDEX_INVALID',
        `The vector index ${index.name} is ${isGone ? 'gone' : 'invalid'}.`,
        ensure,
      ),
    ];
  }

  const findings: Finding[] = [];
  if (status.needsRebuild) {
    findings.push(
      found(
        'warning',
        'INDEX_STALE',
        `The data has changed much since ${index.name} was built.`,
        'Run `pg-rag index rebuild`.',
      ),
    );
  } else if (isTuningStale(index, status.chunks)) {
    findings.push(
      found(
        'warning',
        'INDEX_STALE',
        index.measuredOn === undefined
          ? `${index.name} was tuned by an earlier version, on probes that are easier than real questions.`
          : `${index.name} was tuned for ${index.rows} chunks, and there are ${status.chunks}.`,
        ensure,
      ),
    );
  }
  const [cache] = (await store.read(signal, (tx) =>
    tx.query<{ bytes: number }>(sql`select pg_size_bytes(current_setting('effective_cache_size'))::float8 as bytes`),
  ))!;
  if (status.sizeBytes > cache!.bytes) {
    const message = `${index.name} takes ${megabytes(status.sizeBytes)}, and effective_cache_size is ${megabytes(cache!.bytes)}, so searches will read from disk.`;
    findings.push(
      found(
        'warning',
        'INDEX_TOO_LARGE',
        message,
        'Add memory or correct that setting, or use binary quantization or fewer dimensions.',
      ),
    );
  }
  const [stale] =
    index.sketchDepth === undefined || !keepsSketches(space)
      ? []
      : (await store.read(signal, (tx) => tx.query<{ count: number }>(countStaleSketches(tx))))!;
  if (stale?.count) {
    const message = `${stale.count} chunks were written or deleted by hand or by an earlier version, so filtered searches can miss hits.`;
    findings.push(found('warning', 'INDEX_STALE', message, 'Run `pg-rag index rebuild`.'));
  }
  const { recall, measuredOn } = await measureRecall(store, undefined, signal);
  // An index that is due for tuning has been reported above.
  if (recall < index.targetRecall - recallTolerance && index.measuredOn !== undefined) {
    // An index need not do as well on another kind of question than it was tuned on.
    const severity = measuredOn === index.measuredOn ? 'error' : 'warning';
    findings.push(
      found(
        severity,
        'RECALL_BELOW_TARGET',
        `Recall is ${recall.toFixed(3)}, measured on ${probeNames[measuredOn!]}, and the target is ${index.targetRecall}.`,
        'Run `pg-rag index rebuild`, if need be with a larger --m or without quantization.',
      ),
    );
  }
  return findings;
}

export async function checkPending(
  store: CollectionStore,
  space: Space,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  const [row] = (await store.read(signal, (tx) =>
    tx.query<{ count: number }>(
      sql`select count(*)::float8 as count from rag.chunks where ${pendingChunks(tx, space)}`,
    ),
  ))!;
  const found = finding(store.name);
  if (space.state === 'filling') {
    const message = `The change to or from ${space.embedder} is not finished. Chunks that lack its vectors: ${row?.count}.`;
    return [
      found(
        'warning',
        'PENDING_EMBEDDINGS',
        message,
        'Run `pg-rag reembed` again, or end it with `pg-rag reembed --drop`.',
      ),
    ];
  }
  const message = `Chunks with no vector from ${space.embedder}, which only keyword search finds: ${row?.count}.`;
  return row?.count
    ? [found('warning', 'PENDING_EMBEDDINGS', message, 'Run `pg-rag embed`, or call embedPending().')]
    : [];
}

/** Embeds a few stored chunks again, and compares. */
export async function checkModel(
  store: CollectionStore,
  space: Space,
  signal: AbortSignal | undefined,
): Promise<Finding[]> {
  type Sample = PlacedText & { chunkId: string; documentId: string; position: number; vector: string };
  const rows = await store.read(signal, (tx) =>
    tx.query<Sample>(sql`
          select chunks.id as "chunkId", chunks.document_id as "documentId", position, chunks.text, headings,
            table_header as "tableHeader", title, ${tx.collection.pgvector.encoded(raw('embedding'))} as vector
          from rag.chunks, rag.embeddings, rag.documents
          where chunks.collection_id = ${tx.collection.id} and ${sameChunk} and space_id = ${space.id}
            and ${sameDocument('documents', 'chunks')} and format <> 'chunks'
          order by chunks.id limit 5`),
  );
  if (!rows?.length) return [];
  const found = finding(store.name);
  const embedder = store.embedder!;
  const changed = (message: string): Finding[] => [
    found('error', 'MODEL_CHANGED', message, 'Give the embedder a new id, and call reembed({ to }).'),
  ];
  try {
    const inputs = await toEmbedInputs(
      embedder,
      rows.map((row) => ({ ...row, contentId: contentIdOf(row) })),
    );
    const fresh = await embedDocuments({ embedder, emit: store.database.emit, signal }, 'cosine', inputs);
    const least = Math.min(...fresh.map((vector, at) => cosine(vector, decodeVector(rows[at]!.vector))));
    return least < leastSameness
      ? changed(
          `${embedder.id} now gives other vectors for stored text; their cosine is as low as ${least.toFixed(3)}.`,
        )
      : [];
  } catch (error) {
    const { code, message } = error as RagError;
    if (signal?.aborted) throw error;
    if (code === 'INVALID_VECTOR') return changed(message);
    return [
      found(
        'warning',
        'MODEL_UNCHECKED',
        `${embedder.id} could not be checked. ${message}`,
        'Make the embedder reachable from here.',
      ),
    ];
  }
}

// Keeping `rag.sketches` in step with the vectors and the metadata.

import type { Sql } from '../db/sql.js';
import { literal, nothing, raw, sql } from '../db/sql.js';
import { withCommit } from '../db/transaction.js';
import type { CollectionState, Space } from '../store/catalog.js';
import { documentBatches } from '../store/documents.js';
import type { ChunkKey, CollectionTransaction, NamespaceTransaction } from '../store/keys.js';
import {
  chunkKeyColumns,
  documentKeys,
  forEachRow,
  keyed,
  matchesChunk,
  matchesDocument,
  sameDocument,
} from '../store/keys.js';
import { lockDocuments } from '../store/locking.js';
import type { CollectionStore } from '../store/store.js';
import { dotProduct, vectorFromBase64, vectorToBase64 } from './encoding.js';

// Longer metadata would make the rows wide, and is read from its document instead.
function copiedMetadata({ collection }: NamespaceTransaction): Sql {
  // In an update, Citus allows only immutable functions.
  const size = collection.distribution
    ? 'octet_length(documents.metadata::text)'
    : 'pg_column_size(documents.metadata)';
  return raw(`case when ${size} <= 1000 then documents.metadata end`);
}

const sameVector = sql`${sameDocument('sketches', 'embeddings')}
  and sketches.chunk_id = embeddings.chunk_id and sketches.space_id = embeddings.space_id`;

export const centerOf = ({ center }: Space): Float32Array => vectorFromBase64(center!);

/** The mean of the sample, unless the space's center is still near it, since a new center changes every sketch. */
export function chooseCenter(space: Space, sample: Float32Array[]): Float32Array {
  const mean = sample[0]!.map((_, axis) => sample.reduce((sum, one) => sum + one[axis]!, 0) / sample.length);
  const squaredDistance = (other: Float32Array): number =>
    mean.reduce((sum, value, axis) => sum + (value - other[axis]!) ** 2, 0);
  const spread = sample.reduce((sum, one) => sum + squaredDistance(one), 0) / sample.length;
  return space.center && squaredDistance(centerOf(space)) < spread / 50 ? centerOf(space) : mean;
}

export const keepsSketches = (space: Space | undefined): boolean => Boolean(space?.center);

const hasAny = ({ collection }: NamespaceTransaction): boolean => collection.spaces.some(keepsSketches);

/** Most models' vectors share a large mean, which would give every vector the same bits. */
export function bitsOf({ pgvector }: CollectionState, vector: Sql, center: Float32Array | undefined): Sql {
  const { schema } = pgvector;
  if (!center) return sql`${schema}.binary_quantize(${vector})`;
  // In half precision the difference could overflow.
  return sql`${schema}.binary_quantize(${vector}::${schema}.vector operator(${schema}.-) ${pgvector.value(center)}::${schema}.vector)`;
}

/** One bit for each value, as SQL of type `bit`. */
export function signsOf(values: Float32Array): Sql {
  const bytes = Buffer.alloc(Math.ceil(values.length / 8));
  for (let at = 0; at < values.length; at++) if (values[at]! > 0) bytes[at >> 3]! |= 128 >> (at & 7);
  return sql`${`x${bytes.toString('hex')}`}::text::bit(${literal(values.length)})`;
}

/**
 * What ranks sketches for a query, least first. The query is approximated as a₁s₁ + a₂s₂, where s₁ is its signs, a₁ its
 * mean magnitude, and s₂ and a₂ the same for what is left. That needs half as many rescored as its signs alone.
 */
export function weightedBits(
  { pgvector, metric }: CollectionState,
  vector: Float32Array,
  center: Float32Array,
  bits: Sql,
): Sql {
  // Taking the whole center off a query that has little of it would rank rows by how unlike the center they are, so for
  // an inner product only as much is taken off as the query has.
  const share =
    metric === 'l2'
      ? 1
      : dotProduct(vector, center) / (Math.max(dotProduct(vector, vector), dotProduct(center, center)) || 1);
  const rest = Float32Array.from(vector);
  for (let at = 0; at < rest.length; at++) rest[at]! -= share * center[at]!;
  const plane = (): Sql => {
    const signs = signsOf(rest);
    let weight = 0;
    for (let at = 0; at < rest.length; at++) weight += Math.abs(rest[at]!) / rest.length;
    for (let at = 0; at < rest.length; at++) rest[at]! -= rest[at]! > 0 ? weight : -weight;
    return sql`${weight}::float8 * (${bits} operator(${pgvector.schema}.<~>) ${signs})`;
  };
  return sql`(${plane()} + ${plane()})`;
}

// An index entry has room for this many bits beside the longest keys.
const mostIndexedBits = 8192;

/** A whole namespace is scanned from this index alone. */
export const sketchIndex = {
  sketches_bits_idx: `rag.sketches (collection_id, namespace, space_id) INCLUDE (document_id, chunk_id, bits) WHERE length(bits) <= ${mostIndexedBits}`,
};

export const isInSketchIndex = ({ dimensions }: Space): Sql =>
  dimensions <= mostIndexedBits ? sql`and length(bits) <= ${literal(mostIndexedBits)}` : nothing;

function insertSketches(tx: NamespaceTransaction, keys: Sql, isWanted: Sql): Sql {
  return sql`
    insert into rag.sketches (collection_id, namespace, document_id, chunk_id, space_id, bits, metadata)
    select k.collection_id, k.namespace, k.document_id, embeddings.chunk_id, space_id,
      ${bitsOf(tx.collection, raw('embedding'), centerOf(tx.space!))}, ${copiedMetadata(tx)}
    from ${keys},
      lateral (select * from rag.embeddings where ${isWanted} and space_id = ${tx.space!.id} ${forEachRow(tx)}) embeddings,
      lateral (select metadata from rag.documents where ${sameDocument('documents', 'embeddings')} ${forEachRow(tx)}) documents
    on conflict (collection_id, namespace, document_id, chunk_id, space_id) do update
    set bits = excluded.bits, metadata = excluded.metadata
    where (sketches.bits, sketches.metadata) is distinct from (excluded.bits, excluded.metadata)`;
}

/** After vectors are stored. Each of these three is called with the documents locked, and queues at most one statement. */
export async function addSketches(tx: NamespaceTransaction, chunks: ChunkKey[]): Promise<void> {
  if (!keepsSketches(tx.space)) return;
  await tx.query(insertSketches(tx, keyed(tx, chunks, chunkKeyColumns), matchesChunk('embeddings')));
}

/** After documents may have got new metadata. */
export async function relabelSketches(tx: NamespaceTransaction, ids: string[]): Promise<void> {
  if (!hasAny(tx)) return;
  await tx.query(sql`
    update rag.sketches set metadata = copy from ${documentKeys(tx, ids)},
      lateral (
        select collection_id, namespace, id, ${copiedMetadata(tx)} as copy from rag.documents
        where ${matchesDocument('documents')} ${forEachRow(tx)}) documents
    where ${sameDocument('sketches', 'documents')} and sketches.metadata is distinct from copy`);
}

/** `isDeleted` is a condition on `sketches` and on the table `k` of `keys`. */
export async function deleteSketches(tx: NamespaceTransaction, keys: Sql, isDeleted: Sql): Promise<void> {
  if (hasAny(tx)) await tx.query(sql`delete from rag.sketches using ${keys} where ${isDeleted}`);
}

/** Makes the sketches of a space that lacks them, or mends them, in batches beside other writers. It can be run again. */
export async function fillSketches(
  store: CollectionStore,
  center: Float32Array,
  signal: AbortSignal | undefined,
): Promise<void> {
  // This waits for the writers that are at work, and all later ones see the center. Without their depth, searches leave
  // the sketches alone until all have been made.
  if ((await store.state(signal))!.space!.center !== vectorToBase64(center)) {
    await store.alter({ signal }, (tx) =>
      tx.query(
        sql`update rag.spaces set center = ${vectorToBase64(center)}, index = index - 'sketchDepth' where id = ${tx.space!.id}`,
      ),
    );
  }
  // First, so that the batches below make again any that a writer has taken over meanwhile.
  await deleteInBatches(store, isOrphaned, signal);
  for await (const { namespace, ids } of documentBatches(store, signal, 1000)) {
    await store.namespace(namespace).write({ signal, keepsCache: true }, (tx) => {
      const keys = documentKeys(tx, ids);
      return withCommit(
        Promise.all([
          lockDocuments(tx, ids),
          tx.query(insertSketches(tx, keys, matchesDocument('embeddings'))),
          // A writer in an older snapshot could not see these rows to relabel them. This makes it a serialization failure.
          tx.query(sql`update rag.collections set revision = revision where id = ${tx.collection.id}`),
        ]),
      );
    });
  }
}

/** Stops keeping a space's sketches, and deletes them in batches. */
export async function dropSketches(store: CollectionStore, spaceId: number): Promise<void> {
  const space = (await store.state())?.collection.spaces.find(({ id }) => id === spaceId);
  if (!space) return;
  if (space.center)
    await store.alter({}, (tx) => tx.query(sql`update rag.spaces set center = null where id = ${spaceId}`));
  await deleteInBatches(store, () => sql`space_id = ${spaceId}`, undefined);
}

async function deleteInBatches(
  store: CollectionStore,
  isDeleted: (tx: CollectionTransaction) => Sql,
  signal: AbortSignal | undefined,
): Promise<void> {
  const deleteSome = (tx: CollectionTransaction): Promise<unknown[]> =>
    tx.query(
      sql`
        delete from rag.sketches using (
          select collection_id, namespace, document_id, chunk_id, space_id from rag.sketches
          where collection_id = ${tx.collection.id} and ${isDeleted(tx)} limit 20000) k
        where ${matchesChunk('sketches')} and sketches.space_id = k.space_id returning 1`,
      { statement_timeout: 0 },
    );
  while ((await store.write({ signal }, deleteSome))!.length > 0);
}

/** Such a sketch takes the place of a live chunk in a scan, and keeps the metadata of a deleted document. */
const isOrphaned = (tx: CollectionTransaction): Sql => sql`
  space_id = ${tx.space!.id} and not exists (select from rag.embeddings where ${sameVector} ${forEachRow(tx)})`;

/** How many sketches are missing, left over or have other metadata, as after a write by an older version. */
export const countStaleSketches = (tx: CollectionTransaction): Sql => sql`
  select sum(count)::float8 as count from (
  select count(*) from rag.sketches where collection_id = ${tx.collection.id} and ${isOrphaned(tx)}
  union all select count(*) from rag.embeddings
  where collection_id = ${tx.collection.id} and space_id = ${tx.space!.id} and not exists (
    select from rag.sketches, rag.documents
    where ${sameVector} and ${sameDocument('documents', 'embeddings')}
      and (sketches.metadata is null or sketches.metadata = documents.metadata) ${forEachRow(tx)})) counts`;

// The Drizzle tables behind `pg-rag/schema`. Collection, namespace and document id are in every key of the
// per-document tables, so Citus can distribute them by namespace or by document without a migration.
import { sql } from 'drizzle-orm';
import {
  bigint,
  boolean,
  customType,
  doublePrecision,
  foreignKey,
  index,
  integer,
  jsonb,
  pgSchema,
  primaryKey,
  text,
  timestamp,
  unique,
  uuid,
} from 'drizzle-orm/pg-core';

const tsvector = customType<{ data: string }>({ dataType: () => 'tsvector' });
// Drizzle's own halfvec column needs a fixed size, and spaces of every size share this table.
const halfvec = customType<{ data: number[]; driverData: string }>({
  dataType: () => 'halfvec',
  toDriver: (vector) => JSON.stringify(vector),
  fromDriver: (vector) => JSON.parse(vector) as number[],
});

const varbit = customType<{ data: string }>({ dataType: () => 'varbit' });
const bytea = customType<{ data: Uint8Array }>({ dataType: () => 'bytea' });

// Terms are only ever compared for equality, which is fastest byte by byte.
const bytewiseText = customType<{ data: string }>({ dataType: () => 'text collate "C"' });

const scope = () => ({
  collectionId: integer('collection_id').notNull(),
  namespace: text('namespace').notNull(),
});

/** The Postgres schema that holds every table of pg-rag. */
export const ragSchema = pgSchema('rag');

/** One row a collection, with the settings of its first write. */
export const collections = ragSchema.table('collections', {
  id: integer('id').primaryKey().generatedAlwaysAsIdentity(),
  name: text('name').notNull().unique(),
  language: text('language').notNull(),
  metric: text('metric').notNull(),
  maxTokens: integer('max_tokens').notNull(),
  overlapTokens: integer('overlap_tokens').notNull(),
  // Set while reconfigure() is under way, when some chunks may still be in this language.
  previousLanguage: text('previous_language'),
  // Changes with the collection or any of its spaces, which tells running processes to read them again.
  revision: uuid('revision').notNull().defaultRandom(),
  // Counts the changes of language or chunking, so that work under way can tell that there was one.
  settingsVersion: integer('settings_version').notNull().default(0),
  // The version of keyword analysis.
  analysis: integer('analysis').notNull().default(1),
  // What an unfinished reconfigure() has yet to replace.
  unfinished: jsonb('unfinished'),
});

/** One row for each embedder of a collection, with its index settings. */
export const spaces = ragSchema.table(
  'spaces',
  {
    id: integer('id').primaryKey().generatedAlwaysAsIdentity(),
    collectionId: integer('collection_id')
      .notNull()
      .references(() => collections.id, { onDelete: 'cascade' }),
    embedder: text('embedder').notNull(),
    dimensions: integer('dimensions').notNull(),
    state: text('state').notNull(),
    index: jsonb('index'),
    // Where the embedder last sent text, if it said so.
    server: text('server'),
    // The mean that is taken off a vector for its sketch. Once it is set, every write keeps `sketches` in step.
    center: text('center'),
  },
  (table) => [unique('spaces_embedder_unique').on(table.collectionId, table.embedder, table.dimensions)],
);

/** One row a document. The `where` option of a search is a condition on this table. */
export const documents = ragSchema.table(
  'documents',
  {
    ...scope(),
    id: text('id').notNull(),
    chunkCount: integer('chunk_count').notNull(),
    metadata: jsonb('metadata').$type<Record<string, unknown>>().notNull(),
    contentHash: uuid('content_hash').notNull(),
    updatedAt: timestamp('updated_at', { withTimezone: true }).notNull().defaultNow(),
    format: text('format').notNull(),
    title: text('title'),
    text: text('text').notNull(),
    // For a long document, its chunks in order, so that a chunk's neighbours can be looked up by key.
    chunkIds: uuid('chunk_ids').array(),
    // From the sequence `rag.document_numbers`. Null in a document that an earlier version stored, until it is moved.
    number: bigint('number', { mode: 'number' }),
  },
  (table) => [
    primaryKey({ name: 'documents_pkey', columns: [table.collectionId, table.namespace, table.id] }),
    index('documents_number_idx').on(table.number),
    index('documents_metadata_idx').using('gin', table.metadata.op('jsonb_path_ops')).with({ fastupdate: false }),
  ],
);

/** One row a chunk. Its id is a hash of its content, so a chunk that only moves keeps its vector. */
export const chunks = ragSchema.table(
  'chunks',
  {
    ...scope(),
    documentId: text('document_id').notNull(),
    id: uuid('id').notNull(),
    position: integer('position').notNull(),
    startOffset: integer('start_offset').notNull(),
    endOffset: integer('end_offset').notNull(),
    page: integer('page'),
    termCount: integer('term_count').notNull(),
    tsv: tsvector('tsv').notNull(),
    headings: jsonb('headings').$type<string[]>().notNull(),
    tableHeader: text('table_header'),
    // The white space since the chunk before, so that neighbours join up exactly without reading the document.
    spaceBefore: text('space_before').notNull(),
    text: text('text').notNull(),
    // Only the second version of keyword analysis has this, for the stop words that it leaves out of `tsv`.
    stopWords: tsvector('stop_words'),
    // Its document's number times 2^20, plus its slot in that document. Null if it has no postings yet.
    number: bigint('number', { mode: 'bigint' }),
  },
  (table) => [
    primaryKey({ name: 'chunks_pkey', columns: [table.collectionId, table.namespace, table.documentId, table.id] }),
    foreignKey({
      name: 'chunks_document_fk',
      columns: [table.collectionId, table.namespace, table.documentId],
      foreignColumns: [documents.collectionId, documents.namespace, documents.id],
    }).onDelete('cascade'),
    index('chunks_content_idx').on(table.id, table.collectionId, table.namespace, table.documentId),
    index('chunks_number_idx').on(table.number),
  ],
);

/** One row for each chunk in each space. A chunk with no row here is waiting to be embedded. */
export const embeddings = ragSchema.table(
  'embeddings',
  {
    ...scope(),
    documentId: text('document_id').notNull(),
    chunkId: uuid('chunk_id').notNull(),
    spaceId: integer('space_id').notNull(),
    embedding: halfvec('embedding').notNull(),
  },
  (table) => [
    primaryKey({
      name: 'embeddings_pkey',
      columns: [table.collectionId, table.namespace, table.documentId, table.chunkId, table.spaceId],
    }),
    foreignKey({
      name: 'embeddings_chunk_fk',
      columns: [table.collectionId, table.namespace, table.documentId, table.chunkId],
      foreignColumns: [chunks.collectionId, chunks.namespace, chunks.documentId, chunks.id],
    }).onDelete('cascade'),
  ],
);

/**
 * One bit for each dimension of each vector in an indexed space, beside the document's metadata. A search under a filter,
 * or in a mid-sized namespace, scans these narrow rows. They are derived data, with no foreign key to slow writes.
 */
export const sketches = ragSchema.table(
  'sketches',
  {
    ...scope(),
    documentId: text('document_id').notNull(),
    chunkId: uuid('chunk_id').notNull(),
    spaceId: integer('space_id').notNull(),
    bits: varbit('bits').notNull(),
    // Null if it is too large to repeat for each chunk.
    metadata: jsonb('metadata'),
  },
  (table) => [
    primaryKey({
      name: 'sketches_pkey',
      columns: [table.collectionId, table.namespace, table.documentId, table.chunkId, table.spaceId],
    }),
    index('sketches_metadata_idx').using('gin', table.metadata.op('jsonb_path_ops')).with({ fastupdate: false }),
    index('sketches_large_idx').on(table.collectionId, table.namespace).where(sql`metadata is null`),
  ],
);

/**
 * The keyword index: each namespace's written words, with their stems and the chunks that hold them. A term may have
 * several rows, which add up, so writers never wait for each other. The empty term holds the namespace's totals.
 */
export const terms = ragSchema.table(
  'terms',
  {
    ...scope(),
    term: bytewiseText('term').notNull(),
    chunkCount: bigint('chunk_count', { mode: 'number' }).notNull(),
    termCount: bigint('term_count', { mode: 'number' }).notNull(),
    stem: bytewiseText('stem'),
    // With those that cancel each other. It has no default, which makes the writes of version 0.1.0 fail.
    postingCount: integer('posting_count').notNull(),
    postings: bytea('postings'),
  },
  (table) => [
    // Its first columns differ from those of the next, so that a lookup can use only the index that is meant for it.
    index('terms_stem_idx')
      .on(sql`(collection_id::bigint)`, sql`namespace collate "C"`, table.stem)
      .where(sql`stem is not null`),
    index('terms_term_idx').on(table.collectionId, table.namespace, table.term),
    index('terms_totals_idx').on(table.collectionId, table.namespace).where(sql`term = ''`),
  ],
);

/** Searches and answers, for handles with `queryLog: true`. */
export const queryLog = ragSchema.table(
  'query_log',
  {
    ...scope(),
    at: timestamp('at', { withTimezone: true }).notNull().defaultNow(),
    id: uuid('id').notNull().defaultRandom(),
    question: text('question'),
    bestSimilarity: doublePrecision('best_similarity'),
    hits: jsonb('hits').notNull(),
    passages: jsonb('passages'),
    durationMs: doublePrecision('duration_ms').notNull(),
  },
  (table) => [
    primaryKey({ name: 'query_log_pkey', columns: [table.collectionId, table.namespace, table.at, table.id] }),
  ],
);

/** Leases on texts that a worker is embedding, and the time until which those that failed are left alone. */
export const claims = ragSchema.table(
  'claims',
  {
    ...scope(),
    spaceId: integer('space_id').notNull(),
    contentId: uuid('content_id').notNull(),
    until: timestamp('until', { withTimezone: true }).notNull(),
    failed: boolean('failed').notNull(),
  },
  (table) => [
    primaryKey({ name: 'claims_pkey', columns: [table.collectionId, table.namespace, table.spaceId, table.contentId] }),
  ],
);

/** Which `sync` has its turn in a namespace. It goes by the collection's name, since the first sync creates it. */
export const leases = ragSchema.table(
  'leases',
  {
    name: text('name').notNull(),
    namespace: text('namespace').notNull(),
    holder: uuid('holder').notNull(),
    until: timestamp('until', { withTimezone: true }).notNull(),
  },
  (table) => [primaryKey({ name: 'leases_pkey', columns: [table.name, table.namespace] })],
);

/** The table that a collection follows, or last followed. */
export const followers = ragSchema.table('followers', {
  collectionId: integer('collection_id')
    .primaryKey()
    .references(() => collections.id, { onDelete: 'cascade' }),
  definition: jsonb('definition').notNull(),
  // The definition's `where` as Postgres prints it, and every column that the definition reads.
  predicate: text('predicate').notNull(),
  columns: text('columns').array().notNull(),
  version: uuid('version').notNull().defaultRandom(),
  // False once the triggers are dropped. `ended_at` is set when the documents of removed rows are gone too.
  isActive: boolean('is_active').notNull().default(true),
  endedAt: timestamp('ended_at', { withTimezone: true }),
  // A hash of the table's files, columns and triggers. If it differs, rows may have changed unseen, and all are compared.
  shape: text('shape'),
  isScanning: boolean('is_scanning').notNull().default(false),
  scannedTo: text('scanned_to'),
  // The table's qualified name when it was followed, by which a table that has taken its place is noticed.
  tableName: text('table_name'),
});

const queuedAt = () => timestamp('at', { withTimezone: true }).notNull().default(sql`clock_timestamp()`);

// The app's triggers only ever insert into the next three tables, which have no keys, so that its writes never wait.

/** The keys of rows that have changed in a followed table. */
export const changes = ragSchema.table(
  'changes',
  { ...scope(), ids: text('ids').array().notNull(), at: queuedAt() },
  (table) => [index('changes_at_idx').on(table.collectionId, table.at)],
);

/** Documents whose rows are gone or elsewhere. Reads leave them out until a worker has dealt with them. */
export const removals = ragSchema.table(
  'removals',
  {
    ...scope(),
    documentId: text('document_id').notNull(),
    // Tells a later removal from one that a worker has seen. A sequence would change the app's lastval().
    transactionId: bigint('transaction_id', { mode: 'number' }).notNull().default(sql`txid_current()`),
  },
  (table) => [index('removals_document_idx').on(table.collectionId, table.namespace, table.documentId)],
);

/** The same for every document of a collection. */
export const truncations = ragSchema.table(
  'truncations',
  { collectionId: integer('collection_id').notNull(), at: queuedAt() },
  (table) => [index('truncations_collection_idx').on(table.collectionId)],
);

/** One row for each document that must be made equal to its row, with the lease of the worker that is doing so. */
export const queue = ragSchema.table(
  'queue',
  {
    ...scope(),
    documentId: text('document_id').notNull(),
    // A hash of the two, which may be too long for an index.
    key: uuid('key').notNull(),
    at: queuedAt(),
    version: integer('version').notNull().default(0),
    holder: uuid('holder'),
    until: timestamp('until', { withTimezone: true }),
    // Why the row cannot be stored. It is tried again when it changes.
    error: text('error'),
  },
  (table) => [
    primaryKey({ name: 'queue_pkey', columns: [table.collectionId, table.key] }),
    index('queue_at_idx').on(table.collectionId, table.at).where(sql`error is null`),
  ],
);

/** Choices that hold for the whole database, and whether each migration is compatible with older versions. */
export const options = ragSchema.table('options', { name: text('name').primaryKey(), value: text('value').notNull() });

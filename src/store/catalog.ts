import { LRUCache } from 'lru-cache';
import { isSchemaTooNew, requireMigrated, schemaTooNew } from '../db/migrate.js';
import type { Metric, Pgvector } from '../db/pgvector.js';
import { findPgvector, requireVectors } from '../db/pgvector.js';
import type { Sql } from '../db/sql.js';
import { join, literal, sql } from '../db/sql.js';
import type { Queryable } from '../db/transaction.js';
import { RagError } from '../errors.js';
import type { Embedder } from '../models.js';
import { quote } from '../support/check.js';

/** The vectors of one embedder in one collection. */
export interface Space {
  id: number;
  embedder: string;
  dimensions: number;
  /** A space is `filling` from the start of `reembed` until it can serve searches. */
  state: 'filling' | 'ready';
  index: VectorIndex | null;
  server: string | null;
  /** In base64. Null until the space has sketches. */
  center: string | null;
}

export interface CollectionSettings {
  language: string;
  metric: Metric;
  chunking: { maxTokens: number; overlapTokens: number };
}

/** A language and a version of the rules that turn text into words. */
export interface Analyzer {
  language: string;
  version: number;
}

/** The version of keyword analysis that new collections get. */
export const newestAnalysis = 3;

/** The indexes that postings are read through. Where the tables had rows, the migration left them to `reconfigure`. */
export const postingIndexes = {
  documents_number_idx: 'rag.documents (number)',
  chunks_number_idx: 'rag.chunks (number)',
  terms_stem_idx: 'rag.terms ((collection_id::bigint), namespace COLLATE "C", stem) WHERE stem IS NOT NULL',
};

/** What a `reconfigure` that is under way, or was cut short, has yet to do. */
export interface Unfinished {
  /** Those that some chunks may still have been indexed with. */
  analyzers: Analyzer[];
  rechunks: boolean;
}

/** What Citus spreads the rows by. */
export type Distribution = 'namespace' | 'document';

/** A collection as the database records it. */
export interface CollectionState extends CollectionSettings {
  id: number;
  name: string;
  revision: string;
  settingsVersion: number;
  /** Null unless a `reconfigure` is unfinished. */
  previousLanguage: string | null;
  analysis: number;
  unfinished: Unfinished | null;
  spaces: Space[];
  /** Null unless it follows a table. */
  follower: { table: string; version: string; isActive: boolean } | null;
  // These are of the whole database. Changing one revises every collection.
  rowSecurity: boolean;
  distribution: Distribution | null;
  hasPostingIndexes: boolean;
  pgvector: Pgvector;
  /** For each language, the stems of words that this instance has seen. */
  stems: LRUCache<string, Map<string, string[]>>;
}

const indexOids = Object.keys(postingIndexes).map((name) => sql`to_regclass(${literal(`rag.${name}`)})`);

/** Reads collections, and remembers them so that a search need only confirm the revision. */
export class Catalog {
  /** Spaces whose lack of an index has been reported. */
  readonly warnedSpaces = new Set<number>();
  /** Spaces whose older recipe has been reported. */
  readonly warnedRecipes = new Set<number>();
  private readonly known = new Map<string, CollectionState>();
  // They expire, because a dictionary can be changed on the server.
  private readonly stems: CollectionState['stems'] = new LRUCache({ max: 8, ttl: 300_000 });
  private pgvector: Pgvector | undefined;

  remembered(name: string): CollectionState | undefined {
    return this.known.get(name);
  }

  /** Checks, once, that the database is ready for this version. */
  async verify(db: Queryable): Promise<Pgvector> {
    if (!this.pgvector) {
      await requireMigrated(db);
      await requireVectors(db);
      this.pgvector = await findPgvector(db);
    }
    return this.pgvector;
  }

  async load(db: Queryable, name: string): Promise<CollectionState | undefined> {
    const [state] = await this.select(db, sql`name = ${name}`);
    if (state) this.known.set(name, state);
    else this.known.delete(name);
    return state;
  }

  loadAll(db: Queryable): Promise<CollectionState[]> {
    return this.select(db, sql`true`);
  }

  private async select(db: Queryable, condition: Sql): Promise<CollectionState[]> {
    const pgvector = await this.verify(db);
    const rows = await db.query<Omit<CollectionState, 'pgvector' | 'stems'> & { isTooNew: boolean }>(sql`
      select id, name, revision, settings_version as "settingsVersion", ${isSchemaTooNew} as "isTooNew", analysis, unfinished, language, previous_language as "previousLanguage", metric,
        (select relrowsecurity from pg_class where oid = 'rag.chunks'::regclass) as "rowSecurity",
        (select value from rag.options where options.name = 'distributed_by') as distribution,
        (select count(*) = ${literal(indexOids.length)} from pg_index where indexrelid in (${join(indexOids, ', ')}) and indisvalid) as "hasPostingIndexes",
        (select json_build_object('table', definition ->> 'table', 'version', version, 'isActive', is_active)
          from rag.followers where collection_id = collections.id and ended_at is null) as follower,
        json_build_object('maxTokens', max_tokens, 'overlapTokens', overlap_tokens) as chunking,
        (select coalesce(json_agg(s order by s.id), '[]') from (
          select id, embedder, dimensions, state, index, server, center from rag.spaces where collection_id = collections.id) s) as spaces
      from rag.collections where ${condition} order by name`);
    if (rows[0]?.isTooNew) throw schemaTooNew();
    return rows.map(({ isTooNew: _, ...row }) => ({ ...row, pgvector, stems: this.stems }));
  }
}

/** Does nothing if the name is taken, so racing first writes agree on one collection. */
export async function createCollection(
  db: Queryable,
  name: string,
  { language, metric, chunking }: CollectionSettings,
  embedder: Embedder | undefined,
): Promise<void> {
  const [created] = await db.query<{ id: number }>(sql`
    insert into rag.collections (name, language, metric, max_tokens, overlap_tokens, analysis)
    values (${name}, ${language}, ${metric}, ${chunking.maxTokens}, ${chunking.overlapTokens}, ${newestAnalysis})
    on conflict (name) do nothing returning id`);
  if (created && embedder) await createSpace(db, created.id, embedder, 'ready');
}

export async function createSpace(
  db: Queryable,
  collectionId: number,
  embedder: Embedder,
  state: Space['state'],
): Promise<void> {
  await db.query(sql`
    insert into rag.spaces (collection_id, embedder, dimensions, state, server)
    values (${collectionId}, ${embedder.id}, ${embedder.dimensions}, ${state}, ${embedder.server ?? null})
    on conflict do nothing`);
}

export async function checkLanguage(db: Queryable, language: string): Promise<void> {
  const configurations = await db.query<{ name: string; qualified: string }>(sql`
    select oid::regconfig::text as name, cfgnamespace::regnamespace::text || '.' || quote_ident(cfgname) as qualified
    from pg_ts_config order by 1`);
  if (configurations.some(({ name, qualified }) => name === language || qualified === language)) return;
  throw new RagError(
    'INVALID_ARGUMENT',
    `language ${quote(language)} is no text-search configuration of this database. For a language that is not listed, such as Chinese, Japanese or Thai, use 'simple'. It has: ${configurations.map(({ name }) => name).join(', ')}.`,
  );
}

/** Tells every process that remembers this collection to read it again. */
export async function revise(db: Queryable, collectionId: number): Promise<void> {
  await db.query(sql`update rag.collections set revision = gen_random_uuid() where id = ${collectionId}`);
}

/** The same, after a change to the whole database. */
export async function reviseAll(db: Queryable): Promise<void> {
  await db.query(sql`update rag.collections set revision = gen_random_uuid()`);
}

/** The row of `rag.terms` that holds a namespace's totals. */
export const totalsTerm = '';

/** How many chunks the collection has, in all namespaces. Under row security, a function counts them as the owner. */
export function collectionSize({ id, rowSecurity }: CollectionState): Sql {
  if (rowSecurity) return sql`select rag.chunk_count(${id})::float8 as chunks`;
  return sql`select coalesce(sum(chunk_count), 0)::float8 as chunks from rag.terms where collection_id = ${id} and term = ''`;
}

/** Whether the collection follows a table that no worker has begun on, so that its embedder is still open. */
export async function awaitsFirstPass(db: Queryable, collection: CollectionState): Promise<boolean> {
  const { id, follower, spaces } = collection;
  if (!follower?.isActive || spaces.length > 1 || spaces.some(({ state, index }) => state !== 'ready' || index))
    return false;
  const rows = await db.query(sql`
    select from rag.followers, (${collectionSize(collection)}) size where collection_id = ${id} and shape is null and chunks = 0`);
  return rows.length > 0;
}

/** Whether a space holds this embedder's vectors. */
export const isSpaceOf = (space: Space, embedder: Pick<Embedder, 'id' | 'dimensions'> | undefined): boolean =>
  space.embedder === embedder?.id && space.dimensions === embedder.dimensions;

/** What decides how an index is built. */
export interface IndexShape {
  type: 'hnsw' | 'ivfflat';
  quantization: 'binary' | null;
  m: number | null;
  efConstruction: number | null;
  lists: number | null;
}

/** What decides how hard a search works. */
export interface SearchEffort {
  efSearch: number | null;
  probes: number | null;
  /** With binary quantization: candidates compared in full for every ten hits. */
  rescore: number | null;
}

/**
 * What recall was measured on: the caller's `queries`, questions from the query `log`, pieces of the stored `text`, or
 * means of stored `vectors`.
 */
export type ProbeKind = 'queries' | 'log' | 'text' | 'vectors';

/** `spaces.index`: the record of the index that serves a space. */
export interface VectorIndex extends IndexShape, SearchEffort {
  name: string;
  builtAt: string;
  buildMs: number;
  /** The collection's chunks and the index's size when it was built. */
  builtRows: number;
  builtBytes: number;
  /** False if the caller chose `lists`. */
  listsFollowRows: boolean;
  /** The collection's chunks when it was last tuned. */
  rows: number;
  targetRecall: number;
  /** Null until it has been tuned. */
  recall: number | null;
  /** A hash of the caller's queries, if it was tuned on those. */
  tunedOn: string | null;
  /** Absent from an index that version 0.1.0 tuned, whose recall cannot be trusted. */
  measuredOn?: ProbeKind | null;
  /** Whether its quantization was chosen by measurement, and may be changed by it. */
  isAuto?: boolean;
  /** How many of `sketchSample` rows a bit scan must compare in full for ten hits. Absent until all have sketches. */
  sketchDepth?: number | undefined;
}

/** Version 0.1.0 recorded only the previous language of an unfinished change. */
export function unfinishedOf({ previousLanguage, unfinished }: CollectionState): Unfinished {
  if (previousLanguage === null) return { analyzers: [], rechunks: false };
  return unfinished ?? { analyzers: [{ language: previousLanguage, version: 1 }], rechunks: true };
}

/** Every analyzer that the collection's chunks may have been indexed with. The first is that of new chunks. */
export function analyzersOf(collection: CollectionState): Analyzer[] {
  const { language, analysis } = collection;
  const all = [
    { language, version: newestAnalysis },
    { language, version: analysis },
    ...unfinishedOf(collection).analyzers,
  ];
  return [...new Map(all.map((one) => [`${one.version} ${one.language}`, one])).values()];
}

/** Whether every chunk has a number and postings, which those of earlier versions get from `reconfigure`. */
export const isMoved = (collection: CollectionState): boolean =>
  analyzersOf(collection).every(({ version }) => version === newestAnalysis);

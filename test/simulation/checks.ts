// Checks of the database between rounds, in plain SQL. Each returns what is wrong.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { type ChunkingOptions, chunkText } from '../../src/index.js';
import { vectorToBase64 } from '../../src/vector/encoding.js';
import { findDriftedTerms } from '../support/recount.js';
import type { Contents } from './model.js';
import { chunkings, documentOf, embedders, label, type Version } from './world.js';

export interface StoredCollection {
  name: string;
  chunking: ChunkingOptions;
  isReconfiguring: boolean;
  /** The embedders that can serve. */
  ready: string[];
  documents: {
    namespace: string;
    id: string;
    title: string;
    text: string;
    metadata: Version;
    chunkCount: number;
    chunks: { position: number; text: string; start: number; end: number; vectors: Record<string, string> | null }[];
  }[];
}

const ofChunk =
  '(e.collection_id, e.namespace, e.document_id, e.chunk_id) = (k.collection_id, k.namespace, k.document_id, k.id)';
const ofSketch =
  '(e.collection_id, e.namespace, e.document_id, e.chunk_id, e.space_id) = (k.collection_id, k.namespace, k.document_id, k.chunk_id, k.space_id)';
const ofDocument = '(k.collection_id, k.namespace, k.document_id) = (d.collection_id, d.namespace, d.id)';

export async function readCollections(admin: pg.Pool): Promise<StoredCollection[]> {
  const text = `
    select name, json_build_object('maxTokens', max_tokens, 'overlapTokens', overlap_tokens) as chunking,
      previous_language is not null as "isReconfiguring",
      array(select embedder from rag.spaces where collection_id = c.id and state = 'ready' order by id) as ready,
      array(select to_json(document) from (
        select namespace, id, title, text, metadata, chunk_count as "chunkCount", array(select to_json(chunk) from (
          select position, text, start_offset as start, end_offset as end, (
            select json_object_agg(embedder, embedding::text)
            from rag.embeddings e join rag.spaces s on s.id = space_id where ${ofChunk}) as vectors
          from rag.chunks k where ${ofDocument} order by position) chunk) as chunks
        from rag.documents d where collection_id = c.id order by namespace, id) document) as documents
    from rag.collections c order by name`;
  return (await admin.query({ name: 'collections', text })).rows;
}

export const contentsOf = (collections: StoredCollection[]): Contents =>
  Object.fromEntries(collections.map(({ name, documents }) => [name, documents.map(({ metadata }) => metadata)]));

const splits = new Map<string, unknown>();

async function split(text: string, chunking: ChunkingOptions) {
  const key = JSON.stringify([text, chunking]);
  if (!splits.has(key)) {
    const chunks = await chunkText(text, { ...chunking, format: 'text' });
    splits.set(
      key,
      chunks.map(({ text, start, end }, position) => ({ position, text, start, end })),
    );
  }
  return splits.get(key);
}

async function isVectorOf(input: string, embedderId: string, stored: number[]) {
  const [vector] = await embedders.find(({ id }) => id === embedderId)!.embed([input], { purpose: 'document' });
  const wanted = Array.from(vector);
  const length = Math.hypot(...wanted);
  return wanted.length === stored.length && wanted.every((value, at) => Math.abs(value / length - stored[at]) < 0.002);
}

/** Each document is one whole version: its row, its chunks and their vectors. */
export async function brokenDocuments(collections: StoredCollection[]) {
  const wrong: string[] = [];
  for (const { name, chunking, isReconfiguring, documents } of collections) {
    for (const { namespace, id, title, text, metadata, chunkCount, chunks } of documents) {
      const report = (what: string) => wrong.push(`${name}/${namespace}/${id} ${label(metadata)} ${what}.`);
      const whole = documentOf(metadata);
      if (metadata.namespace !== namespace || metadata.id !== id) report(`belongs to ${metadata.namespace}`);
      if (text !== whole.text || title !== whole.title) report('has the text of another version');
      if (chunkCount !== chunks.length) report(`counts ${chunkCount} chunks and has ${chunks.length}`);
      const placed = chunks.map(({ vectors: _, ...chunk }) => chunk);
      const allowed = await Promise.all((isReconfiguring ? chunkings : [chunking]).map((one) => split(text, one)));
      if (!allowed.some((one) => isDeepStrictEqual(one, placed)))
        report(`has chunks that do not fit ${JSON.stringify(chunking)}: ${JSON.stringify(placed)}`);
      for (const chunk of chunks) {
        for (const [embedder, vector] of Object.entries(chunk.vectors ?? {})) {
          if (!(await isVectorOf(`${title}\n\n${chunk.text}`, embedder, JSON.parse(vector))))
            report(`has a wrong ${embedder} vector for chunk ${chunk.position}`);
        }
      }
    }
  }
  return wrong;
}

/** Statements that must find nothing, by what a row would mean. */
export type Probes = Record<string, string | typeof findDriftedTerms>;

export async function probe(admin: pg.Pool, probes: Probes) {
  const wrong: string[] = [];
  for (const [meaning, find] of Object.entries(probes)) {
    const query = async (text: string) => (await admin.query({ name: meaning, text })).rows;
    const rows = await (typeof find === 'string' ? query(find) : find(query));
    if (rows.length > 0) wrong.push(`${meaning}: ${JSON.stringify(rows.slice(0, 5))}`);
  }
  return wrong;
}

/** Tables are found by their columns, so that a new one is checked too. */
export async function tablesWith(admin: pg.Pool, column: string): Promise<string[]> {
  const { rows } = await admin.query(
    "select table_name from information_schema.columns where table_schema = 'rag' and column_name = $1",
    [column],
  );
  return rows.map((row) => row.table_name);
}

/** Only a large collection gets a center, and with it sketches. This gives one to every space from the start. */
export async function keepSketches(admin: pg.Pool) {
  const centers = embedders.map(
    ({ dimensions }) => `when ${dimensions} then '${vectorToBase64(new Float32Array(dimensions))}'`,
  );
  await admin.query(`
    create function center() returns trigger language plpgsql as $$
      begin new.center := case new.dimensions ${centers.join(' ')} end; return new; end $$;
    create trigger center before insert on rag.spaces for each row execute function center()`);
}

export async function loadProbes(admin: pg.Pool) {
  const forTables = async (column: string, meaning: string, condition: string): Promise<Probes> =>
    Object.fromEntries(
      (await tablesWith(admin, column)).map((name) => [
        `${meaning} in ${name}`,
        `select * from rag.${name} where ${condition}`,
      ]),
    );
  return {
    always: {
      ...(await forTables(
        'collection_id',
        'Rows of no collection',
        'collection_id not in (select id from rag.collections)',
      )),
      ...(await forTables(
        'space_id',
        'Rows of no space',
        '(collection_id, space_id) not in (select collection_id, id from rag.spaces)',
      )),
      'Counts or postings that differ from a recount': findDriftedTerms,
      'Keywords that do not fit the text': `
        select k.namespace, document_id, tsv from rag.documents d join rag.chunks k on ${ofDocument}
        where k.number >> 20 is distinct from d.number or tsvector_to_array(to_tsvector('simple', d.title || ' ' || k.text))
          <> array(select lexeme from unnest(tsv) where lexeme !~ '^[#=]')`,
      'Words that lack their stem in the language': `
        select name, language, namespace, term from rag.collections c join rag.terms on collection_id = c.id
        where previous_language is null and term ~ '^[a-z]' group by 1, 2, 3, 4 having sum(chunk_count) > 0
          and not array_agg(stem) collate "default" @> tsvector_to_array(to_tsvector(language::regconfig, term))`,
      'Sketches with no vector or with old metadata': `
        select * from rag.sketches k where not exists (
          select from rag.embeddings e, rag.documents d
          where ${ofSketch} and ${ofDocument} and coalesce(k.metadata = d.metadata, true))
        and space_id in (select id from rag.spaces where center is not null)`,
      'Vectors without a sketch': `
        select e.collection_id, namespace, document_id from rag.embeddings e join rag.spaces s on s.id = space_id
        where center is not null and not exists (select from rag.sketches k where ${ofSketch})`,
      'Recorded indexes that cannot serve': `
        select id, index ->> 'name' as name from rag.spaces where index is not null
          and not exists (select from pg_index where indexrelid = to_regclass('rag.' || (index ->> 'name')) and indisvalid)`,
    },
    afterCalm: await forTables('until', 'Leases still held', 'until > now()'),
    afterRepair: {
      'Indexes left behind': `
        select relname from pg_index join pg_class on pg_class.oid = indexrelid
        where relnamespace = 'rag'::regnamespace and (not indisvalid
          or relname ~ '^embeddings_[0-9]' and not exists (select from rag.spaces where index ->> 'name' = relname))`,
      'Chunks still without a vector': `
        select k.collection_id, namespace, document_id, embedder from rag.chunks k join rag.spaces s using (collection_id)
        where state = 'ready' and not exists (select from rag.embeddings e where ${ofChunk} and space_id = s.id)`,
      'Unfinished reconfigures': 'select name from rag.collections where previous_language is not null',
    },
    afterDrop: await forTables('namespace', 'Rows left after every drop', 'true'),
  };
}

const busy: Probes = {
  'Sessions still at work': `
    select application_name, state, wait_event, pg_blocking_pids(pid) as blockers, pid, left(query, 200) as query
    from pg_stat_get_activity(null) where application_name like 'client %' and state <> 'idle'`,
  'Advisory locks still held': "select pid, classid, objid, mode, granted from pg_locks where locktype = 'advisory'",
};

/** The backend of a connection that was cut takes a moment to end, and may commit first. */
export async function stillBusy(admin: pg.Pool, pools: pg.Pool[], patienceMs = 5000) {
  for (const deadline = performance.now() + patienceMs; ; await sleep(2)) {
    const lent = pools.flatMap(({ totalCount, idleCount }, client) =>
      totalCount === idleCount ? [] : `Client ${client} has not given back ${totalCount - idleCount} connections.`,
    );
    const wrong = [...lent, ...(await probe(admin, busy))];
    if (wrong.length === 0 || performance.now() > deadline) return wrong;
  }
}

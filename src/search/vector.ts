import { type ChunkKey, documentKeys, inScope, matchesDocument, sameDocument } from '../db/keys.js';
import { toSimilarity } from '../db/pgvector.js';
import { literal, raw, type Sql, sql } from '../db/sql.js';
import type { Settings } from '../db/transaction.js';
import { indexedForm, type SearchEffort, type VectorIndex } from '../db/vector-index.js';
import { documentMeets, type Matching, type Side, type SideRequest } from './candidates.js';

/** How the vector side of a search ran. */
export interface VectorReport {
  /** `index-then-exact`: the index scan came back short, so every match was compared. */
  plan: 'exact' | 'index' | 'index-then-exact';
  /** The Postgres settings of the index scan. */
  settings: Record<string, string | number>;
  /** The indexes in Postgres's plans. */
  indexes: string[];
  candidates: number;
  durationMs: number;
}

export interface VectorRequest extends SideRequest {
  vector: Float32Array;
  /** Overrides the tuned effort. */
  effort: Partial<SearchEffort>;
}

type Neighbor = ChunkKey & { distance: number };

/** Up to this many vectors, comparing them all is about as fast as an index scan. */
export const exactFloor = 1000;

/**
 * The most matches for which filter-first exact search beats an index scan. Its cost grows with the matches, while the
 * scan's grows with rows / matches for each candidate, so the two cross at a square root.
 */
export function exactCeiling(index: VectorIndex | null | undefined, depth: number): number {
  return Math.ceil(Math.max(exactFloor, 4 * depth, Math.sqrt(3 * depth * (index?.rows ?? 0))));
}

export async function vectorSide(request: VectorRequest): Promise<Side<VectorReport>> {
  const { db, target, depth, inspect } = request;
  const { index } = target.space!;
  const matching = await request.matching;
  const started = performance.now();
  const report: VectorReport = { plan: 'exact', settings: {}, indexes: [], candidates: 0, durationMs: 0 };
  const run = async (statement: Sql, settings?: Settings): Promise<Neighbor[]> => {
    if (inspect) report.indexes.push(...(await inspect(statement, settings)));
    return db.query<Neighbor>(statement, settings);
  };

  let neighbors: Neighbor[] | undefined;
  if (index && !request.exact && matching.chunks > exactCeiling(index, depth)) {
    const { statement, settings, wanted } = indexScan(request, index, matching);
    const found = await run(statement, settings);
    const complete = found.length >= Math.min(wanted, matching.capped ? wanted : matching.chunks);
    Object.assign(report, { plan: complete ? 'index' : 'index-then-exact', settings });
    if (complete) neighbors = found.sort((a, b) => a.distance - b.distance).slice(0, depth);
  }
  neighbors ??= matching.chunks === 0 ? [] : await run(exactScan(request, matching));

  return {
    candidates: neighbors.map(({ documentId, chunkId, distance }) => ({
      documentId,
      chunkId,
      similarity: toSimilarity(target.collection.metric, distance),
      keywordScore: null,
    })),
    report: { ...report, candidates: neighbors.length, durationMs: performance.now() - started },
  };
}

const keyColumns = raw('embeddings.document_id as "documentId", embeddings.chunk_id as "chunkId"');

// Without the cast that the index is built on, Postgres cannot use the index for this.
function exactScan({ target, condition, vector, depth }: VectorRequest, { documentIds }: Matching): Sql {
  const { pgvector, metric } = target.collection;
  let matches = sql`rag.embeddings where ${inScope('embeddings', target)}`;
  if (documentIds) {
    matches = sql`${documentKeys(target, documentIds)}, rag.embeddings where ${matchesDocument('embeddings')}`;
  } else if (condition) {
    // The condition may name columns without their table, so it gets a scope in which only documents' are known.
    matches = sql`(select collection_id, namespace, id from rag.documents
        where ${inScope('documents', target)} and ${condition} offset 0) documents, rag.embeddings
      where ${sameDocument('documents', 'embeddings')}`;
  }
  return sql`
    select ${keyColumns}, ${pgvector.distance(metric, raw('embedding'), pgvector.value(vector))} as distance
    from ${matches} and space_id = ${target.space!.id}
    order by distance, 1, 2 limit ${depth}`;
}

function indexScan(
  { target, condition, vector, limit, depth, effort }: VectorRequest,
  index: VectorIndex,
  matching: Matching,
): { statement: Sql; settings: Settings; wanted: number } {
  const { collection, namespace } = target;
  const { pgvector, metric } = collection;
  const space = target.space!;
  const isFiltered = condition !== undefined || matching.chunks < index.rows * 0.8;
  const isBinary = index.quantization === 'binary';
  // The index was tuned for ten hits.
  const scale = Math.sqrt(Math.max(1, limit / 10));

  // A filtered scan gives rows only roughly in order, and a binary one ranks by a sketch, so both bring spares.
  let wanted = Math.max(depth, isFiltered ? 2 * limit : 0);
  if (isBinary) wanted = Math.ceil(Math.max(2 * wanted, (effort.rescore ?? index.rescore!) * scale));
  // Several times the rows that it should take to find them. Past that, exact search is the better bet.
  const rowBudget = Math.ceil(Math.max(1000, 4 * wanted * Math.max(1, index.rows / matching.chunks)));

  const settings: Settings =
    index.type === 'hnsw'
      ? {
          enable_sort: 'off',
          'hnsw.ef_search': effort.efSearch ?? Math.min(1000, Math.ceil(Math.max(index.efSearch! * scale, wanted))),
          'hnsw.iterative_scan': 'relaxed_order',
          // pgvector must not give up before our budget does: it would then return what it has, in silence.
          'hnsw.max_scan_tuples': Math.min(2 ** 31 - 1, rowBudget * 40),
          'hnsw.scan_mem_multiplier': 32,
        }
      : {
          enable_sort: 'off',
          'ivfflat.probes':
            effort.probes ?? Math.min(index.lists!, Math.ceil(index.probes! * scale * (isFiltered ? 2 : 1))),
          'ivfflat.iterative_scan': 'relaxed_order',
        };

  const query = pgvector.value(vector);
  const indexed = (value: Sql): Sql => indexedForm(collection, space, index, value);
  const order = isBinary
    ? sql`${indexed(raw('embedding'))} operator(${pgvector.schema}.<~>) ${indexed(query)}`
    : pgvector.distance(metric, indexed(raw('embedding')), query);
  const statement = sql`
    select ${keyColumns}, distance from (
      select collection_id, namespace, document_id, chunk_id,
        ${isBinary ? pgvector.distance(metric, raw('embedding'), query) : order} as distance
      from rag.embeddings where space_id = ${literal(space.id)}
      order by ${isBinary ? order : raw('distance')} limit ${rowBudget}) embeddings
    where namespace = ${namespace} and ${documentMeets('embeddings', condition)}
    limit ${wanted}`;
  return { statement, settings, wanted };
}

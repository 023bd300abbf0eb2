import type { Session } from '../db/session.js';
import { withSession } from '../db/session.js';
import { jsonb, raw, sql } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { notify } from '../errors.js';
import type { IndexShape, VectorIndex } from '../store/catalog.js';
import { revise } from '../store/catalog.js';
import type { CollectionStore } from '../store/store.js';
import { quote } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { traced } from '../support/tracing.js';
import { buildIndex, dropIndex, dropLeftovers, tidyLeftovers } from './build.js';
import type { IndexOptions } from './definition.js';
import { chooseShape, hasShape, isOutgrown, isTuningStale } from './definition.js';
import { embedQueries, RecallMeter } from './recall.js';
import type { IndexStatus, Inspection } from './status.js';
import { describeIndex, inspect, toStatus } from './status.js';
import { tune, untunedEffort } from './tune.js';

/** What `ensure` or `rebuild` did, and the index after it. */
export interface EnsureResult extends IndexStatus {
  /** `deferred`: there is too little data for the index yet. Call again after loading. */
  action: 'built' | 'tuned' | 'unchanged' | 'deferred';
  /** False if even the greatest effort stays under `targetRecall`. `recall` is then the best reached. */
  meetsTarget: boolean;
}

type Step = { action: 'built'; shape: IndexShape } | { action: 'tuned' | 'unchanged' | 'deferred' };

export function ensureIndex(
  store: CollectionStore,
  options: IndexOptions,
  forcesBuild: boolean,
): Promise<EnsureResult> {
  return traced(
    'index',
    { collection: store.name },
    () => ensure(store, options, forcesBuild),
    ({ action, type }) => ({ action, type }),
  );
}

async function ensure(store: CollectionStore, options: IndexOptions, forcesBuild: boolean): Promise<EnsureResult> {
  const { signal, onProgress } = options;
  const started = performance.now();
  const tunedOn = options.queries ? hashQueries(options.queries) : null;
  const first = await inspect(store, signal);
  const firstStep = nextStep(first, options, tunedOn, forcesBuild);
  if (firstStep.action === 'unchanged' || firstStep.action === 'deferred') {
    await tidyLeftovers(store);
    return result(first, firstStep);
  }

  const queries = options.queries && (await embedQueries(store, first.collection!, options.queries, signal));
  const onBusy = (): void => notify(onProgress, { phase: 'waiting', fraction: null });
  return withSession(store.database, { signal, onBusy }, async (session) => {
    const held = store.through(session.driver);
    await dropLeftovers(session);
    // The process that had the lock may have done the work.
    const current = await inspect(held, signal);
    const step = nextStep(current, options, tunedOn, forcesBuild);
    if (step.action === 'unchanged' || step.action === 'deferred') return result(current, step);

    let index = current.space!.index!;
    if (step.action === 'built') {
      index = await build(store, session, current, step.shape, options);
      const { name } = index;
      await recordIndex(held, index).catch(async (error: unknown) => {
        // If the commit did happen, the next call finds the recorded index gone, and builds it again.
        await session.cleanUp(dropIndex(session, name));
        throw error;
      });
      // The old index goes before the new one is tuned, or Postgres might answer the probes from it.
      await dropLeftovers(session);
    }
    await refreshStatistics(session);
    index = { ...index, rows: current.rows, tunedOn, targetRecall: options.targetRecall ?? index.targetRecall };
    index = await tuneIndex(held, current, index, queries, options);
    await recordIndex(held, index);

    const durationMs = performance.now() - started;
    store.database.emit({
      type: 'index',
      collection: store.name,
      action: step.action,
      recall: index.recall,
      durationMs,
    });
    return result(await inspect(held, signal), step);
  });
}

function nextStep(
  { space, rows, valid }: Inspection,
  options: IndexOptions,
  tunedOn: string | null,
  forcesBuild: boolean,
): Step {
  const shape = space && chooseShape(space, options, rows);
  const index = space?.index;
  if (!shape) return { action: 'deferred' };
  if (!index || !valid || forcesBuild || !hasShape(index, shape, options) || isOutgrown(index, rows))
    return { action: 'built', shape };
  const isAskedAnew =
    (options.targetRecall ?? index.targetRecall) !== index.targetRecall || (tunedOn ?? index.tunedOn) !== index.tunedOn;
  return { action: isAskedAnew || isTuningStale(index, rows) ? 'tuned' : 'unchanged' };
}

function result(inspection: Inspection, { action }: Step): EnsureResult {
  const status = toStatus(inspection);
  return { action, meetsTarget: status.recall === null || status.recall >= status.targetRecall!, ...status };
}

function hashQueries(queries: readonly Query[]): string {
  return hashToUuid(
    ...queries.map(parseQuery).map(({ text, vector }) => (vector ? Float32Array.from(vector) : (text ?? ''))),
  );
}

async function build(
  store: CollectionStore,
  session: Session,
  { collection, space, rows }: Inspection,
  shape: IndexShape,
  options: IndexOptions,
): Promise<VectorIndex> {
  const old = space!.index;
  const started = performance.now();
  const name = await buildIndex({ store, session, collection: collection!, space: space!, shape, rows, options });
  const { efSearch, probes, rescore } =
    old && hasShape(old, shape, { lists: shape.lists ?? undefined }) ? old : untunedEffort(shape);
  return {
    ...shape,
    efSearch,
    probes,
    rescore,
    name,
    builtAt: new Date().toISOString(),
    buildMs: Math.round(performance.now() - started),
    builtRows: rows,
    builtBytes: (await describeIndex(session, name, collection!.distribution !== null))!.sizeBytes,
    listsFollowRows: options.lists === undefined && (old?.listsFollowRows ?? true),
    // Zero marks it as untuned, so that the next call finishes the job if this one is cut short.
    rows: 0,
    targetRecall: options.targetRecall ?? old?.targetRecall ?? 0.98,
    recall: null,
    tunedOn: null,
  };
}

async function tuneIndex(
  store: CollectionStore,
  { collection, space }: Inspection,
  index: VectorIndex,
  queries: Float32Array[] | undefined,
  { signal, onProgress }: IndexOptions,
): Promise<VectorIndex> {
  notify(onProgress, { phase: 'tuning', fraction: null });
  const meter = new RecallMeter({ store, collection: collection!, space: space!, index, signal });
  if (!(await meter.prepare(queries, 0))) return { ...index, rows: 0, recall: null };
  // The least effort that just passes on a sample tends to fall just short beyond it.
  const aim = Math.min(1, index.targetRecall + (queries ? 0 : meter.errorAt(index.targetRecall)));
  const tuned = await tune(index, aim, (effort, floor) => meter.measure(effort, floor));
  if (tuned.recall < index.targetRecall) {
    const remedy = index.quantization
      ? 'Binary quantization does not suit these vectors.'
      : 'Raise m and efConstruction.';
    const message = `The index of ${quote(store.name)} reaches a recall of ${tuned.recall.toFixed(3)} at best, and the target is ${index.targetRecall}. ${remedy}`;
    store.warn('RECALL_BELOW_TARGET', message);
  }
  return { ...index, ...tuned };
}

export async function recordIndex(store: CollectionStore, index: VectorIndex | null): Promise<void> {
  await store.write({}, async (tx) => {
    await revise(tx, tx.collection.id);
    await tx.query(sql`update rag.spaces set index = ${index && jsonb(index)} where id = ${tx.space!.id}`);
  });
}

// After a bulk load, autovacuum has not yet told the planner of the new rows, nor emptied GIN's list of new entries.
async function refreshStatistics(session: Session): Promise<void> {
  await session.query(
    raw(`analyze (skip_locked) rag.documents (collection_id, namespace, id, chunk_count, metadata),
      rag.chunks (collection_id, namespace, document_id), rag.embeddings (collection_id, namespace, document_id, space_id)`),
  );
  await session.query(
    sql`select gin_clean_pending_list(oid) from pg_class where oid = to_regclass('rag.chunks_tsv_idx')`,
  );
}

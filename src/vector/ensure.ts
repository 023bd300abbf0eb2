import type { Session } from '../db/session.js';
import { requireSession, withSession } from '../db/session.js';
import type { Sql } from '../db/sql.js';
import { jsonb, raw, sql } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { notify } from '../errors.js';
import type { IndexShape, VectorIndex } from '../store/catalog.js';
import { revise } from '../store/catalog.js';
import type { CollectionTransaction } from '../store/keys.js';
import type { CollectionStore } from '../store/store.js';
import { quote } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { thresholds } from '../support/thresholds.js';
import { traced } from '../support/tracing.js';
import { buildIndex, dropIndex, dropLeftovers, tidyLeftovers } from './build.js';
import type { IndexOptions } from './definition.js';
import {
  chooseShape,
  defaultTargetRecall,
  halfvecIndexLimit,
  hasOutgrownBits,
  hasShape,
  isAuto,
  isOutgrown,
  isTuningStale,
  leastBinaryDimensions,
  mostRescored,
  rowsExponent,
  sketchSample,
} from './definition.js';
import type { Probes } from './probes.js';
import { findProbes, sampleChunks } from './probes.js';
import { measureBitDepth, RecallMeter } from './recall.js';
import { centerOf, chooseCenter, countStaleSketches, fillSketches } from './sketches.js';
import type { IndexStatus, Inspection } from './status.js';
import { describeIndex, inspect, toStatus } from './status.js';
import { tune, untunedEffort } from './tune.js';

/** What `ensure` or `rebuild` did, and the index after it. */
export interface EnsureResult extends IndexStatus {
  /** `deferred`: there is too little data for the index yet. Call again after loading. */
  action: 'built' | 'tuned' | 'unchanged' | 'deferred';
  /** False if even the greatest effort stays under `targetRecall`. `recall` is then the best reached. */
  meetsTarget: boolean;
  /** What this call sent to the embedder to tune, in cl100k tokens. */
  tokens: number;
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

  // Before the embedder is paid, and before a connection is held.
  await requireSession(store.database, signal);
  const probes = await findProbes(store, options.queries, 0, signal);
  const onBusy = (): void => notify(onProgress, { phase: 'waiting', fraction: null });
  return withSession(store.database, { signal, onBusy }, async (session) => {
    const held = store.through(session.driver);
    await dropLeftovers(session);
    // The process that had the lock may have done the work.
    const current = await inspect(held, signal);
    let step = nextStep(current, options, tunedOn, forcesBuild);
    if (step.action === 'unchanged' || step.action === 'deferred') return result(current, step, probes.tokens);

    const space = current.space!;
    const targetRecall = options.targetRecall ?? space.index?.targetRecall ?? defaultTargetRecall;
    const meter = new RecallMeter(held, probes.vectors, signal);
    const install = async (shape: IndexShape): Promise<VectorIndex> => {
      const built = await build(store, session, current, shape, options);
      await recordIndex(held, built).catch(async (error: unknown) => {
        // If the commit did happen, the next call finds the recorded index gone, and builds it again.
        await session.cleanUp(dropIndex(session, built.name));
        throw error;
      });
      // The old index goes before the new one is tuned, or Postgres might answer the probes from it.
      await dropLeftovers(session);
      return built;
    };
    // Pending chunks do not count, so that it is tuned again when they have their vectors.
    const rows = Math.min(current.rows, await count(held, countVectors, signal));
    const tuned = (untuned: VectorIndex): Promise<VectorIndex> =>
      tuneIndex(meter, { ...untuned, rows, tunedOn, targetRecall, measuredOn: probes.kind }, options);

    let index: VectorIndex = { ...space.index!, isAuto: space.index?.isAuto === true && isAuto(space, options) };
    if (step.action === 'built') {
      const isChoosing = isAuto(space, options) && (!space.index || forcesBuild) && step.shape.type === 'hnsw';
      const quantization = isChoosing
        ? await chooseQuantization(held, current, probes, targetRecall, signal)
        : step.shape.quantization;
      index = await install({ ...step.shape, quantization });
    }
    index = await tuned(index);
    if (index.isAuto && hasOutgrownBits(index, space)) {
      step = { action: 'built', shape: { ...index, quantization: null } };
      index = await tuned(await install(step.shape));
    }
    warnIfShort(store, index);
    index.sketchDepth = await prepareSketches(held, current, index, probes, forcesBuild, signal);
    await refreshStatistics(session);
    await recordIndex(held, index);

    const durationMs = performance.now() - started;
    store.database.emit({
      type: 'index',
      collection: store.name,
      action: step.action === 'built' ? 'built' : 'tuned',
      recall: index.recall,
      durationMs,
    });
    return result(await inspect(held, signal), step, probes.tokens);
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
  // As after a call that was cut short while it made them.
  const lacksSketches = index.sketchDepth === undefined && index.rows > thresholds.exactFloor;
  return { action: isAskedAnew || lacksSketches || isTuningStale(index, rows) ? 'tuned' : 'unchanged' };
}

function result(inspection: Inspection, { action }: Step, tokens = 0): EnsureResult {
  const status = toStatus(inspection);
  return { action, meetsTarget: status.recall === null || status.recall >= status.targetRecall!, tokens, ...status };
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
  const { type, quantization, m, efConstruction, lists } = shape;
  return {
    ...{ type, quantization, m, efConstruction, lists },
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
    targetRecall: options.targetRecall ?? old?.targetRecall ?? defaultTargetRecall,
    recall: null,
    tunedOn: null,
    measuredOn: null,
    isAuto: isAuto(space!, options),
    sketchDepth: old?.sketchDepth,
  };
}

async function tuneIndex(meter: RecallMeter, index: VectorIndex, { onProgress }: IndexOptions): Promise<VectorIndex> {
  notify(onProgress, { phase: 'tuning', fraction: null });
  if (!(await meter.prepare(index))) return { ...index, rows: 0, recall: null, measuredOn: null };
  // The least effort that just passes on a sample tends to fall just short beyond it. Stand-ins err high already.
  const aim = Math.min(1, index.targetRecall + (index.measuredOn === 'log' ? meter.errorAt(index.targetRecall) : 0));
  return { ...index, ...(await tune(index, aim, (effort, floor) => meter.measure({ ...index, ...effort }, floor))) };
}

function warnIfShort(store: CollectionStore, { recall, targetRecall, quantization }: VectorIndex): void {
  if (recall === null || recall >= targetRecall) return;
  const remedy = quantization ? 'Binary quantization does not suit these vectors.' : 'Raise m and efConstruction.';
  const message = `The index of ${quote(store.name)} reaches a recall of ${recall.toFixed(3)} at best, and the target is ${targetRecall}. ${remedy}`;
  store.warn('RECALL_BELOW_TARGET', message);
}

/** Measures, before anything is built, whether one bit a dimension ranks these vectors well enough to be the cheaper. */
async function chooseQuantization(
  store: CollectionStore,
  { collection, space, rows }: Inspection,
  probes: Probes,
  recall: number,
  signal: AbortSignal | undefined,
): Promise<IndexShape['quantization']> {
  if (space!.dimensions > halfvecIndexLimit) return 'binary';
  if (space!.dimensions < leastBinaryDimensions || collection!.distribution) return null;
  const depth = await measureBitDepth(store, {
    probes: probes.vectors.slice(0, 30),
    anchors: [undefined],
    size: sketchSample,
    center: undefined,
    recall,
    signal,
  });
  return depth * Math.max(1, rows / sketchSample) ** rowsExponent <= mostRescored(space!) / 2 ? 'binary' : null;
}

const topicsMeasured = 4;

/** Fills the sketches if need be, and measures how deep a scan of them must go. */
async function prepareSketches(
  store: CollectionStore,
  { space }: Inspection,
  { sketchDepth, targetRecall, rows }: VectorIndex,
  probes: Probes,
  mends: boolean,
  signal: AbortSignal | undefined,
): Promise<number | undefined> {
  // A few vectors tell neither the center nor the depth for those that will come.
  if (rows <= thresholds.exactFloor) return undefined;
  const measuresCenter = mends || !space!.center;
  const sample = (await sampleChunks(store, measuresCenter ? 500 : topicsMeasured, 2, signal)).map(
    ({ vector }) => vector,
  );
  if (sample.length === 0) return undefined;
  const center = measuresCenter ? chooseCenter(space!, sample) : centerOf(space!);
  if (sketchDepth === undefined || mends || (await count(store, countStaleSketches, signal)) > 0)
    await fillSketches(store, center, signal);
  // Half of the allowed misses, since a filter's rows can be more alike than those that are measured.
  const recall = (1 + targetRecall) / 2;
  // A small part of the rows, so that most questions lie outside it.
  const size = Math.min(sketchSample, Math.ceil(rows / 5));
  const depth = await measureBitDepth(store, {
    probes: probes.vectors,
    size,
    anchors: sample.slice(0, topicsMeasured),
    center,
    recall,
    signal,
  });
  // Searches scale it down for fewer rows than the sample, so one that was measured on fewer is scaled up.
  return Math.ceil(depth / (size / sketchSample) ** rowsExponent);
}

const countVectors = ({ collection, space }: CollectionTransaction): Sql => sql`
  select count(*)::float8 as count from rag.embeddings where collection_id = ${collection.id} and space_id = ${space!.id}`;

async function count(
  store: CollectionStore,
  statement: (tx: CollectionTransaction) => Sql,
  signal: AbortSignal | undefined,
): Promise<number> {
  const rows = await store.read(signal, (tx) => tx.query<{ count: number }>(statement(tx), { statement_timeout: 0 }));
  return rows![0]!.count;
}

export async function recordIndex(store: CollectionStore, index: VectorIndex | null): Promise<void> {
  await store.write({}, async (tx) => {
    await revise(tx, tx.collection.id);
    await tx.query(sql`update rag.spaces set index = ${index && jsonb(index)} where id = ${tx.space!.id}`);
  });
}

// After a bulk load, autovacuum has not yet told the planner of the new rows.
async function refreshStatistics(session: Session): Promise<void> {
  await session.query(
    raw(`analyze (skip_locked) rag.documents (collection_id, namespace, id, chunk_count, metadata),
      rag.chunks (collection_id, namespace, document_id), rag.embeddings (collection_id, namespace, document_id, space_id),
      rag.sketches (collection_id, namespace, space_id, metadata)`),
  );
}

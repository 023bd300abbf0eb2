import { readFile } from 'node:fs/promises';
import type { IndexManager, IndexOptions, IndexStatus, RecallReport } from '../index.js';
import { type Args, type Command, UsageError } from './command.js';
import { collectionFlags, withCollection } from './connect.js';
import { counted, megabytes, print, printJson, showProgress } from './output.js';

async function indexOptions(args: Args): Promise<IndexOptions> {
  const file = args.text('queries');
  return {
    type: args.text('type') as IndexOptions['type'],
    quantization: args.text('quantization') as IndexOptions['quantization'],
    m: args.number('m'),
    efConstruction: args.number('ef-construction'),
    lists: args.number('lists'),
    targetRecall: args.number('target-recall'),
    buildMemoryMb: args.number('build-memory-mb'),
    queries: file === undefined ? undefined : (await readFile(file, 'utf8')).split('\n').filter((line) => line.trim()),
    signal: args.signal,
    onProgress: ({ phase, fraction }) => showProgress(fraction, phase),
  };
}

const probeNames = {
  queries: 'your queries',
  log: 'the query log',
  text: 'pieces of the text',
  vectors: 'means of vectors',
};
const measuredOn = ({ measuredOn: kind }: Pick<RecallReport, 'measuredOn'>): string =>
  kind ? ` on ${probeNames[kind]}` : '';

function describe(status: IndexStatus & { action?: string }): string {
  const { type, quantization, m, efConstruction, lists, efSearch, probes, rescore, recall } = status;
  const deferred = status.action === 'deferred' ? ' There is too little data for the index yet.' : '';
  if (type === 'exact') return `No index: searches compare all ${counted(status.chunks, 'chunk')}.${deferred}`;
  const settings = Object.entries({ quantization, m, efConstruction, lists, efSearch, probes, rescore }).filter(
    ([, value]) => value !== null,
  );
  return [
    `${type} index${status.action ? ` (${status.action})` : ''}: ${counted(status.chunks, 'chunk')}, ${megabytes(status.sizeBytes)}.${deferred}`,
    `Built ${status.builtAt!.toISOString()} in ${(status.buildMs! / 1000).toFixed(1)} s, with ${settings.map((entry) => entry.join(' ')).join(', ')}.`,
    `Recall ${recall?.toFixed(3) ?? 'not measured'}${measuredOn(status)}; the target is ${status.targetRecall}.`,
    ...(status.valid && !status.needsRebuild
      ? []
      : [`It is ${status.valid ? 'stale' : 'missing or invalid'}. Run \`pg-rag index rebuild\`.`]),
  ].join('\n');
}

const actions: Record<string, (manager: IndexManager, options: IndexOptions) => Promise<IndexStatus | RecallReport>> = {
  ensure: (manager, options) => manager.ensure(options),
  rebuild: (manager, options) => manager.rebuild(options),
  status: (manager) => manager.status(),
  recall: (manager, { queries, signal }) => manager.recall({ queries, signal, details: true }),
  drop: (manager) => manager.drop().then(() => manager.status()),
};

export const index: Command = {
  usage: 'index [ensure|status|recall|rebuild|drop]',
  summary: 'Build, tune or inspect the vector index',
  flags: {
    type: { value: 'type', help: 'auto, hnsw or ivfflat' },
    quantization: { value: 'kind', help: 'binary or none' },
    m: { value: 'n', help: 'HNSW: links for each vector (default: 16)' },
    'ef-construction': { value: 'n', help: 'HNSW: candidates while building (default: 64)' },
    lists: { value: 'n', help: 'IVFFlat: lists (default: from the number of chunks)' },
    'target-recall': { value: 'n', help: 'the recall to tune for (default: 0.98)' },
    queries: { value: 'file', help: 'questions to tune or measure on, one a line' },
    'build-memory-mb': { value: 'n', help: "the build's maintenance_work_mem" },
    ...collectionFlags,
  },
  async run(args) {
    const [action = 'ensure', ...rest] = args.words;
    if (!Object.hasOwn(actions, action) || rest.length > 0)
      throw new UsageError(`index takes one of ${Object.keys(actions).join(', ')}.`);
    const options = await indexOptions(args);
    const result = await withCollection(
      args,
      { embeds: args.has('queries'), needsKnownServer: !args.has('queries') },
      (docs) => actions[action]!(docs.index, options),
    );
    if (args.has('json')) printJson(result);
    else print('type' in result ? describe(result) : `Recall at ten: ${result.recall.toFixed(3)}${measuredOn(result)}`);
  },
};

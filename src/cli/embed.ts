import { setTimeout as sleep } from 'node:timers/promises';
import { type Collection, type EmbedResult, type Rag, RagError } from '../index.js';
import type { Args, Command } from './command.js';
import { findCollection, namedFlags, withRag } from './connect.js';
import { exactly, requireEmbedder } from './embedders.js';
import { counted, note, print, printJson, showProgress } from './output.js';
import { serverFlags } from './servers.js';

export function reportEmbedding(args: Args, result: EmbedResult): number {
  if (args.has('json')) printJson(result);
  else
    print(
      `${counted(result.chunks, 'chunk')} embedded (${counted(result.tokens, 'token')}); ${result.failed.length} failed.`,
    );
  return result.failed.length > 0 ? 1 : 0;
}

export const showEmbedding = ({ chunks }: EmbedResult): void =>
  showProgress(null, `${counted(chunks, 'chunk')} embedded`);

/** One pass for each ready embedder, since during a change of model each version of the app leaves work for the other. */
async function pass(args: Args, rag: Rag, handles: Map<string, Collection>): Promise<EmbedResult> {
  const { name, embedders } = await findCollection(args, rag);
  const total: EmbedResult = { chunks: 0, embedded: 0, tokens: 0, claimed: 0, failed: [] };
  for (const { id, dimensions, server } of embedders.filter(({ state }) => state === 'ready')) {
    // After a swap, the same model may have another server.
    const key = `${dimensions} ${id} ${server}`;
    if (!handles.has(key))
      handles.set(
        key,
        rag.collection(name, { embedder: exactly(id, await requireEmbedder(args, id, dimensions, embedders)) }),
      );
    const { failed, ...counts } = await handles
      .get(key)!
      .embedPending({ retryFailed: !args.has('watch'), signal: args.signal, onProgress: showEmbedding });
    total.failed.push(...failed);
    for (const count of Object.keys(counts) as (keyof typeof counts)[]) total[count] += counts[count];
  }
  return total;
}

const passing = ['PROVIDER_FAILED', 'CONNECTION_FAILED', 'QUOTA_EXHAUSTED', 'TIMEOUT', 'EMBEDDER_NOT_READY'];

async function watch(args: Args, rag: Rag, handles: Map<string, Collection>): Promise<undefined> {
  const intervalMs = 1000 * (args.number('interval') ?? 2);
  while (!args.signal.aborted) {
    const started = performance.now();
    let waitMs = intervalMs;
    try {
      const result = await pass(args, rag, handles);
      if (result.chunks + result.failed.length > 0) reportEmbedding(args, result);
      // Looking for work reads an index of all chunks, so an idle worker keeps to a tenth of the time.
      else waitMs = Math.max(intervalMs, 10 * (performance.now() - started));
    } catch (error) {
      if (args.signal.aborted) return;
      if (!(error instanceof RagError) || !passing.includes(error.code)) throw error;
      note(`${error.message} Trying again.`);
      waitMs = 5 * intervalMs;
    }
    await sleep(waitMs, undefined, { signal: args.signal }).catch(() => {});
  }
}

export const embed: Command = {
  usage: 'embed',
  summary: 'Embed the chunks that wait for a vector',
  flags: {
    watch: { help: 'keep going until stopped; any number of workers may' },
    interval: { value: 'seconds', help: 'how often --watch looks (default: 2)' },
    ...serverFlags,
    ...namedFlags,
  },
  async run(args) {
    args.expectNoWords();
    return withRag(args, {}, async (rag) =>
      args.has('watch') ? watch(args, rag, new Map()) : reportEmbedding(args, await pass(args, rag, new Map())),
    );
  },
};

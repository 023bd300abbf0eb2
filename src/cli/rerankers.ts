import type { Reranker, SearchOptions } from '../index.js';
import { type Args, type Flag, UsageError } from './command.js';
import { loadShowingDownload } from './local-model.js';

const names = 'local:<model>, cohere:<model>, voyage:<model>, jina:<model> or compatible:<model>';

export const rerankFlags: Record<string, Flag> = {
  rerank: { value: 'name', help: `a reranker: ${names}` },
  'rerank-url': { value: 'url', help: "a compatible reranker's whole URL; it is sent no key" },
  'rerank-weight': { value: 'n', help: "from 0 to 1: how much it counts beside the search's own score (default: 1)" },
  candidates: { value: 'n', help: 'how many passages to rerank or diversify (default: 50, or three times the limit)' },
};

export type Reranking = Pick<SearchOptions, 'rerank' | 'rerankWeight' | 'candidates'>;

export async function rerankOptions(args: Args): Promise<Reranking> {
  const stray = ['rerank-url', 'rerank-weight'].find((flag) => args.has(flag) && !args.has('rerank'));
  if (stray) throw new UsageError(`--${stray} needs --rerank.`);
  const [rerankWeight, candidates] = [args.number('rerank-weight'), args.number('candidates')];
  // Checked here too, so that no model is downloaded in vain.
  if (rerankWeight !== undefined && (rerankWeight < 0 || rerankWeight > 1))
    throw new UsageError('--rerank-weight needs a number from 0 to 1.');
  const name = args.text('rerank');
  const rerank = name === undefined ? undefined : await createReranker(name, args.text('rerank-url'), args.signal);
  return { rerank, rerankWeight, candidates };
}

async function createReranker(name: string, url: string | undefined, signal: AbortSignal): Promise<Reranker> {
  const [, provider, model = '', query] = /^([^:]+):([^?]+)(?:\?(.*))?$/s.exec(name) ?? [];
  if (provider === 'local') {
    if (url !== undefined) throw new UsageError('A local reranker takes no --rerank-url.');
    const { transformersReranker } = await import('../providers/transformers.js');
    return loadShowingDownload(transformersReranker, model, Object.fromEntries(new URLSearchParams(query)), signal);
  }
  if (query !== undefined) throw new UsageError('Only a local reranker takes options after its name.');
  const remote = await import('../providers/rerank.js');
  if (provider === 'cohere') return remote.cohereReranker(model, { url });
  if (provider === 'voyage') return remote.voyageReranker(model, { url });
  if (provider === 'jina') return remote.jinaReranker(model, { url });
  if (provider !== 'compatible') throw new UsageError(`Unknown reranker ${JSON.stringify(name)}. Give ${names}.`);
  if (url === undefined)
    throw new UsageError('A compatible reranker needs --rerank-url, such as http://localhost:8000/v1/rerank.');
  return remote.compatibleReranker(model, { url });
}

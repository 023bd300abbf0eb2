import type { Embedder, Hit, SearchMode, SearchOptions } from '../index.js';
import { type Args, type Command, type Flag, UsageError } from './command.js';
import { namespaceFlags, withCollection } from './connect.js';
import { note, oneLine, print, printJson } from './output.js';

export const searchFlags: Record<string, Flag> = {
  limit: { value: 'n', help: 'how many passages (default: 10)' },
  mode: { value: 'mode', help: 'hybrid, vector or keyword' },
  filter: { value: 'json', help: 'a metadata filter, such as \'{"year":{"$gte":2025}}\'' },
  alpha: { value: 'n', help: 'the weight of the vector side, from 0 to 1 (default: 0.5; 0.15 with the hash embedder)' },
  'min-similarity': { value: 'n', help: 'drop passages that are less similar' },
  diversity: { value: 'n', help: 'from 0 to 1: prefer passages that differ from each other' },
  neighbors: { value: 'n', help: 'widen each passage by this many chunks on each side' },
  'per-document': { value: 'n', help: 'at most this many passages from one document' },
};

export function searchOptions(args: Args, embedder?: Embedder): SearchOptions {
  return {
    limit: args.number('limit'),
    mode: args.text('mode') as SearchMode | undefined,
    filter: args.json('filter'),
    // The hash embedder only helps with misspellings. At an equal weight it buries good keyword hits.
    alpha: args.number('alpha') ?? (embedder?.id.startsWith('hash:') ? 0.15 : undefined),
    minSimilarity: args.number('min-similarity'),
    perDocument: args.number('per-document'),
    diversity: args.number('diversity'),
    neighbors: args.number('neighbors'),
    signal: args.signal,
  };
}

export function question(args: Args): string {
  const text = args.words.join(' ').trim();
  if (!text) throw new UsageError('Give a question.');
  return text;
}

export function describeSource({ documentId, page, headings }: Hit): string {
  return oneLine([page === null ? documentId : `${documentId}, page ${page}`, ...headings].join(' > '), 160);
}

export const search: Command = {
  usage: 'search <question>',
  summary: 'Find the passages that best answer a question',
  flags: { ...searchFlags, explain: { help: 'print how the search ran, as JSON' }, ...namespaceFlags },
  async run(args) {
    const text = question(args);
    // Fails on a wrong flag before a database is opened.
    searchOptions(args);
    const hits = await withCollection(args, {}, async (docs, embedder) => {
      const options = searchOptions(args, embedder);
      return args.has('explain') ? printJson(await docs.explain(text, options)) : docs.search(text, options);
    });
    if (!hits) return;
    if (args.has('json')) return void printJson(hits);
    if (hits.length === 0) note('Nothing found.');
    for (const [at, hit] of hits.entries()) {
      print(`${at + 1}. ${describeSource(hit)}  (${hit.score.toFixed(3)})\n   ${oneLine(hit.text, 400)}\n`);
    }
  },
};

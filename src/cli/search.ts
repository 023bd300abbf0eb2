import type { Hit, SearchMode, SearchOptions } from '../index.js';
import { type Args, type Command, type Flag, UsageError } from './command.js';
import { namespaceFlags, withCollection } from './connect.js';
import { note, oneLine, print, printJson, printSnippet } from './output.js';
import { rerankFlags, rerankOptions } from './rerankers.js';

export const searchFlags: Record<string, Flag> = {
  limit: { value: 'n', help: 'how many passages (default: 10)' },
  offset: { value: 'n', help: 'skip this many passages' },
  mode: { value: 'mode', help: 'hybrid, vector or keyword' },
  filter: { value: 'json', help: 'a metadata filter, such as \'{"year":{"$gte":2025}}\'' },
  match: { value: 'which', help: 'any of the words (the default), or all' },
  syntax: { value: 'name', help: 'plain (the default), or web: "a phrase" must occur, and -word must not' },
  prefix: { help: 'the last word may be unfinished' },
  typos: { help: 'an unknown word also matches its nearest spellings' },
  boost: { value: 'json', help: 'a list of boosts, such as \'[{"filter":{"team":"support"},"weight":0.5}]\'' },
  alpha: { value: 'n', help: 'the weight of the vector side, from 0 to 1 (default: 0.5; less with the hash embedder)' },
  'min-similarity': { value: 'n', help: 'drop passages that are less similar' },
  ...rerankFlags,
  diversity: { value: 'n', help: 'from 0 to 1: prefer passages that differ from each other' },
  neighbors: { value: 'n', help: 'widen each passage by this many chunks on each side' },
  'per-document': { value: 'n', help: 'at most this many passages from one document' },
  highlight: { help: 'with --json, add the offsets of the matching words, and a snippet' },
};

export function searchOptions(args: Args): SearchOptions {
  return {
    limit: args.number('limit'),
    offset: args.number('offset'),
    mode: args.text('mode') as SearchMode | undefined,
    filter: args.json('filter'),
    match: args.text('match') as SearchOptions['match'],
    syntax: args.text('syntax') as SearchOptions['syntax'],
    prefix: args.has('prefix'),
    typos: args.has('typos'),
    boost: args.json('boost'),
    highlight: args.has('highlight'),
    alpha: args.number('alpha'),
    minSimilarity: args.number('min-similarity'),
    perDocument: args.number('per-document'),
    diversity: args.number('diversity'),
    neighbors: args.number('neighbors'),
    signal: args.signal,
  };
}

export function question(args: Args): string {
  const text = args.words.join(' ');
  if (!text.trim()) throw new UsageError('Give a question.');
  // A space at the end tells --prefix that the last word is finished.
  return args.has('prefix') ? text.trimStart() : text.trim();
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
    const options = { ...searchOptions(args), ...(await rerankOptions(args)) };
    if (args.has('explain'))
      return void printJson(await withCollection(args, {}, (docs) => docs.explain(text, options)));
    const highlight = options.highlight || !args.has('json');
    const hits = await withCollection(args, {}, (docs) => docs.search(text, { ...options, highlight }));
    if (args.has('json')) return void printJson(hits);
    if (hits.length === 0) note('Nothing found.');
    for (const [at, hit] of hits.entries()) {
      print(`${(options.offset ?? 0) + at + 1}. ${describeSource(hit)}  (${hit.score.toFixed(3)})`);
      if (hit.tableHeader) print(`   ${oneLine(hit.tableHeader, 300)}`);
      printSnippet(hit);
    }
  },
};

import { Console } from 'node:console';
import { setTimeout as sleep } from 'node:timers/promises';
import { RagError, type SearchMode } from '../index.js';
import { type Command, UsageError } from './command.js';
import { namespaceFlags, serverUrl, withCollection } from './connect.js';
import { note } from './output.js';
import { rerankFlags, rerankOptions } from './rerankers.js';
import { searchFlags } from './search.js';

const { json: _, ...scopeFlags } = namespaceFlags;
// Results are measured by the chunker, whose chunks have at most 8,000 tokens.
const [smallestBudget, largestBudget] = [200, 8000];

const startCheckMs = 2000;

export const mcp: Command = {
  usage: 'mcp',
  summary: 'Let an agent search and read a collection, as a Model Context Protocol server on stdio',
  flags: {
    'token-budget': { value: 'n', help: 'the most tokens in one result (default: 4000)' },
    mode: searchFlags.mode!,
    ...rerankFlags,
    ...scopeFlags,
  },
  async run(args) {
    args.expectNoWords();
    const tokens = args.number('token-budget') ?? 4000;
    if (!Number.isInteger(tokens) || tokens < smallestBudget || tokens > largestBudget)
      throw new UsageError(`--token-budget needs a whole number from ${smallestBudget} to ${largestBudget}.`);
    if (!['hybrid', 'vector', 'keyword', undefined].includes(args.text('mode')))
      throw new UsageError('--mode needs hybrid, vector or keyword.');
    // Stdout carries the protocol, so what a dependency logs must go elsewhere.
    globalThis.console = new Console(process.stderr);
    const searching = { mode: args.text('mode') as SearchMode | undefined, ...(await rerankOptions(args)) };
    // A wrong flag fails at the start, where the user sees it. A database that is busy or down may be back for a call.
    const checking = withCollection(args, { waits: false }, async () => {}).catch((error: unknown) => {
      if (!(error instanceof RagError) || !['DATABASE_LOCKED', 'CONNECTION_FAILED'].includes(error.code)) throw error;
      note(`Warning: ${error.message}`);
    });
    // The client gives up on a server that does not answer `initialize`, so a silent database is not waited for.
    await (serverUrl(args) ? Promise.race([checking, sleep(startCheckMs, undefined, { ref: false })]) : checking);
    const { serve } = await import('./mcp-server.js');
    return void (await serve(args, tokens, searching));
  },
};

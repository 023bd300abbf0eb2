#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { RagError } from '../index.js';
import { ask } from './ask.js';
import { collections } from './collections.js';
import { Args, type Command, UsageError } from './command.js';
import { remove } from './delete.js';
import { doctor } from './doctor.js';
import { embed } from './embed.js';
import { evaluate } from './eval.js';
import { exportCommand } from './export.js';
import { follow, unfollow, watch } from './follow.js';
import { get } from './get.js';
import { importCommand } from './import.js';
import { index } from './index.js';
import { ingest } from './ingest.js';
import { mcp } from './mcp.js';
import { migrate } from './migrate.js';
import { clearProgress, columns, note, print, withCause } from './output.js';
import { reconfigure } from './reconfigure.js';
import { reembed } from './reembed.js';
import { search } from './search.js';
import { version } from './version.js';

const commands = new Map<string, Command>(
  Object.entries({
    migrate,
    ingest,
    follow,
    watch,
    unfollow,
    search,
    get,
    ask,
    mcp,
    eval: evaluate,
    index,
    embed,
    reembed,
    reconfigure,
    doctor,
    collections,
    delete: remove,
    export: exportCommand,
    import: importCommand,
  }),
);

const overview = (): string => `Usage: pg-rag <command> [options]

${columns([...commands.values()].map(({ usage, summary }) => [usage, summary]))}

DATABASE_URL names the Postgres to use. Without it, an embedded one is kept in .pg-rag.
A new collection embeds with OpenAI if OPENAI_API_KEY is set, or else with a local model if @huggingface/transformers is installed.
With neither, it uses hashEmbedder, which matches spelling, not meaning.
Run \`pg-rag <command> --help\` for a command's options. Exit codes: 0 done, 1 failed, 2 wrong usage, 130 interrupted.`;

function help({ usage, summary, flags }: Command): string {
  const rows = Object.entries(flags).map(([name, flag]): [string, string] => [
    flag.value ? `--${name} <${flag.value}>` : `--${name}`,
    flag.help,
  ]);
  return `Usage: pg-rag ${usage} [options]\n\n${summary}.\n\n${columns(rows)}`;
}

async function main([name, ...rest]: string[], signal: AbortSignal): Promise<number | undefined> {
  if (name === '--help' || name === '-h' || name === 'help') return void print(overview());
  if (name === '--version') return void print(version());
  const command = commands.get(name ?? '');
  if (!command)
    throw new UsageError(`${name ? `Unknown command ${JSON.stringify(name)}.` : 'Give a command.'}\n\n${overview()}`);

  const flags = Object.entries(command.flags).map(([flag, { value, multiple = false }]) => [
    flag,
    { type: value ? 'string' : 'boolean', multiple },
  ]);
  const options = { ...Object.fromEntries(flags), help: { type: 'boolean', short: 'h' } };
  const { values, positionals } = parseArgs({ args: rest, options, allowPositionals: true });
  const args = new Args(positionals, values, signal);
  return args.has('help') ? void print(help(command)) : command.run(args);
}

function report(error: unknown): number {
  const { message, code, stack } = error as Error & { code?: unknown };
  if (error instanceof UsageError || String(code).startsWith('ERR_PARSE_ARGS')) {
    note(`pg-rag: ${message}`);
    return 2;
  }
  if (!(error instanceof RagError)) {
    note(`pg-rag: ${typeof code === 'string' ? message : stack}`);
    return 1;
  }
  note(withCause(error, `pg-rag: ${message} [${error.code}]`));
  if (error.code === 'ABORTED') return 130;
  return error.code === 'INVALID_ARGUMENT' || error.code === 'INVALID_FILTER' ? 2 : 1;
}

const interrupted = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interrupted.abort());
// A reader such as `head` may stop early. The command then ends as usual, and closes its database.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});
process.exitCode = (await main(process.argv.slice(2), interrupted.signal).catch(report)) ?? 0;
clearProgress();
// A model's download cannot be stopped, and would keep the process alive.
if (process.exitCode === 130) setTimeout(() => process.exit(), 1000).unref();

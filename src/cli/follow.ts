import { type CatchUpResult, createRag, type FollowOptions, RagError } from '../index.js';
import { type Args, type Command, UsageError } from './command.js';
import {
  collectionFlags,
  findCollection,
  namedFlags,
  settingFlags,
  settings,
  withCollection,
  withRag,
} from './connect.js';
import { chooseFirstEmbedder } from './embedders.js';
import { counted, escapeControls, note, print, printJson, showProgress } from './output.js';

const columnsOf = (args: Args, flag: string): string[] | undefined =>
  args.list(flag)?.flatMap((list) => list.split(',').map((name) => name.trim()));

function followOptions(args: Args): FollowOptions {
  const [table, text] = [args.onlyWord('table'), columnsOf(args, 'text')];
  if (!text) throw new UsageError('Name the columns to search with --text.');
  return {
    table,
    id: args.text('id') ?? 'id',
    text,
    title: args.text('title'),
    metadata: columnsOf(args, 'metadata'),
    namespace: args.text('namespace-column'),
    where: args.text('where'),
    format: args.text('format') as FollowOptions['format'],
    replace: args.has('replace'),
  };
}

const describe = ({ added, updated, unchanged, deleted, embedded, tokens, failed }: CatchUpResult): string =>
  `${added} added, ${updated} updated, ${unchanged} unchanged, ${deleted} deleted, ${failed.length} failed; ${counted(embedded, 'text')} embedded (${counted(tokens, 'token')}).`;

const onProgress = (progress: CatchUpResult): void => showProgress(null, describe(progress));

function report(args: Args, result: CatchUpResult): number {
  // A warning has named each row that failed.
  if (args.has('json')) printJson(result);
  else print(describe(result));
  if (result.remaining > 0) note('More is queued. `pg-rag watch` applies it.');
  return result.failed.length > 0 ? 1 : 0;
}

async function printSql(args: Args, options: FollowOptions): Promise<undefined> {
  const embedder = await chooseFirstEmbedder(args, true);
  // Nothing connects to this database.
  const rag = createRag({ db: 'postgres://unused' });
  const sql = await rag
    .collection(args.text('collection') ?? 'default', { embedder, ...settings(args) })
    .followSql(options);
  if (args.has('json')) printJson({ sql });
  // It holds no stored text, and cleaning it for a terminal could change what --where means.
  else process.stdout.write(`${sql}\n`);
}

export const follow: Command = {
  usage: 'follow <table>',
  summary: 'Keep a collection in step with a table, and load its rows',
  flags: {
    id: { value: 'column', help: "the table's key (default: id)" },
    text: { value: 'columns', multiple: true, help: 'the text to search (with commas, or repeated)' },
    title: { value: 'column', help: 'the title' },
    metadata: { value: 'columns', multiple: true, help: 'the metadata (with commas, or repeated)' },
    'namespace-column': { value: 'column', help: "each row's tenant" },
    where: { value: 'sql', help: 'follow only the rows that meet this condition' },
    format: { value: 'name', help: 'the format of the text, such as markdown' },
    replace: { help: 'allow deleting documents that are no rows of the table' },
    later: { help: 'only install the triggers, and leave the rows to `pg-rag watch`' },
    sql: { help: 'print the SQL for your own migrations, and connect to no database' },
    ...settingFlags,
    ...collectionFlags,
  },
  async run(args) {
    const options = followOptions(args);
    if (args.has('sql')) return printSql(args, options);
    const backfill = args.has('later') ? 'later' : 'now';
    const result = await withCollection(args, { creates: true }, (docs, embedder) => {
      if (embedder?.refusal && backfill === 'now') throw embedder.refusal;
      return docs.follow({ ...options, backfill, onProgress, signal: args.signal });
    });
    const code = report(args, result);
    return args.signal.aborted ? 130 : code;
  },
};

function intervalOf(args: Args): number | undefined {
  const seconds = args.number('interval');
  if (seconds === undefined) return undefined;
  if (args.has('once')) throw new UsageError('--once takes no --interval.');
  if (seconds <= 0) throw new UsageError('--interval needs a number above 0.');
  return Math.ceil(1000 * seconds);
}

export const watch: Command = {
  usage: 'watch',
  summary: "Apply the followed table's changes, until stopped",
  flags: {
    once: { help: 'apply what is queued, and end' },
    rescan: { help: 'first compare every row with its document' },
    interval: { value: 'seconds', help: 'the pause between passes (default: 1)' },
    ...collectionFlags,
  },
  async run(args) {
    args.expectNoWords();
    const { signal } = args;
    const [intervalMs, rescan] = [intervalOf(args), args.has('rescan')];
    const log = (progress: CatchUpResult): void => {
      // Only the end of a call counts what remains.
      const { remaining: _, ...totals } = progress;
      print(args.has('json') ? escapeControls(JSON.stringify(totals)) : describe(progress));
    };
    return withCollection(args, {}, async (docs, embedder) => {
      if (embedder?.refusal) throw embedder.refusal;
      if (args.has('once')) return report(args, await docs.catchUp({ rescan, onProgress, signal }));
      if (rescan) await docs.catchUp({ rescan, onProgress: log, signal });
      return void (await docs.watch({ intervalMs, onProgress: log, signal }));
    }).catch((error: unknown) => {
      // A signal is the usual end, also while it waits for the database.
      if (!(error instanceof RagError) || error.code !== 'ABORTED') throw error;
      return 0;
    });
  },
};

export const unfollow: Command = {
  usage: 'unfollow',
  summary: 'Remove the triggers from the followed table, and keep the documents',
  flags: namedFlags,
  async run(args) {
    args.expectNoWords();
    return withRag(args, {}, async (rag) => {
      const { name } = await findCollection(args, rag);
      const unfollowed = await rag.collection(name).unfollow();
      if (args.has('json')) return void printJson({ unfollowed });
      print(`The collection ${name} ${unfollowed ? 'no longer follows its' : 'follows no'} table.`);
    });
  },
};

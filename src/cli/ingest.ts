import { extname } from 'node:path';
import type { DirectoryOptions, FileProblem, RecordFields } from '../files/index.js';
import type { Collection, SyncResult } from '../index.js';
import { type Args, type Command, UsageError } from './command.js';
import { namespaceFlags, settingFlags, withCollection } from './connect.js';
import { counted, note, oneLine, print, printJson, showProgress } from './output.js';
import { type Location, locate, openSource } from './sources.js';
import { trackEmbedding } from './time-left.js';

const recordFields = (args: Args): RecordFields => ({
  id: args.text('id-field'),
  title: args.text('title-field'),
  text: args.list('text-field'),
  metadata: args.list('metadata-field'),
  numbers: args.list('number-field'),
});

/** How many files of which types were skipped, and what would get them read. */
function describeSkipped(skipped: FileProblem[]): string {
  const others = skipped.filter(({ message }) => !message.includes('symbolic link'));
  const counts = new Map<string, number>();
  for (const { path } of others) {
    const type = oneLine(extname(path).toLowerCase(), 20) || 'without an extension';
    counts.set(type, (counts.get(type) ?? 0) + 1);
  }
  const types = [...counts].sort((a, b) => b[1] - a[1]).map(([type, count]) => `${count} ${type}`);
  const lines: string[] = [];
  if (others.length > 0)
    lines.push(
      `Not supported: ${types.slice(0, 8).join(', ')}${types.length > 8 ? ' and others' : ''}. Convert these to a supported type, such as PDF, DOCX, Markdown or text, or leave them out with --exclude.`,
    );
  if (others.length < skipped.length)
    lines.push(
      `Not followed: ${counted(skipped.length - others.length, 'symbolic link')}. Give the path that each points to.`,
    );
  return lines.join('\n');
}

/** How many tokens the run will embed. Files that cannot be read are left for the run itself to report. */
async function countTokens(
  args: Args,
  docs: Collection,
  locations: Location[],
  reading: DirectoryOptions,
): Promise<number> {
  let tokens = 0;
  for (const location of locations) {
    const { documents } = await openSource(docs, location, args.text('source'), { ...reading, onProblem() {} });
    tokens += (await docs.upsert(documents, { signal: args.signal, dryRun: true })).tokens;
  }
  return tokens;
}

export const ingest: Command = {
  usage: 'ingest <paths...>',
  summary: 'Chunk, embed and store files and folders',
  flags: {
    prune: { help: 'also remove the documents of files that were deleted from these paths' },
    'dry-run': { help: 'report the changes and tokens; store and embed nothing' },
    include: { value: 'glob', multiple: true, help: 'read only these files (may be repeated)' },
    exclude: { value: 'glob', multiple: true, help: 'leave out these files and folders (may be repeated)' },
    encoding: { value: 'name', help: 'the code page of files that are not Unicode' },
    source: { value: 'name', help: "stands for the folder's place, if that differs between machines" },
    'id-field': { value: 'name', help: "CSV and JSON: a record's id" },
    'title-field': { value: 'name', help: 'CSV and JSON: its title' },
    'text-field': { value: 'name', multiple: true, help: 'CSV and JSON: its text (may be repeated)' },
    'metadata-field': { value: 'name', multiple: true, help: 'CSV and JSON: its metadata (may be repeated)' },
    'number-field': { value: 'name', multiple: true, help: 'CSV: metadata to store as a number (may be repeated)' },
    ...settingFlags,
    ...namespaceFlags,
  },
  async run(args) {
    if (args.words.length === 0) throw new UsageError('Give at least one file or folder.');
    const locations = await Promise.all(args.words.map(locate));
    const dryRun = args.has('dry-run');
    const total: SyncResult = { added: 0, updated: 0, unchanged: 0, deleted: 0, chunks: 0, embedded: 0, tokens: 0 };
    const problems: FileProblem[] = [];
    let showTimeLeft: ReturnType<typeof trackEmbedding> | undefined;
    const reading = {
      include: args.list('include'),
      exclude: args.list('exclude'),
      encoding: args.text('encoding'),
      fields: recordFields(args),
      onProgress: ({ done, total: files }: { done: number; total: number }) => {
        if (!showTimeLeft) showProgress(done / files, `${done} of ${counted(files, 'file')}`);
      },
      onProblem(problem: FileProblem) {
        problems.push(problem);
        note(`${problem.kind}: ${problem.path}: ${problem.message}`);
      },
    };

    await withCollection(
      args,
      { creates: true, onEmbedded: (call) => showTimeLeft?.(call) },
      async (docs, embedder) => {
        // A local model takes far longer than reading the files, so it is worth reading them twice to tell how long.
        if (process.stderr.isTTY && !dryRun && embedder?.id.startsWith('local:')) {
          const tokens = await countTokens(args, docs, locations, reading);
          if (tokens > 0) showTimeLeft = trackEmbedding(tokens);
        }
        for (const location of locations) {
          const { documents, filter } = await openSource(docs, location, args.text('source'), reading);
          const options = { signal: args.signal, dryRun };
          const result = args.has('prune')
            ? await docs.sync(documents, { ...options, filter })
            : await docs.upsert(documents, options);
          for (const [key, count] of Object.entries(result)) total[key as keyof SyncResult] += count;
        }
      },
    );

    const failed = problems.filter(({ kind }) => kind === 'failed').length;
    const skipped = problems.filter(({ kind }) => kind === 'skipped');
    if (args.has('json')) printJson({ ...total, skipped: skipped.length, failed, dryRun, problems });
    else {
      const documents = `${total.added} added, ${total.updated} updated, ${total.unchanged} unchanged, ${total.deleted} deleted`;
      const embedded = `${counted(total.embedded, 'chunk')} (${counted(total.tokens, 'token')}) ${dryRun ? 'to embed' : 'embedded'}`;
      print(
        `${dryRun ? 'Dry run: ' : ''}${documents}; ${embedded}.${failed > 0 ? ` ${counted(failed, 'file')} failed.` : ''}${skipped.length > 0 ? ` ${counted(skipped.length, 'file')} skipped.` : ''}`,
      );
      if (skipped.length > 0) print(describeSkipped(skipped));
    }
    return failed > 0 ? 1 : 0;
  },
};

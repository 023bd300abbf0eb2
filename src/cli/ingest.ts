import { extname } from 'node:path';
import type { FileProblem, RecordFields } from '../files/index.js';
import type { SyncResult } from '../index.js';
import { type Args, type Command, UsageError } from './command.js';
import { namespaceFlags, settingFlags, withCollection } from './connect.js';
import { counted, note, oneLine, print, printJson, showProgress } from './output.js';
import { locate, openSource } from './sources.js';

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
    const reading = {
      include: args.list('include'),
      exclude: args.list('exclude'),
      encoding: args.text('encoding'),
      fields: recordFields(args),
      onProgress: ({ done, total: files }: { done: number; total: number }) =>
        showProgress(done / files, `${done} of ${counted(files, 'file')}`),
      onProblem(problem: FileProblem) {
        problems.push(problem);
        note(`${problem.kind}: ${problem.path}: ${problem.message}`);
      },
    };

    await withCollection(args, { creates: true }, async (docs) => {
      for (const location of locations) {
        const { documents, filter } = await openSource(docs, location, args.text('source'), reading);
        const options = { signal: args.signal, dryRun };
        const result = args.has('prune')
          ? await docs.sync(documents, { ...options, filter })
          : await docs.upsert(documents, options);
        for (const [key, count] of Object.entries(result)) total[key as keyof SyncResult] += count;
      }
    });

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

// The documents of one path on the command line, under ids that stay the same from run to run.
import { existsSync } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, relative, sep } from 'node:path';
import { type DirectoryOptions, type FileDocument, type FileProblem, loadDirectory, loadFile } from '../files/index.js';
import { type Collection, type Filter, RagError } from '../index.js';

export interface Location {
  path: string;
  isFolder: boolean;
}

export interface Source {
  documents: AsyncIterable<FileDocument>;
  /** The stored documents that came from this path. */
  filter: Filter;
}

export async function locate(given: string): Promise<Location> {
  const found = await stat(given).catch((cause: unknown) => {
    throw new RagError('NOT_FOUND', `There is no file or folder ${JSON.stringify(given)}.`, { cause });
  });
  const isFolder = found.isDirectory();
  return { isFolder, path: isFolder ? await realpath(given) : join(await realpath(dirname(given)), basename(given)) };
}

const idOf = (root: string, path: string): string => relative(root, path).split(sep).join('/').normalize('NFC');

function under({ path, isFolder }: Location, root: string): Filter {
  const id = idOf(root, path);
  if (!isFolder) return { _path: id };
  // "0" is the character after "/".
  return { _path: id ? { $gt: `${id}/`, $lt: `${id}0` } : { $exists: true } };
}

const nearestFirst = (folder: string): string[] =>
  dirname(folder) === folder ? [folder] : [folder, ...nearestFirst(dirname(folder))];

/**
 * The folder that ids are relative to: the one used for this path before; else the working folder, or the parent of a
 * path outside it; or one higher up, if another folder on this machine already has those ids.
 */
async function chooseRoot(docs: Collection, location: Location, isNamed: boolean): Promise<string> {
  const roots = nearestFirst(location.isFolder ? location.path : dirname(location.path));
  const working = await realpath('.');
  const usual = roots.includes(working) ? working : dirname(location.path);
  if (isNamed) return usual;
  const first = async (filter: Filter): Promise<string | undefined> =>
    (await docs.list({ filter, limit: 1 })).documents[0]?.metadata._source as string | undefined;

  for (const root of roots) if (await first({ _source: root, ...under(location, root) })) return root;
  for (const root of roots.slice(roots.indexOf(usual))) {
    const gone = [root];
    let other: string | undefined;
    do other = await first({ _source: { $exists: true, $nin: gone }, ...under(location, root) });
    while (
      other?.startsWith(roots.at(-1)!) &&
      !existsSync(join(other, relative(root, location.path))) &&
      gone.push(other)
    );
    if (!other) return root;
  }
  throw new RagError(
    'INVALID_ARGUMENT',
    `Another source has the ids that ${location.path} would get. Use another collection or namespace.`,
  );
}

/** `name` stands for the root in what is stored, for a folder whose place differs between machines. */
export async function openSource(
  docs: Collection,
  location: Location,
  name: string | undefined,
  options: DirectoryOptions & { onProblem(problem: FileProblem): void },
): Promise<Source> {
  const root = await chooseRoot(docs, location, name !== undefined);
  const id = idOf(root, location.path);
  const _source = name ?? root;
  const metadata = (_path: string): Record<string, unknown> => ({ _source, _path });
  const filter = { _source, ...under(location, root) };
  if (location.isFolder)
    return { documents: loadDirectory(location.path, { ...options, prefix: id, metadata }), filter };

  const { encoding, fields, onProblem } = options;
  let failed = false;
  const documents = {
    retains: () => failed,
    async *[Symbol.asyncIterator]() {
      yield* await loadFile(location.path, { id, encoding, fields, metadata, onProblem }).catch((error: RagError) => {
        failed = true;
        onProblem({
          path: id,
          kind: 'failed',
          message: error.message.replace(`${JSON.stringify(location.path)}: `, ''),
        });
        return [];
      });
    },
  };
  return { documents, filter };
}

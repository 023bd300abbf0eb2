import { existsSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { dirname, join, relative, sep } from 'node:path';
import ignore, { type Ignore } from 'ignore';
import picomatch from 'picomatch';
import { decodeText } from './decode.js';

/** Something in a folder. `path` is relative to it, with slashes. */
export type Entry = { path: string; location: string } & (
  | { kind: 'file' | 'left out' | 'link' }
  | { kind: 'unreadable'; error: unknown }
);

interface Rules {
  folder: string;
  patterns: Ignore;
}

const slashed = (path: string): string => path.split(sep).join('/');

/** Everything in a folder, in a fixed order. Links are never followed, so none can loop or lead outside. */
export async function* walk(root: string, include: string[] | undefined, exclude: string[]): AsyncGenerator<Entry> {
  const isIncluded = include ? matcher(include) : () => true;
  const isExcluded = matcher(exclude);

  async function* visit(folder: string, outer: Rules[]): AsyncGenerator<Entry> {
    const rules = [...outer, ...(await readRules(folder))];
    const entries = await readdir(folder, { withFileTypes: true });
    for (const entry of entries.sort((a, b) => (a.name < b.name ? -1 : 1))) {
      const location = join(folder, entry.name);
      const path = slashed(relative(root, location)).normalize('NFC');
      // ~$ marks Word's lock files.
      const isHidden = /^(\.|~\$|node_modules$)/.test(entry.name);
      if (isHidden || isExcluded(path) || isIgnored(rules, location, entry.isDirectory()))
        yield { path, location, kind: 'left out' };
      else if (entry.isSymbolicLink()) yield { path, location, kind: 'link' };
      else if (!entry.isDirectory()) yield { path, location, kind: isIncluded(path) ? 'file' : 'left out' };
      else {
        try {
          yield* visit(location, rules);
        } catch (error) {
          yield { path, location, kind: 'unreadable', error };
        }
      }
    }
  }
  yield* visit(root, await rulesAbove(root));
}

// As in .gitignore, a glob without a slash matches at any depth, and one that names a folder covers what is in it.
function matcher(globs: string[]): (path: string) => boolean {
  const anchored = globs
    .map((glob) => glob.normalize('NFC').replace(/\/$/, ''))
    .map((glob) => (glob.includes('/') ? glob.replace(/^\.?\//, '') : `**/${glob}`));
  return anchored.length === 0
    ? () => false
    : picomatch(
        anchored.flatMap((glob) => [glob, `${glob}/**/*`]),
        { nocase: true, dot: true },
      );
}

async function readRules(folder: string): Promise<Rules[]> {
  const file = join(folder, '.gitignore');
  if (!existsSync(file)) return [];
  const text = await decodeText(await readFile(file), { encoding: 'latin1', onGuess: () => {} });
  return [{ folder, patterns: ignore({ ignorecase: false }).add(text) }];
}

// The nearest file that has a word on the path decides.
function isIgnored(rules: Rules[], location: string, isFolder: boolean): boolean {
  for (const { folder, patterns } of rules.toReversed()) {
    const { ignored, unignored } = patterns.test(
      slashed(relative(folder, location)).normalize('NFC') + (isFolder ? '/' : ''),
    );
    if (ignored || unignored) return ignored;
  }
  return false;
}

/** The rules between the repository's top and this folder, unless they ignore the very folder that was asked for. */
async function rulesAbove(root: string): Promise<Rules[]> {
  const above: string[] = [];
  for (let folder = root; !existsSync(join(folder, '.git')); above.unshift(folder)) {
    if (dirname(folder) === folder) return [];
    folder = dirname(folder);
  }
  const rules = (await Promise.all(above.map(readRules))).flat();
  return isIgnored(rules, root, true) ? [] : rules;
}

// npm run bench:readers -- FOLDER [--only EXT] [--verbose]: scores the file readers on a folder in which each
// document `name.ext` has its expected Markdown in `name.ext.md`. Shares are of all the items in a group's files.
// Expected text that starts with `<!-- tables only -->` is scored on its rows alone.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, extname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { loadFile } from '../src/files/index.js';
import { printTable } from './measure.js';
import { asMarkdown, isRightToLeft, type Score, score } from './reader-metrics.js';

interface Result {
  path: string;
  format: string;
  scored: Score;
  refusal?: string;
}

const {
  positionals: [folder],
  values: { only, verbose },
} = parseArgs({ allowPositionals: true, options: { only: { type: 'string' }, verbose: { type: 'boolean' } } });
if (!folder) throw new Error('Usage: npm run bench:readers -- FOLDER [--only EXT] [--verbose]');

const extensionOf = (path: string): string => extname(path).slice(1).toLowerCase();

async function read(file: string): Promise<{ markdown: string; refusal?: string }> {
  try {
    const documents = await loadFile(file, { onProblem: () => {} });
    return { markdown: documents.map(({ text, format }) => asMarkdown(text, format)).join('\n\n') };
  } catch (error) {
    return { markdown: '', refusal: (error as Error).message };
  }
}

function figures(results: Result[]): string[] {
  const count = (metric: keyof Score) => ({
    total: results.reduce((sum, { scored }) => sum + scored[metric].total, 0),
    missed: results.reduce((sum, { scored }) => sum + scored[metric].missed.length, 0),
  });
  const share = (metric: keyof Score, withTotal = true): string => {
    const { total, missed } = count(metric);
    return total ? `${(100 * (1 - missed / total)).toFixed(1)}%${withTotal ? ` of ${total}` : ''}` : '-';
  };
  const own = count('ownHeadings');
  return [
    share('words'),
    share('pairs', false),
    share('headings'),
    `${own.missed} of ${own.total}`,
    share('rows'),
    share('tableRows', false),
  ];
}

const columns = ['Words', 'Word order', 'Headings', 'False headings', 'Rows in order', 'As table rows'];

function printGroups(title: string, results: Result[], groupOf: (result: Result) => string): void {
  const rows = [...new Set(results.map(groupOf))].sort().map((name) => {
    const group = results.filter((result) => groupOf(result) === name);
    return [name, group.length, group.filter(({ refusal }) => refusal).length, ...figures(group)];
  });
  printTable(title, ['Documents', 'Files', 'Refused', ...columns], rows);
}

function printMisses(result: Result): void {
  const summary = figures([result]).map((figure, at) => `${columns[at]} ${figure}`);
  console.log(`\n${result.path}: ${summary.join('; ')}`);
  if (result.refusal) return;
  const { words, pairs, headings, ownHeadings, rows, tableRows } = result.scored;
  const lists = {
    'Missed words': words.missed,
    'Missed pairs': pairs.missed,
    'Missed headings': headings.missed,
    'False headings': ownHeadings.missed,
    'Missed rows': rows.missed,
    'Rows that are whole but no table rows': tableRows.missed.filter((row) => !rows.missed.includes(row)),
  };
  for (const [name, items] of Object.entries(lists)) {
    const more = items.length > 40 ? ` and ${items.length - 40} more` : '';
    if (items.length > 0) console.log(`  ${name}: ${JSON.stringify(items.slice(0, 40))}${more}`);
  }
}

const names = new Set(readdirSync(folder, { recursive: true, encoding: 'utf8' }));
const paths = [...names].filter((path) => names.has(`${path}.md`) && (!only || extensionOf(path) === only)).sort();
if (paths.length === 0) throw new Error(`${folder} has no ${only ?? 'such'} document with expected text beside it.`);

const results: Result[] = [];
for (const path of paths) {
  const expected = readFileSync(join(folder, `${path}.md`), 'utf8');
  const { markdown, refusal } = await read(join(folder, path));
  const format = `${extensionOf(path)}${isRightToLeft(expected) ? ', right to left' : ''}`;
  results.push({ path, format, scored: score(expected, markdown), refusal });
}

if (verbose) results.forEach(printMisses);
for (const { refusal } of results) if (refusal) console.log(`Refused, and counted as zero: ${refusal}`);
printGroups('By format', results, ({ format }) => format);
printGroups('By folder', results, ({ path, format }) => `${dirname(path)}: ${format}`);

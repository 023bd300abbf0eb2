// npm run bench:limits [-- --full] [name ...]: calls at the stated limits and with the worst shapes, on a small heap.
import { spawnSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { buildSync } from 'esbuild';
import { createRag } from '../dist/index.js';
import { runOnce } from '../test/support/databases.js';
import { startBenchDatabase } from './database.js';
import { cases, corpora, embedder } from './limit-cases.js';
import { printTable } from './measure.js';

const { values, positionals } = parseArgs({ options: { full: { type: 'boolean' } }, allowPositionals: true });
const matches = (name: string, wanted: string) => name === wanted || name.startsWith(`${wanted}-`);
const unknown = positionals.find((wanted) => !Object.keys(cases).some((name) => matches(name, wanted)));
if (unknown) throw new Error(`There is no case ${unknown}. There are: ${Object.keys(cases).join(', ')}.`);
const chosen = Object.entries(cases).filter(
  ([name]) => positionals.length === 0 || positionals.some((wanted) => matches(name, wanted)),
);

// Compiled once, since a TypeScript loader in each process would add its own time and memory.
const worker = `${import.meta.dirname}/limits-worker.${process.pid}.mjs`;
buildSync({
  entryPoints: [`${import.meta.dirname}/limits-worker.ts`],
  outfile: worker,
  bundle: true,
  platform: 'node',
  format: 'esm',
  packages: 'external',
  external: ['../dist/*'],
});
process.on('exit', () => rmSync(worker));

function measure(name: string, size: number, url: string) {
  const { stdout, stderr, status, error } = spawnSync(
    process.execPath,
    ['--max-old-space-size=512', '--expose-gc', worker, JSON.stringify({ name, size, url })],
    { encoding: 'utf8', timeout: values.full ? 900_000 : 120_000 },
  );
  if (status === 0) return JSON.parse(stdout.trim().split('\n').at(-1)!);
  return {
    outcome: /heap out of memory/.test(stderr) ? 'out of memory' : `failed: ${error?.message ?? stderr.slice(0, 300)}`,
  };
}

const database = await startBenchDatabase();
try {
  const rag = createRag({ db: database.url });
  await rag.migrate();
  for (const corpus of new Set(chosen.flatMap(([, { reads }]) => reads ?? [])))
    await rag.collection(corpus, { embedder: embedder() }).upsert(corpora[corpus]());
  await rag.close();
  await runOnce(database.url, 'vacuum analyze');

  printTable(
    'At the limits, with a heap of 512 MB',
    ['Case', 'Size', 'Outcome', 'Seconds', 'Node CPU, s', 'Peak, MB', 'Added by the call, MB', 'Longest stall, ms'],
    [],
  );
  for (const [name, { sizes, full, unit, refused }] of chosen) {
    const all = values.full && full ? [...sizes, full] : sizes;
    const results = all.map((size) => measure(name, size, database.url));
    const column = (key: string, digits = 0) =>
      results.map((result) => result[key]?.toFixed(digits) ?? '-').join(' / ');
    const outcomes = [...new Set(results.map(({ outcome }) => outcome))];
    const cells = [
      name,
      `${all.join(' / ')} ${unit}`,
      outcomes.join(' / '),
      column('seconds', 2),
      column('cpu', 2),
      column('peakMb'),
      column('addedMb'),
      column('stall'),
    ];
    console.log(`| ${cells.join(' | ')} |`);
    if (outcomes.some((outcome) => outcome !== 'refused' && (refused || outcome !== 'worked'))) process.exitCode = 1;
  }
} finally {
  await database.stop();
}

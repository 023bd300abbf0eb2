// npm run bench:large-file: `pg-rag ingest` on one text file of 5 MB and one of 50 MB.
import { spawnSync } from 'node:child_process';
import { appendFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { zipfTexts } from '../test/support/synthetic.js';
import { startBenchDatabase } from './database.js';
import { printTable, seconds } from './measure.js';

const texts = zipfTexts();

const reportPeak = 'data:text/javascript,process.on("exit", () => console.log(process.resourceUsage().maxRSS))';
const folder = mkdtempSync(join(tmpdir(), 'pg-rag-bench-'));
const database = await startBenchDatabase();

function command(...args: string[]) {
  const main = `${import.meta.dirname}/../dist/cli/main.js`;
  const { status, stdout, stderr } = spawnSync(
    process.execPath,
    ['--import', reportPeak, main, ...args, '--database-url', database.url],
    { encoding: 'utf8' },
  );
  if (status !== 0) throw new Error(stderr);
  return Number(stdout.trim().split('\n').at(-1)) / 1024;
}

try {
  command('migrate');
  const rows = [];
  for (const megabytes of [5, 50]) {
    const file = join(folder, `${megabytes}.txt`);
    for (let size = 0, at = 0; size < megabytes * 1e6; at++) {
      const paragraph = `${texts.text(at)}\n\n`;
      appendFileSync(file, paragraph);
      size += paragraph.length;
    }
    let peakMb = 0;
    const time = await seconds(async () => {
      peakMb = command('ingest', file, '--collection', `${megabytes}`, '--embedder', 'hash');
    });
    rows.push([megabytes, time.toFixed(1), Math.round(peakMb)]);
  }
  printTable('One large file', ['MB', 'Seconds', 'Node peak, MB'], rows);
} finally {
  rmSync(folder, { recursive: true });
  await database.stop();
}

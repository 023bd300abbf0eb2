// npm run bench -- [vectors neural recall keyword chunker security scale page follow] --beir <SciFact folder>
//   --beir        may be repeated: recall measures each folder, neural needs two, and the other parts use the first
//   --chunks      in place of each part's own size; scale also runs ten times as many
//   --dimensions  384 or a greater multiple of 64; by default 1,536 for vectors and recall, else 384
//   --only        the libraries that vectors runs, such as pg-rag or pg-rag,LanceDB
//   --against     the dist folder of an earlier version, which vectors and neural then run too

import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { runOnce } from '../test/support/databases.js';
import { benchChunker } from './chunker.js';
import { contenders } from './contenders.js';
import { startBenchDatabase } from './database.js';
import { benchFollow } from './follow.js';
import { benchKeyword } from './keyword.js';
import { benchPage } from './page.js';
import { benchRecall } from './recall.js';
import { benchScale } from './scale.js';
import { benchSecurity } from './security.js';
import { benchVectors } from './vectors.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    beir: { type: 'string', multiple: true, default: [] },
    chunks: { type: 'string' },
    dimensions: { type: 'string' },
    only: { type: 'string' },
    against: { type: 'string' },
  },
});
const [chunks, dimensions] = (['chunks', 'dimensions'] as const).map((name) => {
  if (values[name] === undefined) return undefined;
  if (!/^[1-9]\d*$/.test(values[name])) throw new Error(`--${name} must be a whole number above 0.`);
  return Number(values[name]);
});
const only = values.only?.split(',');
const libraries = Object.keys(contenders).filter((name) => !name.includes(',') && name !== 'Earlier');
if (only?.some((name) => !libraries.includes(name))) throw new Error(`--only takes ${libraries.join(', ')}.`);
const [beir] = values.beir;
const data = (usualDimensions: number) => ({
  beir,
  rows: chunks ?? 50_000,
  dimensions: dimensions ?? usualDimensions,
  against: values.against,
});

const parts = {
  chunker: benchChunker,
  keyword: (url: string) => benchKeyword(url, { beir, rows: chunks ?? 100_000 }),
  vectors: (url: string) => benchVectors(url, { ...data(1536), only }),
  neural: (url: string) => benchVectors(url, { ...data(384), far: values.beir[1], only }),
  recall: (url: string) => benchRecall(url, { folders: values.beir, rows: chunks, dimensions: dimensions ?? 1536 }),
  security: (url: string) => benchSecurity(url, data(384)),
  scale: (url: string) => benchScale(url, data(384)),
  page: (url: string) => benchPage(url, { beir, chunks: chunks ?? 100_000 }),
  follow: (url: string) => benchFollow(url, { beir, rows: chunks ?? 100_000 }),
};
const chosen = positionals.length > 0 ? positionals : Object.keys(parts);
if (chosen.some((name) => !(name in parts))) throw new Error(`The parts are ${Object.keys(parts).join(', ')}.`);
if (!beir && chosen.some((name) => name !== 'chunker'))
  throw new Error('Every part but chunker needs --beir, a BEIR folder such as SciFact.');
if (chosen.includes('neural') && values.beir.length < 2)
  throw new Error('neural needs a second --beir, on another subject than the first, such as Cranfield.');

const server = await startBenchDatabase();
try {
  const [{ postgres, pgvector }] = await runOnce(
    server.url,
    "select current_setting('server_version') as postgres, default_version as pgvector from pg_available_extensions where name = 'vector'",
  );
  console.log(
    `${cpus().length} × ${cpus()[0].model}; Node ${process.version}; Postgres ${postgres}; pgvector ${pgvector}`,
  );
  for (const name of chosen) await parts[name](server.url);
} finally {
  await server.stop();
}

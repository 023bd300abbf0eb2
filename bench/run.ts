// npm run bench [-- vectors keyword chunker security scale]
// npm run bench -- page --beir <SciFact folder> [--chunks 100000]

import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { runOnce } from '../test/support/databases.js';
import { benchChunker } from './chunker.js';
import { startBenchDatabase } from './database.js';
import { benchKeyword } from './keyword.js';
import { benchPage } from './page.js';
import { benchScale } from './scale.js';
import { benchSecurity } from './security.js';
import { benchVectors } from './vectors.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { beir: { type: 'string' }, chunks: { type: 'string', default: '100000' } },
});
const chunks = Number(values.chunks);
if (!Number.isInteger(chunks) || chunks < 1) throw new Error('--chunks must be a whole number above 0.');

const parts = {
  chunker: benchChunker,
  keyword: benchKeyword,
  vectors: benchVectors,
  security: benchSecurity,
  scale: benchScale,
  page: (url: string) => benchPage(url, { beir: values.beir!, chunks }),
};
const chosen =
  positionals.length > 0 ? positionals : Object.keys(parts).filter((name) => name !== 'page' || values.beir);
if (chosen.some((name) => !(name in parts))) throw new Error(`The parts are ${Object.keys(parts).join(', ')}.`);
if (chosen.includes('page') && !values.beir) throw new Error('The part page needs --beir, a folder with SciFact.');
if (positionals.length === 0 && !values.beir)
  console.log('The part page is left out: it needs --beir, a folder with SciFact.');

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

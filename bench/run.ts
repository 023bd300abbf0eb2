// npm run bench [-- vectors keyword chunker security scale]

import { cpus } from 'node:os';
import { runOnce } from '../test/support/databases.js';
import { benchChunker } from './chunker.js';
import { startBenchDatabase } from './database.js';
import { benchKeyword } from './keyword.js';
import { benchScale } from './scale.js';
import { benchSecurity } from './security.js';
import { benchVectors } from './vectors.js';

const parts = {
  chunker: benchChunker,
  keyword: benchKeyword,
  vectors: benchVectors,
  security: benchSecurity,
  scale: benchScale,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts);
if (chosen.some((name) => !(name in parts))) throw new Error(`The parts are ${Object.keys(parts).join(', ')}.`);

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

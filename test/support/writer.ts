// A process to be killed. It writes version after version, and prints each write that was acknowledged.
import { createRag, hashEmbedder } from '../../dist/index.js';
import { versioned } from './versions.js';

const docs = createRag({ db: process.argv[2] }).collection('docs', { embedder: hashEmbedder({ dimensions: 64 }) });
for (let version = Number(process.argv[3]); ; version++) {
  await docs.upsert(Array.from({ length: 300 }, (_, at) => versioned(`d${at}`, version)));
  console.log(version);
}

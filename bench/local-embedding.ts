// How fast a local model embeds this project's docs, and how long it blocks the event loop.
// npm run bench:local-embedding -- [--against path/to/another/dist] [--chunks 200] [--rounds 5] [--dtype q8]
import './optional-peer.js';
import { readdirSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { chunkText, type Embedder } from '../src/index.js';

const { values: flags } = parseArgs({
  options: {
    against: { type: 'string' },
    model: { type: 'string', default: 'Xenova/all-MiniLM-L6-v2' },
    dtype: { type: 'string', default: 'q8' },
    chunks: { type: 'string', default: '200' },
    rounds: { type: 'string', default: '5' },
  },
});
const root = resolve(import.meta.dirname, '..');

async function load(dist: string): Promise<Embedder> {
  const library = await import(pathToFileURL(resolve(dist, 'providers/transformers.js')).href);
  // Builds differ in their default cache.
  return library.transformersEmbedder(flags.model, {
    dtype: flags.dtype,
    cacheDir: join(tmpdir(), 'pg-rag-bench-models'),
  });
}

async function readChunks(maxTokens: number): Promise<string[]> {
  const texts: string[] = [];
  for (const page of readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'))) {
    const chunks = await chunkText(readFileSync(join(root, 'docs', page), 'utf8'), { maxTokens, format: 'markdown' });
    texts.push(...chunks.map(({ text }) => text));
  }
  return texts.slice(0, Number(flags.chunks));
}

/** Embeds in the batches that an upsert would send. */
async function measure(embedder: Embedder, texts: string[]): Promise<{ perSecond: number; stallMs: number }> {
  const started = performance.now();
  let [lastTick, stallMs] = [started, 0];
  const timer = setInterval(() => {
    stallMs = Math.max(stallMs, performance.now() - lastTick);
    lastTick = performance.now();
  }, 1);
  for (let at = 0; at < texts.length; at += embedder.maxBatchSize!)
    await embedder.embed(texts.slice(at, at + embedder.maxBatchSize!), { purpose: 'document' });
  const perSecond = (1000 * texts.length) / (performance.now() - started);
  // The last stall shows at the next tick.
  await sleep(2);
  clearInterval(timer);
  return { perSecond, stallMs };
}

const builds = [];
for (const dist of [join(root, 'dist'), ...(flags.against ? [flags.against] : [])])
  builds.push({ dist, embedder: await load(dist), speeds: [] as number[], stallMs: 0 });
const texts = await readChunks(Math.floor(0.8 * builds[0]!.embedder.maxInputTokens!));

for (const { embedder } of builds) await measure(embedder, texts.slice(0, 16));
// In turns, so that a change in the machine's load affects both builds.
for (let round = 0; round < Number(flags.rounds); round++) {
  for (const build of round % 2 ? builds.toReversed() : builds) {
    const { perSecond, stallMs } = await measure(build.embedder, texts);
    build.speeds.push(perSecond);
    build.stallMs = Math.max(build.stallMs, stallMs);
  }
}

const medians = builds.map(({ speeds }) => speeds.toSorted((a, b) => a - b)[speeds.length >> 1]!);
console.log(`${flags.model} at ${flags.dtype}: ${texts.length} chunks, median of ${flags.rounds} rounds\n`);
console.log('| Build | Chunks a second | Longest stall, ms |\n|---|---|---|');
for (const [at, { dist, stallMs }] of builds.entries())
  console.log(`| ${dist} | ${medians[at]!.toFixed(1)} | ${stallMs.toFixed(0)} |`);
if (flags.against) console.log(`\nThis build is ${(medians[0]! / medians[1]!).toFixed(2)} times as fast.`);

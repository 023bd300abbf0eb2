// Pretrained models whose outputs are cached in the temp folder, so that only the first run pays for them.
import './optional-peer.js';
import { createHash } from 'node:crypto';
import { appendFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Embedder, Reranker } from '../src/index.js';
import { transformersEmbedder, transformersReranker } from '../src/providers/transformers.js';

export const englishModel = 'Xenova/all-MiniLM-L6-v2';
export const multilingualModel = 'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2';
export const rerankModel = 'cross-encoder/ms-marco-MiniLM-L6-v2';

const keyBytes = 20;
const keyOf = (...parts: string[]) => createHash('sha1').update(JSON.stringify(parts)).digest('hex');

/** A file of records, each a key and `width` floats. The function that it gives computes only what the file lacks. */
function openCache(model: string, width: number) {
  const folder = join(tmpdir(), 'pg-rag-bench', 'models');
  mkdirSync(folder, { recursive: true });
  const file = join(folder, model.replace(/\W/g, '-'));
  const known = new Map<string, Float32Array>();
  const bytes = existsSync(file) ? readFileSync(file) : Buffer.alloc(0);
  const size = keyBytes + 4 * width;
  for (let at = 0; at + size <= bytes.length; at += size) {
    const floats = new Float32Array(new Uint8Array(bytes.subarray(at + keyBytes, at + size)).buffer);
    known.set(bytes.toString('hex', at, at + keyBytes), floats);
  }
  return async (context: string, texts: string[], compute: (texts: string[]) => Promise<ArrayLike<number>[]>) => {
    const missing = [...new Set(texts)].filter((text) => !known.has(keyOf(context, text)));
    for (const [at, output] of (missing.length > 0 ? await compute(missing) : []).entries()) {
      const [key, floats] = [keyOf(context, missing[at]), Float32Array.from(output)];
      known.set(key, floats);
      appendFileSync(file, Buffer.concat([Buffer.from(key, 'hex'), Buffer.from(floats.buffer)]));
    }
    return texts.map((text) => known.get(keyOf(context, text))!);
  };
}

export async function cachedEmbedder(model: string): Promise<Embedder> {
  const inner = await transformersEmbedder(model, { dtype: 'q8' });
  const { id, dimensions, maxInputTokens } = inner;
  const cached = openCache(model, dimensions);
  return {
    ...{ id, dimensions, maxInputTokens, maxConcurrency: 1 },
    embed: (texts, context) => cached(context.purpose, texts, (missing) => inner.embed(missing, context)),
  };
}

export async function cachedReranker(model: string): Promise<Reranker> {
  const inner = await transformersReranker(model, { dtype: 'q8' });
  const cached = openCache(model, 1);
  return {
    id: inner.id,
    async rerank(query, texts, context) {
      const score = async (missing: string[]) =>
        Array.from(await inner.rerank(query, missing, context), (one) => [one]);
      return (await cached(query, texts, score)).map(([one]) => one);
    },
  };
}

// Needs `npm ci --prefix test/system/local-models`.
import { cpSync, existsSync, rmSync, truncateSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { folderWith, node, root } from '../../support/commands.js';
import { failure, ids, noServer, useDatabase } from '../../support/rag.js';
import { modelFiles, vocabulary } from './tiny-model.js';

const context = useDatabase();
const modules = join(import.meta.dirname, 'node_modules');
const installed = join(modules, 'pg-rag');
const oneHot = vocabulary.map((_, row) => vocabulary.map((_, column) => Number(row === column)));
const shares = (vector: ArrayLike<number>) =>
  Object.fromEntries(vocabulary.flatMap((token, at) => (vector[at] ? [[token, Number(vector[at].toFixed(3))]] : [])));
const inFolder = (folder: string, files: object) =>
  Object.fromEntries(Object.entries(files).map(([name, content]) => [`${folder}/${name}`, content]));

test('without the package, the error says what to install', async () => {
  // In Node itself, since Vitest has its own error for a missing package.
  const { stderr } = await node([
    '-e',
    "import('pg-rag/transformers').then((local) => local.transformersEmbedder('any'))",
  ]);
  expect(stderr).toMatch(/need a package: ONNXRUNTIME_NODE_INSTALL=skip npm install @hugg.*DEPENDENCY_MISSING/s);
});

describe.skipIf(!existsSync(join(modules, '@huggingface')))('local models', () => {
  let library: typeof import('../../../src/providers/transformers.js');
  const embedderWith = (options = {}) =>
    library.transformersEmbedder(folderWith(modelFiles(oneHot)), { localOnly: true, ...options });
  beforeAll(async () => {
    // Installed beside its optional peer, as in an app.
    rmSync(installed, { recursive: true, force: true });
    for (const part of ['dist', 'package.json']) cpSync(join(root, part), join(installed, part), { recursive: true });
    library = await import(join(installed, 'dist/providers/transformers.js'));
  });

  test.each([
    ['mean', { '[CLS]': 0.333, cat: 0.333, '[SEP]': 0.333 }],
    ['cls', { '[CLS]': 1 }],
    ['last', { '[SEP]': 1 }],
  ])('%s pooling reads the tokens of its own text', async (pooling, expected) => {
    const [short] = await (await embedderWith({ pooling })).embed(['Cat', 'dog dog dog dog'], { purpose: 'document' });
    expect(shares(short)).toEqual(expected);
  });

  test('queries and documents get their prefixes, which name another vector space', async () => {
    const embedder = await embedderWith({ queryPrefix: 'ask ', documentPrefix: 'doc ' });
    const tokensAs = async (purpose) => Object.keys(shares((await embedder.embed(['cat'], { purpose }))[0])).slice(2);
    expect([await tokensAs('query'), await tokensAs('document')]).toEqual([
      ['cat', 'ask'],
      ['cat', 'doc'],
    ]);
    expect(embedder).toMatchObject({
      dimensions: 8,
      id: expect.stringMatching(/\?queryPrefix=ask\+&documentPrefix=doc\+$/),
    });
  });

  test("chunks are sized to the model's limit, and the end of a longer text still counts", async () => {
    const embedder = await embedderWith();
    const text = `${'dog '.repeat(60)}cat`;
    expect(shares((await embedder.embed([text], { purpose: 'document' }))[0]).cat).toBeGreaterThan(0);
    const docs = context.collection({ embedder });
    await docs.upsert({ id: 'a', text });
    const [hit] = await docs.search('cat', { mode: 'vector' });
    expect(hit.text).toMatch(/^(dog ){0,13}cat$/);
  });

  const named = (name: string, sums: false | 'sentence' = false, options = {}) =>
    library.transformersEmbedder(name, {
      localOnly: true,
      cacheDir: folderWith(inFolder(name, modelFiles(oneHot, sums))),
      ...options,
    });

  test("a model's own sentence vector is used, and the mean stays as its previous recipe", async () => {
    const embedder = await named('acme/tiny', 'sentence');
    const second = async (one) => shares((await one.embed(['dog', 'cat'], { purpose: 'document' }))[1]).cat;
    expect([embedder.id, await second(embedder)]).toEqual(['local:acme/tiny?pooling=model', 1]);
    expect([embedder.previous!.id, await second(embedder.previous)]).toEqual(['local:acme/tiny', 0.333]);
    expect((await named('acme/tiny', 'sentence', { pooling: 'mean' })).previous).toBeUndefined();
    await failure(named('acme/tiny', false, { pooling: 'model' }), 'PROVIDER_FAILED', /no sentence_embedding/);
  });

  test.each([
    [
      'onnx-community/Qwen3-Embedding-0.6B-ONNX',
      { pooling: 'last', queryPrefix: expect.stringMatching(/^Instruct: .*\nQuery:$/) },
    ],
    ['intfloat/multilingual-e5-large-instruct', { queryPrefix: expect.stringMatching(/^Instruct: .*\nQuery: $/) }],
    ['onnx-community/e5-small-v2-ONNX', { queryPrefix: 'query: ', documentPrefix: 'passage: ' }],
    [
      'onnx-community/embeddinggemma-300m-ONNX',
      { queryPrefix: 'task: search result | query: ', documentPrefix: 'title: none | text: ' },
    ],
    ['Xenova/e5-small-v2', {}],
  ])('%s gets the recipe of its card, and keeps its first id for older collections', async (name, recipe) => {
    const embedder = await named(name);
    expect(Object.fromEntries(new URLSearchParams(embedder.id.split('?')[1]))).toEqual(recipe);
    expect((embedder.previous ?? embedder).id).toBe(`local:${name}`);
    expect(context.collection({ embedder }).embedder).toBe(embedder);
    const [vector] = await embedder.embed(['cat'], { purpose: 'document' });
    expect(shares(vector)['[SEP]'] === 1).toBe('pooling' in recipe);
  });

  test('a cross-encoder reranks, by the best window of a long text', async () => {
    const rerank = await library.transformersReranker(
      folderWith(
        modelFiles(
          vocabulary.map((token) => [token === 'cat' ? 1 : 0]),
          true,
        ),
      ),
      { localOnly: true },
    );
    expect(await rerank.rerank('ask', ['dog', `${'dog '.repeat(40)}cat`], {})).toEqual([0.5, 1 / (1 + Math.exp(-1))]);
    const docs = context.collection({});
    await docs.upsert(['dog', 'dog cat'].map((id) => ({ id, text: id })));
    expect(ids(await docs.search('dog', { rerank }))).toEqual(['dog cat', 'dog']);
  });

  test('a query that leaves a cross-encoder next to no room for the text is refused', async () => {
    const scores = vocabulary.map(() => [0]);
    const reranker = await library.transformersReranker(folderWith(modelFiles(scores, true)));
    expect(await reranker.rerank('ask '.repeat(12), ['dog cat'], {})).toEqual([0.5]);
    await failure(reranker.rerank('ask '.repeat(13), ['dog cat'], {}), 'LIMIT_EXCEEDED', /has 15 .* may have 14/);
  });

  test('a folder that is no model is named', async () => {
    await failure(
      library.transformersEmbedder(folderWith(), { localOnly: true }),
      'PROVIDER_FAILED',
      /could not be loaded.*has no config.json/,
    );
  });

  test('maxInputTokens sizes the chunks, and leaves the id alone', async () => {
    const [usual, smaller] = [await named('acme/tiny'), await named('acme/tiny', false, { maxInputTokens: 8 })];
    expect([usual.maxInputTokens, smaller.maxInputTokens, smaller.id]).toEqual([14, 8, usual.id]);
    const docs = context.collection({ embedder: smaller });
    expect(await docs.upsert({ id: 'a', text: 'dog cat dog cat dog cat dog cat dog' })).toMatchObject({ chunks: 2 });
  });

  test('the event loop gets a turn for each text, also when calls overlap', async () => {
    const embedder = await embedderWith();
    let [turns, isDone] = [0, false];
    const count = () => void (isDone || setImmediate(count, turns++));
    count();
    await Promise.all([1, 2, 3].map(() => embedder.embed(Array(10).fill('cat'), { purpose: 'document' })));
    isDone = true;
    expect(turns).toBeGreaterThanOrEqual(30);
  });

  /** Points the library at a hub on loopback that has these files, and at empty caches. */
  async function useHub(files: Record<string, unknown>) {
    const { env } = await import('@huggingface/transformers');
    const server = createServer(({ url }, response) => {
      const file = files[url.slice(1).replace('/resolve/main', '')] as string | undefined;
      response.statusCode = file ? 200 : 404;
      response.end(file);
    });
    await new Promise<void>((listening) => server.listen(0, '127.0.0.1', listening));
    const stop = () => new Promise((closed) => server.close(closed).closeAllConnections());
    const [home, before] = [folderWith(), { remoteHost: env.remoteHost, cacheDir: env.cacheDir }];
    expect(env.cacheDir).toMatch(/transformers\/\.cache\/$/);
    env.remoteHost = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
    env.cacheDir = join(home, 'transformers/.cache/');
    vi.stubEnv('XDG_CACHE_HOME', home);
    onTestFinished(async () => {
      Object.assign(env, before);
      vi.unstubAllEnvs();
      await stop();
    });
    return { stop, userCache: join(home, 'pg-rag/models'), oldCache: env.cacheDir };
  }

  test("a download is kept in the user's cache, and both that and the old cache serve without a network", async () => {
    const { 'onnx/model.onnx': weights, ...others } = modelFiles(oneHot);
    const { stop, userCache, oldCache } = await useHub(
      inFolder('acme/new', { ...others, 'onnx/model_quint8_avx2.onnx': weights }),
    );
    const onProgress = vi.fn();
    await library.transformersEmbedder('acme/new', { dtype: 'q8', onProgress });
    expect(onProgress).toHaveBeenLastCalledWith({ done: weights.length, total: weights.length });
    expect([userCache, oldCache].map((cache) => existsSync(join(cache, 'acme/new')))).toEqual([true, false]);
    await stop();
    cpSync(join(userCache, 'acme/new'), join(oldCache, 'acme/old'), { recursive: true });
    for (const name of ['acme/new', 'acme/old'])
      expect((await library.transformersEmbedder(name, { dtype: 'q8' })).id).toBe(`local:${name}?dtype=q8`);
  });

  test('an error tells a missing file from an unknown model and from no network', async () => {
    const without = (name: string) => ({ ...modelFiles(oneHot), [name]: undefined });
    const { stop } = await useHub({
      ...inFolder('acme/a', without('tokenizer.json')),
      ...inFolder('acme/b', without('tokenizer_config.json')),
    });
    const fails = (name: string, reason: RegExp, options = {}) =>
      failure(library.transformersEmbedder(name, options), 'PROVIDER_FAILED', reason);
    await fails('acme/a', /repository has no weights for dtype "q8" \(onnx\/model_quantized.onnx or/, { dtype: 'q8' });
    await fails('acme/a', /repository has no tokenizer.json/);
    await fails('acme/b', /repository has no tokenizer_config.json/);
    await fails('acme/unknown', /has no such model/);
    await stop();
    await fails('acme/other', /could not be reached/);
  });

  test.each(['onnx/model.onnx', 'tokenizer.json'])('an error names the cache in which %s is damaged', async (name) => {
    const { userCache } = await useHub(inFolder('acme/cut', modelFiles(oneHot)));
    const folder = join(userCache, 'acme/cut');
    await library.transformersEmbedder('acme/cut');
    truncateSync(join(folder, name), 5);
    await expect(library.transformersEmbedder('acme/cut')).rejects.toThrow(`"${folder}" may be damaged. Delete`);
    rmSync(folder, { recursive: true });
    expect((await library.transformersEmbedder('acme/cut')).dimensions).toBe(8);
  });

  test.skipIf(noServer)(
    'the command says why it cannot have its default model, and a collection keeps its embedder',
    async () => {
      const offline = `data:text/javascript,globalThis.fetch = () => Promise.reject(new TypeError('fetch failed'))`;
      const cwd = folderWith({ 'cat.txt': 'cat' });
      const ingest = async (collection: string) => {
        const args = ['ingest', 'cat.txt', '--collection', collection, '--database-url', context.url];
        const result = await node(['--import', offline, join(installed, 'dist/cli/main.js'), ...args], {
          cwd,
          env: { XDG_CACHE_HOME: cwd },
        });
        expect(result).toMatchObject({ code: 0 });
        return result.stderr;
      };
      expect(await ingest('first')).toMatch(/^Warning: .*could not be reached.*\nEmbedder: hashEmbedder/);
      const cached = folderWith({
        ...modelFiles(oneHot),
        'onnx/model_quantized.onnx': modelFiles(oneHot)['onnx/model.onnx'],
      });
      cpSync(cached, join(cwd, 'pg-rag/models/Xenova/all-MiniLM-L6-v2'), { recursive: true });
      expect(await ingest('first')).toMatch(/^Embedder: hashEmbedder/);
      expect(await ingest('second')).toMatch(/^Embedder: local:Xenova/);
    },
  );

  test('with localOnly, a model on disk is found by any name, and nothing is fetched', async () => {
    const fetch = vi.spyOn(globalThis, 'fetch').mockRejectedValue(new Error('remote models are off'));
    onTestFinished(() => fetch.mockRestore());
    const cacheDir = folderWith(inFolder('acme/tiny', modelFiles(oneHot)));
    expect(await library.transformersEmbedder('acme/tiny', { localOnly: true, cacheDir })).toMatchObject({
      id: 'local:acme/tiny',
      dimensions: 8,
    });
    await failure(library.transformersEmbedder('acme/absent', { localOnly: true, cacheDir }), 'NOT_FOUND', /localOnly/);
    await failure(library.transformersEmbedder('./absent'), 'NOT_FOUND', /no model folder/);
    expect(fetch).not.toHaveBeenCalled();
  });

  test.skipIf(noServer)(
    'the command moves a collection to a small local model, however its path is written',
    async () => {
      const offline = `data:text/javascript,globalThis.fetch = () => Promise.reject(new Error('remote models are off'))`;
      const cwd = folderWith({
        'pets/cat.txt': 'cat',
        'pets/dog.txt': 'dog',
        ...inFolder('models/tiny', modelFiles(oneHot)),
      });
      const run = (...args: string[]) =>
        node(['--import', offline, join(installed, 'dist/cli/main.js'), ...args, '--database-url', context.url], {
          cwd,
        });
      await run('ingest', 'pets', '--embedder', 'hash');
      expect((await run('reembed', '--to', 'local:./models/tiny/')).stderr).toContain(
        'pg-rag reconfigure --max-tokens 11',
      );
      expect(await run('reconfigure', '--max-tokens', '11')).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^2 documents/),
      });
      expect(await run('reembed', '--to', 'local:./models/tiny/')).toMatchObject({ code: 0 });
      expect((await context.rag.collections()).find(({ name }) => name === 'default')!.embedders[1].id).toBe(
        'local:models/tiny',
      );
      expect(JSON.parse((await run('search', 'dog', '--mode', 'vector', '--json')).stdout)[0].documentId).toBe(
        'pets/dog.txt',
      );
    },
  );
});

// Needs `npm ci --prefix test/system/platforms`.
import { readFileSync } from 'node:fs';
import { builtinModules } from 'node:module';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build, type Plugin } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { openaiEmbedder } from '../../../src/providers/openai.js';
import { completions } from '../../support/chat.js';
import { node, root } from '../../support/commands.js';
import { serve } from '../../support/http.js';
import { embeddings } from '../../support/openai.js';
import { migratedDatabase, noServer } from '../../support/rag.js';
import { isInstalled } from './installed.js';

const drivers = ['a pg Pool', 'a pg Client', 'a kept connection string', 'postgres.js 3', 'postgres.js 4'];
const wasm = join(root, 'node_modules/tiktoken/lite/tiktoken_bg.wasm');
const documents = [
  { id: 'refunds', text: 'Refunds take five days.' },
  { id: 'parcels', text: 'Parcels arrive within a week.' },
];

// What wrangler adds to esbuild: WebAssembly is a module of its own, and Node's modules come from the runtime.
const likeWrangler: Plugin = {
  name: 'like-wrangler',
  setup(bundler) {
    bundler.onResolve({ filter: /^pg-rag/ }, ({ path }) => ({
      path: join(root, path === 'pg-rag' ? 'dist/index.js' : 'dist/providers/openai.js'),
    }));
    bundler.onResolve({ filter: /tiktoken_bg\.wasm$/ }, () => ({ path: './tiktoken.wasm', external: true }));
    bundler.onResolve({ filter: new RegExp(`^(node:.*|${builtinModules.join('|')})$`) }, ({ path, kind }) => {
      const name = path.replace(/^(node:)?/, 'node:');
      return kind === 'require-call' ? { path: name, namespace: 'required' } : { path: name, external: true };
    });
    bundler.onLoad({ filter: /./, namespace: 'required' }, ({ path }) => ({
      contents: `import builtin from '${path}'; module.exports = builtin;`,
    }));
  },
};

test.skipIf(noServer)('a bundled Worker searches, answers and writes in workerd', async ({ skip }) => {
  skip(!isInstalled, 'run npm ci --prefix test/system/platforms');
  const [embed, chat] = [embeddings(), completions(() => 'Five days [1].')];
  const api = await serve((request, response) => (request.path === '/v1/embeddings' ? embed : chat)(request, response));
  const baseURL = `${api.url}/v1`;
  const { rag, url, pool, query } = await migratedDatabase();
  const embedder = openaiEmbedder('text-embedding-3-small', { baseURL, dimensions: 64 });
  const docs = rag.collection('help', { embedder });
  await docs.upsert(documents);

  const { outputFiles, metafile } = await build({
    entryPoints: [join(import.meta.dirname, 'worker-app.ts')],
    bundle: true,
    write: false,
    metafile: true,
    format: 'esm',
    target: 'es2024',
    conditions: ['workerd', 'worker', 'browser'],
    external: ['cloudflare:*'],
    define: { API: JSON.stringify(baseURL) },
    plugins: [likeWrangler],
  });
  expect(
    Object.keys(metafile.inputs).filter((path) => /electric-sql|unpdf|yauzl|postal-mime|iconv|csv-parse/.test(path)),
  ).toEqual([]);
  expect(gzipSync(outputFiles[0].contents).length + gzipSync(readFileSync(wasm)).length).toBeLessThan(2_000_000);

  const { Miniflare } = await import('miniflare');
  // Hyperdrive demands a password, even for a server that asks for none.
  const origin = new URL(url);
  origin.password ||= 'unused';
  const start = (tokenizer: Uint8Array) => {
    const worker = new Miniflare({
      cf: false,
      compatibilityDate: '2026-01-01',
      compatibilityFlags: ['nodejs_compat'],
      hyperdrives: { HYPERDRIVE: origin.href },
      modulesRoot: root,
      modules: [
        { type: 'ESModule', path: join(root, 'worker.js'), contents: outputFiles[0].text },
        { type: 'CompiledWasm', path: join(root, 'tiktoken.wasm'), contents: tokenizer },
      ],
    });
    onTestFinished(() => worker.dispose());
    return (request: object) =>
      worker.dispatchFetch('http://localhost/', {
        method: 'POST',
        body: JSON.stringify(request),
        signal: AbortSignal.timeout(30_000),
      });
  };

  // With an empty module for a tokenizer, only the calls that count tokens fail.
  const withoutTokenizer = start(Uint8Array.of(0, 97, 115, 109, 1, 0, 0, 0));
  const ask = async (method: string) =>
    (await withoutTokenizer({ driver: drivers[0], collection: 'help', method, input: 'refunds' })).text();
  expect(await ask('search')).toContain(documents[0].text);
  expect(await ask('context')).toContain('upload .wasm files as compiled modules');

  const send = start(readFileSync(wasm));
  for (const driver of drivers) {
    const call = async (method: string, input: unknown, options = {}, collection = 'help') => {
      const response = await send({ driver, collection, method, input, options });
      const text = await response.text();
      expect(response.status, `${method} on ${driver}: ${text}`).toBe(200);
      return JSON.parse(text);
    };
    const asJson = (value: unknown) => JSON.parse(JSON.stringify(value));
    const hybrid = { mode: 'hybrid', timeoutMs: 10_000 } as const;

    // More at once than a pool has connections, and some with the same question.
    const questions = Array.from({ length: 12 }, (_, at) => `${documents[at % 2].id} ${at % 3}`);
    const found = await Promise.all(questions.map((question) => call('search', question, hybrid)));
    expect(found.map(([first]) => first.text)).toEqual(questions.map((_, at) => documents[at % 2].text));
    expect(await call('search', 'refunds', hybrid)).toEqual(asJson(await docs.search('refunds', hybrid)));
    const page = { mode: 'keyword', highlight: true, typos: true } as const;
    expect(await call('searchDocuments', 'refumds', page)).toEqual(asJson(await docs.searchDocuments('refumds', page)));
    expect(await call('get', 'parcels')).toMatchObject(documents[1]);
    expect(await call('context', 'refunds')).toEqual(asJson(await docs.context('refunds')));
    expect(await call('answer', 'refunds')).toMatchObject({ text: 'Five days [1].', grounded: true });

    // More at once than the shared embedder has slots.
    const name = driver.replace(/\W/g, '_');
    const formats = { text: 'Kites fly.', markdown: '# Kites\n\nThey fly.', html: '<p>Kites fly.</p>' };
    const written = Object.entries(formats).flatMap(([format, text]) =>
      [1, 2].map((n) => ({ id: `${format}${n}`, format, text: `${text} ${n}` })),
    );
    await Promise.all(written.map((document) => call('upsert', [document], {}, name)));
    expect(await rag.collection(name, { embedder }).search('kites', { mode: 'vector' })).toHaveLength(6);
  }

  const open = "select from pg_stat_activity where datname = current_database() and backend_type = 'client backend'";
  await expect.poll(async () => (await query(open)).length - pool.totalCount, { timeout: 10_000 }).toBe(0);
});

test('the embedded database says that it cannot run in a Worker', async () => {
  const script = `
    Object.defineProperty(globalThis, 'navigator', { value: { userAgent: 'Cloudflare-Workers' } });
    (await import('pg-rag/embedded')).embeddedDatabase();`;
  expect((await node(['--input-type=module', '-e', script])).stderr).toMatch(/RagError: .* in Cloudflare Workers/);
});

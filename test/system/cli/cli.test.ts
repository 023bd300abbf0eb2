import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { createOpenAI } from '@ai-sdk/openai';
import OpenAI from 'openai';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { aiSdkEmbedder } from '../../../src/providers/ai-sdk.js';
import { openaiEmbedder } from '../../../src/providers/openai.js';
import { completions } from '../../support/chat.js';
import { cli, folderWith, node } from '../../support/commands.js';
import { serve } from '../../support/http.js';
import { embeddings } from '../../support/openai.js';
import { emptyDatabase, migratedDatabase, noServer } from '../../support/rag.js';

const notes = {
  'notes/refunds.md': '# Refunds\n\nRefunds take five days. \x1b[2J\u009b',
  'notes/deep/shipping.txt': 'Parcels arrive in a week.',
};

test('with no database and no key, it ingests and searches in a local folder', async () => {
  const cwd = folderWith(notes);
  const ingested = await cli(['ingest', 'notes', '--json'], { cwd });
  expect(JSON.parse(ingested.stdout)).toMatchObject({ added: 2, embedded: 2 });
  expect(ingested.stderr).toMatch(
    /embedded, in \.pg-rag[\s\S]*hashEmbedder, which matches spelling, not meaning.*npm install @huggingface\/transformers/,
  );

  expect(readFileSync(join(cwd, '.pg-rag/.gitignore'), 'utf8')).toBe('*\n');

  // The recorded embedder holds even after a key appears.
  const found = await cli(['search', 'how long do refunds take', '--json'], {
    cwd,
    env: { OPENAI_API_KEY: 'unused', OPENAI_BASE_URL: (await serve(() => {})).url },
  });
  expect(JSON.parse(found.stdout)[0]).toMatchObject({
    documentId: 'notes/refunds.md',
    text: notes['notes/refunds.md'],
  });
  const printed = await cli(['search', 'refunds', '--limit', '1'], { cwd });
  expect(printed.stdout).toMatch(/^1\. notes\/refunds\.md > Refunds/);
  for (const control of ['\x1b', '\u009b']) expect(found.stdout + printed.stdout).not.toContain(control);
});

describe.skipIf(noServer)('search', () => {
  async function setUp() {
    const database = await migratedDatabase();
    await database.rag.collection('default').upsert([
      { id: 'bank', text: '🙂 Refunds\r\n\r\nby \x1b[2J bank \u202E transfer take longer.', metadata: { slow: true } },
      { id: 'card', text: 'Card refunds are quick refunds.' },
      { id: 'long', text: `${'Nothing of note is said here. '.repeat(30)}Parcels arrive in a week.` },
    ]);
    const cwd = folderWith({
      'terminal.mjs': 'process.stdout.isTTY = true;',
      'cases.jsonl': JSON.stringify({ query: 'parcles', relevant: ['long'] }),
    });
    const run = async (args: string[], env = {}) =>
      (await cli(args, { cwd, env: { DATABASE_URL: database.url, NO_COLOR: '', TERM: 'xterm', ...env } })).stdout;
    return { run, terminal: { NODE_OPTIONS: `--import ${pathToFileURL(join(cwd, 'terminal.mjs'))}` } };
  }

  test('prints snippets, in colour only on a terminal that wants it, and never a stored control character', async () => {
    const { run, terminal } = await setUp();
    const [piped, coloured, plain, deep] = await Promise.all([
      run(['search', 'transfers']),
      run(['search', 'transfers'], terminal),
      run(['search', 'transfers'], { ...terminal, NO_COLOR: '1' }),
      run(['search', 'parcel']),
    ]);
    expect(piped.split('\n')[1]).toBe('   🙂 Refunds by \uFFFD[2J bank \uFFFD «transfer» take longer.');
    expect(coloured).toBe(piped.replace('«', '\x1b[1;33m').replace('»', '\x1b[0m'));
    expect(plain).toBe(piped);
    expect(deep).toMatch(/\n {3}… Nothing .* «Parcels» arrive in a week\.\n/);
  });

  test("takes the search page's options", async () => {
    const { run } = await setUp();
    const cases = [
      [['refunds'], ['1. card', '2. bank']],
      [['refunds', '--offset', '1'], ['2. bank']],
      [['refunds bank', '--match', 'all'], ['1. bank']],
      [['refunds -bank', '--syntax', 'web'], ['1. card']],
      [['parc', '--prefix'], ['1. long']],
      [['parc ', '--prefix'], null],
      [['parcles', '--typos'], ['1. long']],
      [
        ['refunds', '--boost', '[{"filter":{"slow":true},"weight":9}]'],
        ['1. bank', '2. card'],
      ],
    ];
    const printed = await Promise.all(cases.map(([args]) => run(['search', ...args])));
    expect(printed.map((text) => text.match(/^\d\. \w+/gm))).toEqual(cases.map(([, expected]) => expected));

    const [[bare], [marked], measured] = await Promise.all(
      [
        ['search', 'card'],
        ['search', 'card', '--highlight'],
        ['eval', 'cases.jsonl', '--typos'],
      ].map(async (args) => JSON.parse(await run([...args, '--json']))),
    );
    expect(bare).not.toHaveProperty('snippet');
    expect(marked).toMatchObject({ ...bare, highlights: [{ start: 0, end: 4 }] });
    expect(measured.modes.keyword.ndcg).toBe(1);
  });
});

test.skipIf(noServer)('with DATABASE_URL and a key, it uses that server and OpenAI', async () => {
  const api = await serve(embeddings());
  const options = {
    cwd: folderWith(notes),
    env: { DATABASE_URL: (await emptyDatabase()).url, OPENAI_API_KEY: 'k', OPENAI_BASE_URL: `${api.url}/v1` },
  };
  expect(await cli(['ingest', 'notes'], options)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('pg-rag migrate'),
  });
  await cli(['migrate'], options);
  expect((await cli(['ingest', 'notes', '--dimensions', '64'], options)).stderr).toContain(
    'openai:text-embedding-3-small',
  );
  expect(JSON.parse((await cli(['search', 'parcels', '--json'], options)).stdout)[0].documentId).toBe(
    'notes/deep/shipping.txt',
  );
  expect(api.requests.map(({ body }) => body.dimensions)).toEqual([64, 64]);
});

test('an embedder tells its server, without secrets', () => {
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('OPENAI_BASE_URL', undefined);
  const lazy = openaiEmbedder();
  expect(lazy.server).toBe('https://api.openai.com/v1');
  vi.stubEnv('OPENAI_BASE_URL', 'http://127.0.0.1:1/gateway/');
  expect(lazy.server).toBe('http://127.0.0.1:1/gateway');
  const baseURL = 'http://user:secret@127.0.0.1:2/v1/?key=secret';
  for (const options of [{ baseURL }, { client: new OpenAI({ apiKey: 'k', baseURL }) }])
    expect(openaiEmbedder(undefined, options).server).toBe('http://127.0.0.1:2/v1');
  const model = createOpenAI({ baseURL: 'http://127.0.0.1:3/v1' }).embedding('text-embedding-3-small');
  expect(aiSdkEmbedder(model, { dimensions: 8 }).server).toBe('http://127.0.0.1:3/v1');
});

describe.skipIf(noServer)('where the command sends text', () => {
  const both = (request, response) =>
    (request.path.endsWith('/embeddings') ? embeddings() : completions(() => 'Five days [1].'))(request, response);

  /** A collection embedded on `local`. In the command's process, `openai` stands in for every host past loopback. */
  async function setUp(model: string, recordsServer: boolean) {
    const [local, openai, database] = await Promise.all([serve(both), serve(both), emptyDatabase()]);
    const embedder = openaiEmbedder(model, { baseURL: `${local.url}/v1`, dimensions: 768 });
    await database.rag.migrate();
    const docs = database.rag.collection('default', {
      embedder: recordsServer ? embedder : { ...embedder, server: undefined },
    });
    await docs.upsert({ id: 'a', text: 'Refunds take five days.' });
    await docs.upsert({ id: 'b', text: 'This one waits.' }, { embed: 'later' });
    const cwd = folderWith({
      ...notes,
      'cases.jsonl': JSON.stringify({ query: 'refunds', relevant: ['a'] }),
      'redirect.mjs': `const real = fetch;
        globalThis.fetch = (url, init) => real(new URL(url).hostname === '127.0.0.1' ? url : '${openai.url}' + new URL(url).pathname, init);`,
    });
    const usual = {
      DATABASE_URL: database.url,
      OPENAI_API_KEY: 'secret',
      NODE_OPTIONS: `--import ${pathToFileURL(join(cwd, 'redirect.mjs'))}`,
    };
    async function run(line: string, env = {}) {
      local.requests.length = openai.requests.length = 0;
      const { code, stderr } = await cli(line.split(' '), { cwd, env: { ...usual, ...env } });
      const keys = ({ requests }) => [...new Set(requests.map(({ headers }) => headers.authorization.slice(7)))];
      return { line, code, stderr, local: keys(local), openai: keys(openai) };
    }
    return { run, localUrl: `${local.url}/v1`, otherUrl: `${openai.url}/v1` };
  }

  const embedding = [
    'embed',
    'search refunds',
    'ask refunds',
    'eval cases.jsonl --mode vector',
    'ingest notes',
    'reconfigure --max-tokens 4',
  ];

  test('only to the recorded server, and without the key, unless another is named', async () => {
    const { run, localUrl, otherUrl } = await setUp('text-embedding-3-small', true);
    for (const line of ['doctor', ...embedding, 'reembed --to openai:text-embedding-3-large --dimensions 64'])
      expect(await run(line)).toMatchObject({ code: 0, local: ['none'], openai: [] });
    expect(await run('search a', { OPENAI_BASE_URL: otherUrl })).toMatchObject({ local: ['none'], openai: [] });
    expect(await run('search a', { OPENAI_BASE_URL: localUrl })).toMatchObject({ local: ['secret'], openai: [] });
    expect(await run(`search a --base-url ${otherUrl}`)).toMatchObject({ local: [], openai: ['none'] });
    expect(await run('ask refunds --chat-base-url https://api.openai.com/v1')).toMatchObject({
      local: ['none'],
      openai: ['secret'],
    });
  });

  test("with no recorded server, never to OpenAI for a model that is not OpenAI's", async () => {
    const { run, localUrl } = await setUp('local-model', false);
    for (const line of [...embedding, 'ask refunds --mode keyword', 'reembed --to openai:other --dimensions 8'])
      expect(await run(line)).toMatchObject({
        code: 2,
        stderr: expect.stringMatching(/--(chat-)?base-url/),
        local: [],
        openai: [],
      });
    for (const line of ['doctor', 'search refunds --mode keyword'])
      expect(await run(line)).toMatchObject({ code: 0, local: [], openai: [] });
    expect(await run(`doctor --base-url ${localUrl}`)).toMatchObject({ code: 0, local: ['none'], openai: [] });
    expect(await run('search a', { OPENAI_BASE_URL: localUrl })).toMatchObject({
      code: 0,
      local: ['secret'],
      openai: [],
    });
  });

  test('with no recorded server, to OpenAI for its own model, but not by the doctor unasked', async () => {
    const { run } = await setUp('text-embedding-3-small', false);
    expect(await run('doctor')).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('--base-url'),
      local: [],
      openai: [],
    });
    for (const line of ['doctor --base-url https://api.openai.com/v1', 'search refunds', 'ingest notes'])
      expect(await run(line)).toMatchObject({ code: 0, local: [], openai: ['secret'] });
  });
});

test.each([
  [['--help'], 0, /Usage: pg-rag <command>/],
  [['search', '--help'], 0, /--min-similarity/],
  [[], 2, /Give a command/],
  [['serach'], 2, /Unknown command/],
  [['search'], 2, /Give a question/],
  [['search', 'a', '--limt', '1'], 2, /--limt/],
  [['search', 'a', '--filter', '{'], 2, /--filter needs JSON/],
  [['search', 'a'], 1, /Run `pg-rag ingest` first/],
  [['get'], 2, /Give one document id/],
  [['follow', 'articles'], 2, /--text/],
  [['watch', '--interval', '0'], 2, /--interval needs a number above 0/],
  [['mcp', '--token-budget', '10'], 2, /from 200 to 8000/],
  [['mcp'], 1, /Run `pg-rag ingest` first/],
  [['ingest', 'missing'], 1, /missing/],
])('%j exits with %i', async (args, code, message) => {
  const result = await cli(args, { cwd: folderWith() });
  expect(result.code).toBe(code);
  expect(code === 0 ? result.stdout : result.stderr).toMatch(message);
});

test('importing the package, and making handles, loads no dependency that is heavy and no WebAssembly', async () => {
  const hooks = `export function resolve(name, context, next) {
    if (!/^(\\.|node:|file:|(pgvector|lru-cache|p-limit|yocto-queue|pg-rag)$)/.test(name)) throw new Error('loaded ' + name);
    return next(name, context);
  }`;
  const script = `
    (await import('node:module')).register('data:text/javascript,' + encodeURIComponent(${JSON.stringify(hooks)}));
    globalThis.WebAssembly = undefined;
    const { createRag, hashEmbedder } = await import('pg-rag');
    createRag({ db: 'postgres://unused' }).collection('a', { embedder: hashEmbedder() }).namespace('b');
    await import('pg').catch((error) => console.log(error.message));`;
  expect(await node(['--input-type=module', '-e', script])).toMatchObject({ code: 0, stdout: 'loaded pg\n' });
});
